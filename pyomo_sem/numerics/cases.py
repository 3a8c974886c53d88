"""Improves each case on its own while the shared unknowns stand still, all cases at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.expr import Expr, substitute, sym
from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.numerics.blocks import apply_blocks, held_at_bounds, invert_blocks
from pyomo_sem.numerics.kernels import (
    convex_part,
    first_derivatives,
    gauss_newton,
    second_derivatives,
)
from pyomo_sem.numerics.program import (
    DATA,
    MULTIPLIER,
    Cases,
    Point,
    Program,
    State,
    Term,
    local,
    selection,
)
from pyomo_sem.numerics.scaling import Scaling

_SETTLED = 1e-7


def separable_terms(program: Program, multipliers: Array) -> list[Term]:
    """The Lagrangian without what is counted once, the rows' multipliers being data."""
    terms = list(program.objective)
    for number, row in enumerate(program.rows):
        if multipliers[number]:
            terms += [replace(t, expr=sym(MULTIPLIER, number) * t.expr) for t in row.terms]
    return [term for term in terms if not term.once]


def with_scores_held(program: Program, state: State, slots: Sequence[int]) -> State:
    lower, upper = state.lower.copy(), state.upper.copy()
    for bound in (lower, upper):
        program.split(bound)[0][[*slots]] = program.split(state.x)[0][[*slots]]
    return replace(state, lower=lower, upper=upper)


class CaseProblems:
    """The small problems of some `cases` (which may repeat), in the first `slots` locals.

    `varied` gives some shared unknowns a value for each of the problems.
    """

    def __init__(
        self,
        program: Program,
        terms: Sequence[Term],
        state: State,
        multipliers: Array,
        cases: Indices,
        slots: int,
        varied: Mapping[Expr, Array] | None = None,
    ) -> None:
        self._variables = tuple(local(slot) for slot in range(slots))
        self._cases = cases
        self._as_data = {symbol: sym(DATA, symbol) for symbol in varied or ()}
        self._terms = [Term(self.own(term.expr), self.among(term.cases)) for term in terms]
        data = {name: values[cases] for name, values in program.data.items()} | dict(varied or {})
        locals_, shared = program.split(state.x)
        x = np.concatenate([locals_[:, cases].ravel(), shared])
        self.point = Point(replace(program, n=len(cases), data=data), state.at(x), multipliers)
        self._lower = program.split(state.lower)[0][:slots, cases]
        self._upper = program.split(state.upper)[0][:slots, cases]
        # A view: writing it moves `point`.
        self.scores = self.point.locals[:slots]

    def own(self, expr: Expr) -> Expr:
        """`expr` as `point` evaluates it."""
        return substitute(expr, self._as_data) if self._as_data else expr

    def among(self, cases: Cases) -> Cases:
        """The problems that are about these cases of the program."""
        return None if cases is None else np.flatnonzero(np.isin(self._cases, cases))

    def values(self) -> Array:
        result = np.zeros(self.point.program.n)
        for term in self._terms:
            result[selection(term.cases)] += self.point.by_case(term.expr, term.cases)
        return np.where(np.isnan(result), np.inf, result)

    def move_to(self, scores: Array) -> None:
        np.clip(scores, self._lower, self._upper, out=self.scores)

    def _derivatives(self, exact: bool) -> tuple[Array, Array]:
        gradient = np.zeros(self.scores.shape)
        blocks = np.zeros((len(gradient), *gradient.shape))
        approximate = convex_part if self.point.program.is_deviance else gauss_newton
        for term in self._terms:
            at = selection(term.cases)
            first = first_derivatives(term.expr, self._variables)
            second = (second_derivatives if exact else approximate)(term.expr, self._variables)
            outputs = iter(self.point.evaluate([*first.values(), *second.values()], at))
            for variable in first:
                gradient[variable.name, at] += next(outputs)
            for (row, column), value in zip(second, outputs, strict=True):
                blocks[row.name, column.name, at] += value
                if row is not column:
                    blocks[column.name, row.name, at] += value
        return gradient, blocks

    def descend(self, scaling: Scaling, steps: int, exact: bool = False) -> Array:
        """Newton steps that no case accepts unless it gains. Returns each case's value."""
        unit = scaling.local[: len(self.scores), None]
        floors = 1e-6 / (scaling.objective * unit[:, 0] ** 2)
        best, length = self.values(), np.ones(self.point.program.n)
        for _ in range(steps):
            before = self.scores.copy()
            gradient, blocks = self._derivatives(exact)
            held = held_at_bounds(before, self._lower, self._upper, gradient, reach=0.0)
            invert_blocks(blocks, floors, held)
            step = np.nan_to_num(length * apply_blocks(blocks, gradient), posinf=0.0, neginf=0.0)
            if np.abs(step / unit).max(initial=0.0) < _SETTLED:
                break
            self.move_to(before - step)
            values = self.values()
            gained = values <= best
            self.scores[:] = np.where(gained, self.scores, before)
            best = np.minimum(values, best)
            length = np.where(gained, np.minimum(2 * length, 1.0), length / 4)
        return best
