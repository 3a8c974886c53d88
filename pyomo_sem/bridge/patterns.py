"""`Patterns`: a ConcreteModel's objective and constraints, held once for all cases."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core.expr import SumExpression

from pyomo_sem.bridge.pyomo_internals import ActiveComponent
from pyomo_sem.numerics.program import Program

# A Pyomo component, and the expression that it was given.
Written = tuple[Any, Any]


@dataclass
class Expansion:
    """The ordinary components that the patterns became, in the program's order."""

    objective: Written
    rows: list[Written] = field(default_factory=list)
    case_rows: list[list[Written]] = field(default_factory=list)
    # Named expressions inside the others: an edit of one changes all that use it.
    named: list[Written] = field(default_factory=list)
    # The case of each named expression that has one, by its id.
    cases: dict[int, int] = field(default_factory=dict)


class Patterns(ActiveComponent):
    """Stands in a model for a `Program` over its `variables` and mutable `settings`.

    Only `pyomo_sem.ipopt` reads it, so it is expanded before anybody else gets the model. It then
    serves to recognise the components that nobody has changed, which need no reading.
    """

    def __init__(self, program: Program, variables: list[Any], settings: list[Any]) -> None:
        super().__init__(ctype=Patterns)
        self.program, self.variables, self.settings = program, variables, settings
        self.expansion: Expansion | None = None

    def added_to_deviance(self) -> list[Any]:
        """The terms of the objective beside a deviance, which keeps its patterns and its scale."""
        if self.expansion is None or not self.program.is_deviance:
            return []
        objective, written = self.expansion.objective
        if objective.expr is written or not isinstance(objective.expr, SumExpression):
            return []
        terms = list(objective.expr.args)
        # Pyomo appends to a sum on its left, and nests one on its right.
        for own in (list(written.args), [written]):
            for first in (0, len(terms) - len(own)):
                if first >= 0 and [*map(id, terms[first : first + len(own)])] == [*map(id, own)]:
                    return terms[:first] + terms[first + len(own) :]
        return []

    def unchanged(self, active: set[int]) -> tuple[Program, list[Any], bool]:
        """The part of the program that stands as written, among the `active` components (by id).

        Also returns its constraints, and whether that part is the whole.
        """
        program, expansion = self.program, self.expansion
        if expansion is None:
            return program, [], True
        if not all(component.expr is expr for component, expr in expansion.named):
            return replace(program, objective=(), rows=(), case_rows=(), observations=0), [], False

        def stands(written: Written) -> bool:
            return id(written[0]) in active and written[0].expr is written[1]

        rows = [pair for pair in zip(program.rows, expansion.rows, strict=True) if stands(pair[1])]
        constraints = [written[0] for _, written in rows]
        case_rows = []
        for case_row, family in zip(program.case_rows, expansion.case_rows, strict=True):
            kept = np.array([stands(written) for written in family], dtype=bool)
            constraints += [written[0] for written, keep in zip(family, kept, strict=True) if keep]
            if kept.all():
                case_rows.append(case_row)
            elif kept.any():
                case_rows.append(replace(case_row, cases=program.numbers(case_row.cases)[kept]))
        is_extended = id(expansion.objective[0]) in active and self.added_to_deviance()
        objective = program.objective if stands(expansion.objective) or is_extended else ()
        written_count = len(expansion.rows) + sum(map(len, expansion.case_rows))
        if objective and len(constraints) == written_count:
            return program, constraints, True
        kept_rows = tuple(row for row, _ in rows)
        kept_part = replace(program, objective=objective, rows=kept_rows, case_rows=(*case_rows,))
        return kept_part if objective else replace(kept_part, observations=0), constraints, False
