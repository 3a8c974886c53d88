"""A program with every constraint as an equality, between its value and a bounded slack.

The *constraints* are the rows and then each case row for all n cases; a case that it does not
cover has 0 = 0 there. The *variables* are the unknowns and then one slack for each constraint.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.program import LOCAL, Point, Program, Row, State, selection, unknowns
from pyomo_sem.numerics.scaling import Scaling, sampled_sums

# In scaled units. Inequalities that leave no room between them, as a <= b <= a, then leave some.
_WIDENING = 1e-9
# For each case row: its cases, and its derivative by each of its unknowns.
Slopes = list[tuple[Any, dict[Expr, Any]]]


class SlackForm:
    def __init__(self, program: Program, state: State, scaling: Scaling) -> None:
        self.program, self.state, self.scaling = program, state, scaling
        n, rows = program.n, len(program.rows)
        self.unknowns = len(state.x)
        # The shared unknowns and the rows' slacks, which belong to no case.
        self.border = slice(program.local_count, self.unknowns + rows)
        self.lower, self.upper = (self._bounds(side) for side in ("lower", "upper"))
        self.is_fixed = self.lower == self.upper
        # Each variable's case, and n for the border.
        cases = np.arange(n, dtype=np.int32)
        self.owner = np.concatenate(
            [
                np.tile(cases, len(program.local_names)),
                np.full(len(program.shared_names) + rows, n, dtype=np.int32),
                np.tile(cases, len(program.case_rows)),
            ]
        )
        self.unit = np.append(scaling.flat(n), self._slack_units())
        widening = (_WIDENING * self.unit * ~self.is_fixed)[self.unknowns :]
        self.lower[self.unknowns :] -= widening
        self.upper[self.unknowns :] += widening

    def _bounds(self, side: str) -> Array:
        program = self.program
        of_cases = np.zeros((len(program.case_rows), program.n))
        for bounds, row in zip(of_cases, program.case_rows, strict=True):
            bounds[selection(row.cases)] = getattr(row, side)
        of_rows = [getattr(row, side) for row in program.rows]
        return np.concatenate([getattr(self.state, side), of_rows, of_cases.ravel()])

    def _slack_units(self) -> Array:
        """How far a unit step moves each constraint; one figure for all cases of a case row."""
        point, of = Point(self.program, self.state), self.scaling.of
        squares = [self._squared_length(point, row) for row in self.program.rows]
        squares += [
            sum(np.mean(slope**2) * of(symbol) ** 2 for symbol, slope in slopes.items())
            for _, slopes in self.case_slopes(self.state.x)
        ]
        units = np.sqrt(np.array(squares, dtype=float))
        units[~((units > 0) & (units < np.inf))] = 1.0
        rows = len(self.program.rows)
        return np.append(units[:rows], units[rows:].repeat(self.program.n))

    def _squared_length(self, point: Point, row: Row) -> float:
        total = 0.0
        for term in row.terms:
            first = first_derivatives(term.expr, unknowns(term.expr))
            sums = sampled_sums(
                point, [e**2 if s.kind == LOCAL else e for s, e in first.items()], term
            )
            for symbol, value in zip(first, sums, strict=True):
                total += (value if symbol.kind == LOCAL else value**2) * self.scaling.of(
                    symbol
                ) ** 2
        return total

    def by_case(self, constraints: Array) -> Array:
        """A view of the case rows' part of a vector over the constraints, as (case row, case)."""
        return constraints[len(self.program.rows) :].reshape(-1, self.program.n)

    def point(self, variables: Array) -> Point:
        return Point(self.program, self.state.at(variables[: self.unknowns]))

    def constraint_values(self, point: Point) -> Array:
        values = np.zeros(len(self.lower) - self.unknowns)
        values[: len(self.program.rows)] = point.row_values()
        for own, row in zip(self.by_case(values), self.program.case_rows, strict=True):
            own[selection(row.cases)] = point.by_case(row.expr, row.cases)
        return values

    def case_slopes(self, variables: Array) -> Slopes:
        point, found = self.point(variables), []
        for row in self.program.case_rows:
            first, at = first_derivatives(row.expr, unknowns(row.expr)), selection(row.cases)
            found.append((at, dict(zip(first, point.evaluate([*first.values()], at), strict=True))))
        return found

    def case_sums(self, slopes: Slopes, x: Array, power: int = 1) -> Iterator[Array]:
        """The case rows' slopes to a `power`, times `x`: the locals' part, then the shared's."""
        of_locals, of_shared = self.program.split(x[: self.unknowns])
        for is_local in (True, False):
            sums = np.zeros((len(slopes), self.program.n))
            for own, (at, by_unknown) in zip(sums, slopes, strict=True):
                for symbol, slope in by_unknown.items():
                    if (symbol.kind == LOCAL) == is_local:
                        factor = of_locals[symbol.name, at] if is_local else of_shared[symbol.name]
                        own[at] += slope**power * factor
            yield sums.ravel()

    def case_lagrangians(self, variables: Array, multipliers: Array) -> Array:
        """Each case's terms of the objective, and of the rows times their `multipliers`."""
        point, program, values = self.point(variables), self.program, np.zeros(self.program.n)
        rows = zip(multipliers, program.rows, strict=False)
        for factor, terms in [(1.0, program.objective), *((m, row.terms) for m, row in rows)]:
            for term in (term for term in terms if not term.once):
                values[selection(term.cases)] += factor * point.by_case(term.expr, term.cases)
        return values
