"""Takes what depends on the shared unknowns alone out of the patterns, for their derivatives.

A likelihood holds inverses and determinants of matrices of parameters. Differentiating through
them in every case would cost many times what the case's own terms do. So each such part stands as
one more shared unknown while the cases are summed, and the chain rule is applied once afterwards.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pyomo_sem.algebra.expr import Expr, apply, nodes, symbols
from pyomo_sem.algebra.tape import Array, Tape
from pyomo_sem.numerics.kernels import first_derivatives, second_derivatives
from pyomo_sem.numerics.program import SHARED, Program, State, shared, unknowns


def _of_several_shared(order: list[Expr]) -> tuple[set[Expr], set[Expr]]:
    """The nodes that hold several shared unknowns and no other symbol; those that hold another."""
    several: set[Expr] = set()
    varying: set[Expr] = set()
    only: dict[Expr, Expr] = {}
    for node in order:
        if node.kind == SHARED:
            only[node] = node
        elif node.op == "sym" or not varying.isdisjoint(node.args):
            varying.add(node)
        else:
            inside = {only[arg] for arg in node.args if arg in only}
            if len(inside) > 1 or not several.isdisjoint(node.args):
                several.add(node)
            elif inside:
                only[node] = inside.pop()
    return several, varying


def _rebuilt(order: list[Expr], stand_ins: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """Each node, with the stand-ins in place of what lies below it."""
    done: dict[Expr, Expr] = {}
    for node in order:
        args = tuple(stand_ins.get(arg) or done[arg] for arg in node.args)
        done[node] = node if args == node.args else apply(node.op, *args)
    return done


class Hoisting:
    """`exprs` have the `parts` replaced by shared unknowns that follow the `count` real ones."""

    def __init__(self, roots: tuple[Expr, ...], count: int) -> None:
        order = nodes(*roots)
        several, varying = _of_several_shared(order)
        exposed = {*roots, *(arg for node in varying for arg in node.args)}
        self.count, self.parts = count, [n for n in order if n in several and n in exposed]
        stand_ins = {part: shared(count + k) for k, part in enumerate(self.parts)}
        outer = _rebuilt(order, stand_ins)
        self.exprs = tuple(stand_ins.get(root) or outer[root] for root in roots)

        # Each node that is used twice is a step, so that every step is a small expression.
        order = nodes(*self.parts)
        uses = Counter(arg for node in order for arg in node.args)
        steps = [n for n in order if n in stand_ins or (n in several and uses[n] > 1)]
        symbol_of = {step: shared(count + k) for k, step in enumerate(steps)}
        inner = _rebuilt(order, symbol_of)
        first, second = [], []
        for k, expr in enumerate(inner[step] for step in steps):
            first += [(k, a.name, e) for a, e in first_derivatives(expr, unknowns(expr)).items()]
            pairs = second_derivatives(expr, unknowns(expr)).items()
            second += [(k, a.name, b.name, e / 2 if a is b else e) for (a, b), e in pairs]
        self._places = np.array([symbol_of[p].name - count for p in self.parts], dtype=np.intp)
        self._first = np.array([entry[:2] for entry in first], dtype=np.intp).reshape(-1, 2).T
        self._second = np.array([entry[:3] for entry in second], dtype=np.intp).reshape(-1, 3).T
        self._steps = Tape(steps)
        self._partials = Tape([entry[2] for entry in first] + [entry[3] for entry in second])

    def depends_on(self, parts: list[int]) -> list[int]:
        """The shared unknowns in these parts."""
        return sorted(symbol.name for symbol in symbols(*(self.parts[k] for k in parts)))

    def values(self, x: Array) -> Array:
        """Of the parts, at the shared unknowns `x`."""
        return _run(self._steps, x)[self._places]

    def derivatives(self, x: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """The parts' Jacobian, and the Hessian of their weighted sum (0 without `weights`)."""
        from scipy.linalg import solve_triangular

        count, steps = self.count, _run(self._steps, x)
        hessian = np.zeros((count, count))
        if not len(steps):
            return np.zeros((0, count)), hessian
        first, second = np.split(_run(self._partials, np.append(x, steps)), [self._first.shape[1]])
        direct = np.zeros((len(steps), count + len(steps)))
        direct[tuple(self._first)] = first
        triangle = {"lower": True, "unit_diagonal": True, "check_finite": False}
        jacobian = solve_triangular(-direct[:, count:], direct[:, :count], **triangle)
        if weights is not None:
            own = np.bincount(self._places, weights, len(steps))
            adjoints = solve_triangular(-direct[:, count:], own, trans="T", **triangle)
            (step, row, column), slopes = self._second, np.vstack([np.eye(count), jacobian])
            half = (slopes[row].T * (adjoints[step] * second)) @ slopes[column]
            hessian = half + half.T
        return jacobian[self._places], hessian

    def extended(self, program: Program, state: State) -> State:
        """`state` for the program of `hoisted_program`. Its bounds stay as they are."""
        return state.at(np.append(state.x, self.values(program.split(state.x)[1])))


def _run(tape: Tape, x: Array) -> Array:
    return np.array(tape([x[symbol.name] for symbol in tape.inputs]), dtype=float)


hoisting_of = lru_cache(maxsize=32)(Hoisting)


def hoisted_program(program: Program) -> tuple[Program, Hoisting]:
    """With the parts of its objective as further shared unknowns."""
    if "hoisted" not in program.cache:
        terms, names = program.objective, program.shared_names
        hoisting = hoisting_of(tuple(term.expr for term in terms), len(names))
        objective = tuple(replace(t, expr=e) for t, e in zip(terms, hoisting.exprs, strict=True))
        names += ("",) * len(hoisting.parts)
        extended = replace(program, shared_names=names, objective=objective)
        program.cache["hoisted"] = extended, hoisting
    return program.cache["hoisted"]
