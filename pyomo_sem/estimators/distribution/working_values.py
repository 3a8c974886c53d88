"""Stands a continuous column in for each outcome that is not normal, to find start values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sem.algebra.expr import ZERO, Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.distribution.system import Response
from pyomo_sem.families.ordinal import Ordinal
from pyomo_sem.language.spec import PARAM, Group, Spec, column, underlying

# Of an underlying variable's variance. More would start the fit near perfect separation.
_MOST_EXPLAINED = 0.8
_LEAST_GAP = 0.05


def working_name(name: str) -> str:
    """No model can name a column with a backtick."""
    return f"{name}`"


def _anchor(thresholds: tuple[Expr, ...]) -> int:
    """The threshold that the working values are measured from: a fixed one, or else the first."""
    return next((k for k, value in enumerate(thresholds) if value.op == "num"), 0)


def _origin(group: Group, name: str) -> Expr:
    thresholds = group.thresholds_of(name)
    return thresholds[_anchor(thresholds)] if thresholds else ZERO


def _explained_shares(columns: Mapping[str, Array]) -> dict[str, float]:
    """Each column's squared multiple correlation with the others."""
    table = np.array([*columns.values()])
    table = np.nan_to_num(table - np.nanmean(table, axis=1, keepdims=True))
    table /= np.linalg.norm(table, axis=1, keepdims=True).clip(1e-300)
    precision = np.linalg.inv(table @ table.T + 1e-6 * np.eye(len(table)))
    return dict(zip(columns, (1 - 1 / np.diag(precision)).clip(0, _MOST_EXPLAINED), strict=True))


def _sd(response: Response, cuts: Array, explained: float) -> float:
    """Of an ordinal outcome's underlying variable, by two fixed thresholds or else its error."""
    fixed = [(k, t.value) for k, t in enumerate(response.inputs[2:-1]) if t.op == "num"]
    if len(fixed) > 1:
        (low, at_low), (high, at_high) = fixed[0], fixed[-1]
        return float((at_high - at_low) / (cuts[high] - cuts[low]))
    variance = response.inputs[0].value or response.family.unit_variance
    return float(np.sqrt(variance / (1 - explained)))


@dataclass(frozen=True, eq=False)
class WorkingValues:
    """An ordinal outcome's are measured from a threshold, which so takes an intercept's place."""

    statement: Statement
    # With the working columns added.
    dataset: Dataset
    # For each ordinal outcome, its thresholds up to a shift.
    cuts: Mapping[str, Array]

    @classmethod
    def of(cls, statement: Statement, dataset: Dataset) -> "WorkingValues":
        responses = {r.family.outcome.column: r for r in statement.systems[0].responses}
        if not responses:
            return cls(statement, dataset, {})
        used = {n: np.where(dataset.used, own, np.nan) for n, own in dataset.columns.items()}
        working = {name: r.family.working_values(used[name]) for name, r in responses.items()}
        explained, cuts = _explained_shares(used | working), {}
        for name, response in responses.items():
            if isinstance(response.family, Ordinal):
                standard = response.family.normal_thresholds(used[name])[1:-1]
                sd = _sd(response, standard, explained[name])
                cuts[name] = sd * standard
                groups = statement.spec.groups
                origins = np.array([cuts[name][_anchor(g.thresholds_of(name))] for g in groups])
                working[name] = sd * working[name] - origins[dataset.group_of_case]
        added = {working_name(name): values for name, values in working.items()}
        return cls(statement, replace(dataset, columns={**dataset.columns, **added}), cuts)

    def continuous(self, spec: Spec) -> Spec:
        """The model of the working columns."""
        lefts = {column(o.column): column(working_name(o.column)) for o in spec.outcomes}

        def in_group(group: Group) -> Group:
            equations = (
                replace(e, left=lefts[e.left], right=e.right - _origin(group, e.left.name))
                if e.left in lefts
                else e
                for e in group.equations
            )
            paths = (replace(p, outcome=lefts.get(p.outcome, p.outcome)) for p in group.paths)
            return replace(group, equations=(*equations,), paths=(*paths,), thresholds=())

        groups, columns = map(in_group, spec.groups), (left.name for left in lefts.values())
        return replace(spec, groups=(*groups,), columns=(*spec.columns, *columns), outcomes=())

    def underlying(self, values: Mapping[str, float]) -> dict[Expr, Array]:
        """Given the parameters' values."""
        spec, found = self.statement.spec, {}
        for name in (outcome.column for outcome in spec.outcomes):
            origins = [_origin(group, name) for group in spec.groups]
            shifts = np.array([values.get(origin.name, origin.value) for origin in origins])
            working = self.dataset.columns[working_name(name)]
            found[underlying(name)] = working + shifts[self.dataset.group_of_case]
        return found

    def thresholds(self, values: Mapping[str, float], given: Collection[str]) -> dict[str, float]:
        """Those that are not `given`, at their distances from the anchors, and in order."""
        rows = [
            (group.thresholds_of(name), cuts)
            for group in self.statement.spec.groups
            for name, cuts in self.cuts.items()
        ]
        suggested: dict[str, list[float]] = {}
        for row, cuts in rows:
            anchor = row[_anchor(row)]
            shifted = cuts - cuts[_anchor(row)] + values.get(anchor.name, anchor.value)
            for threshold, value in zip(row, shifted, strict=True):
                if threshold.kind == PARAM and threshold.name not in given:
                    suggested.setdefault(threshold.name, []).append(value)
        found = {name: float(np.mean(each)) for name, each in suggested.items()}
        for row, _ in rows:
            for sign, ordered in ((1, row), (-1, row[::-1])):
                last = -np.inf
                for threshold in ordered:
                    name = threshold.name
                    if name in found and sign * found[name] <= last:
                        found[name] = sign * (last + _LEAST_GAP)
                    last = sign * found.get(name, values.get(name, threshold.value))
        return found
