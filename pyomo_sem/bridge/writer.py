"""Writes a program's patterns out as ordinary Pyomo expressions, one for each case."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import repeat
from typing import Any

from pyomo.core import expr as pyomo_expr

from pyomo_sem.algebra.expr import Expr, depends_on, nodes
from pyomo_sem.algebra.tape import BINARY
from pyomo_sem.bridge.patterns import Patterns
from pyomo_sem.bridge.pyomo_internals import refuse_in_nl_files
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.nlp import Nlp
from pyomo_sem.numerics.program import (
    DATA,
    LOCAL,
    SETTING,
    SHARED,
    Cases,
    Point,
    State,
    Term,
)


def _ramp(x: Any) -> Any:
    """pos(x) without abs, which not every solver reads. The tiny term keeps derivatives finite."""
    return (x + pyomo_expr.sqrt(x**2 + 1e-100)) / 2


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **BINARY,
    "add": lambda *terms: reduce(operator.add, terms),
    "neg": operator.neg,
    # In this form it cannot overflow.
    "logistic": lambda x: 0.5 + 0.5 * pyomo_expr.tanh(0.5 * x),
    "ramp3": lambda x: _ramp(x) ** 3,
    "ramp2": lambda x: _ramp(x) ** 2,
    # Only in derived quantities: a program's kinks have auxiliary variables.
    "abs": abs,
    "pos": lambda x: (x + abs(x)) / 2,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
}
# Pyomo evaluates and prints these, and our reader knows them, but no other solver's interface does.
_LACKING_IN_PYOMO: dict[str, Callable[[float], float]] = {"erf": math.erf}
# The nodes of an expression that is written out again wherever it is used.
_LARGEST_REPEATED = 12


class Writer:
    """`share` makes a named expression. Pyomo walks any other again wherever it is used, which
    for a determinant takes time exponential in its size."""

    def __init__(
        self, patterns: Patterns, state: State, share: Callable[[Any], Any] | None = None
    ) -> None:
        self._share = share
        self._patterns, self._program = patterns, patterns.program
        self._point = Point(patterns.program, state)
        self._named: dict[Expr, dict[int, Any]] = {}

    def name(self, expr: Expr, by_case: dict[int, Any]) -> None:
        """From now on, `expr` is written as these named Pyomo expressions."""
        if expr.args:
            self._named.setdefault(expr, {}).update(by_case)

    def by_case(self, root: Expr, cases: Cases) -> list[Any]:
        written = self._write(root, cases)
        return written if isinstance(written, list) else [written] * self._program.count(cases)

    def total(self, terms: Sequence[Term]) -> Any:
        parts = []
        for t in terms:
            written = self._write(t.expr, None if t.once else t.cases)
            if isinstance(written, list):
                parts += written
            else:
                parts.append(written if t.once else self._program.count(t.cases) * written)
        return pyomo_expr.SumExpression(parts) if len(parts) != 1 else parts[0]

    def _write(self, root: Expr, cases: Cases) -> Any:
        """One Pyomo expression for all cases, or a list with one for each."""
        numbers = self._program.numbers(cases).tolist()
        done: dict[Expr, Any] = {}
        data_only: set[Expr] = set()
        repeated = _repeated(root) if self._share else set()

        def finished(node: Expr) -> Any:
            # NumPy works out what holds only data, and that may have kinks.
            if node not in done:
                done[node] = self._point.by_case(node, cases).tolist()
            return done[node]

        stack = [(root, False)]
        while stack:
            node, visited = stack.pop()
            if node in done or node in data_only:
                continue
            named = self._named.get(node, {})
            if named and all(case in named for case in numbers):
                done[node] = [named[case] for case in numbers]
            elif node.op == "num":
                done[node] = node.value
            elif node.kind == DATA:
                data_only.add(node)
            elif node.op == "sym":
                done[node] = self._symbol(node, numbers)
            elif not visited:
                stack += [(node, True), *((arg, False) for arg in node.args)]
            elif all(arg in data_only or arg.op == "num" for arg in node.args):
                data_only.add(node)
            else:
                done[node] = pyomo_operation(node.op, [finished(arg) for arg in node.args])
                if self._share and node in repeated:
                    is_by_case = isinstance(done[node], list)
                    done[node] = (
                        [*map(self._share, done[node])] if is_by_case else self._share(done[node])
                    )
        return finished(root)

    def _symbol(self, symbol: Expr, numbers: list[int]) -> Any:
        variables = self._patterns.variables
        if symbol.kind == LOCAL:
            first = symbol.name * self._program.n
            return [variables[first + case] for case in numbers]
        if symbol.kind == SHARED:
            return variables[self._program.local_count + symbol.name]
        if symbol.kind == SETTING:
            return self._patterns.settings[symbol.name]
        raise ValueError(f"a program has no symbol {symbol}")


def _repeated(root: Expr) -> set[Expr]:
    """The nodes worth a name: used twice, or by all cases, and not tiny."""
    order, found = nodes(root), set()
    uses = Counter(arg for node in order for arg in node.args)
    varying: set[Expr] = set()
    for node in order:
        if node.kind in (LOCAL, DATA) or not varying.isdisjoint(node.args):
            varying.add(node)
            uses.update(arg for arg in node.args if arg not in varying)
    sizes: dict[Expr, int] = {}
    for node in order:
        sizes[node] = 1 + sum(sizes[arg] for arg in node.args)
        if uses[node] > 1 and sizes[node] > _LARGEST_REPEATED:
            sizes[node] = 1
            found.add(node)
    return found


class _LackingFunction(pyomo_expr.UnaryFunctionExpression):
    """A class of our own, so that a user's own call of another solver is refused in our words."""

    __slots__ = ()


def _refusal(solver: str, function: str) -> SolverError:
    return SolverError(
        f"{solver} cannot take {function}(), since Pyomo has no such function to hand to it. "
        "Use the default solver, ipopt, which in Pyomo is pyomo_sem.ipopt."
    )


def _operation(op: str) -> Callable[..., Any]:
    if op in _LACKING_IN_PYOMO:
        refuse_in_nl_files(_LackingFunction, partial(_refusal, "A solver that reads NL files"))
        return lambda x: _LackingFunction((x,), op, _LACKING_IN_PYOMO[op])
    return _OPERATIONS.get(op) or getattr(pyomo_expr, op)


def refuse_lacking_functions(solver: str, nlp: Nlp) -> None:
    """For a solver that reads Pyomo's own expressions. A function of data alone is a number."""
    for pattern in nlp.patterns:
        for node in nodes(pattern.expr):
            if node.op in _LACKING_IN_PYOMO and depends_on(node, pattern.variables):
                raise _refusal(solver, node.op)


def pyomo_operation(op: str, args: list[Any]) -> Any:
    operation = _operation(op)
    if not any(isinstance(arg, list) for arg in args):
        return operation(*args)
    return list(map(operation, *(arg if isinstance(arg, list) else repeat(arg) for arg in args)))
