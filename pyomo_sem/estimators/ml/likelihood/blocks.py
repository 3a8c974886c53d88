"""Sorts the cases into blocks that share a group and a kernel."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.matrices import data_table
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.estimators.ml.integration.choice import kernel_of
from pyomo_sem.estimators.ml.integration.kernel import Kernel
from pyomo_sem.estimators.ml.integration.numerical import NumericalKernel
from pyomo_sem.estimators.ml.integration.quasi_random import ROTATION, rotation_numbers
from pyomo_sem.language.spec import COLUMN

# In a block. With missing values each case may need a matrix, and their entries count too.
_MOST_CASES, _MOST_ENTRIES = 2500, 1_000_000


@dataclass(frozen=True, eq=False)
class Block:
    """Cases come first in each array. One of them may stand for several with equal values."""

    # Its place among the likelihood's systems: its group, or a component of its group.
    group: int
    cases: Indices
    # How much each counts, with those that it stands for.
    weights: Array
    # All the cases that it stands for, and the row of each.
    members: Indices
    row_of_member: Indices | slice
    # The variables, with 0 for what is unknown, and the predictors.
    observed: Array
    predictors: Array
    # The distinct sets of variables that are observed or that the kernel supplies.
    patterns: Mask
    pattern: Indices
    kernel: Kernel | None
    # The positions of the kernel's unknowns among the variables, and what it reads of each case.
    unknown: list[int]
    columns: Mapping[Expr, Array]

    def by_case(self, by_pattern: Array) -> Array:
        """One row for each case, or one for all."""
        return by_pattern if len(self.patterns) == 1 else by_pattern[self.pattern]


def _parts(
    dataset: Dataset, cases: Indices, most: int, merges: bool
) -> Iterator[tuple[Indices, Indices, Indices | slice]]:
    """Positions among the `cases`: of a block's own, and of its members. Then each member's row."""
    first = row_of = np.arange(len(cases))
    if merges:
        table = np.array([values[cases] for values in dataset.columns.values()]).T
        first, row_of = _equal_rows(np.nan_to_num(table, nan=np.inf))
    for own in np.array_split(np.arange(len(first)), -(-len(first) // most)):
        if merges:
            members = np.flatnonzero((own[0] <= row_of) & (row_of <= own[-1]))
            yield first[own], members, row_of[members] - own[0]
        else:
            yield own, own, slice(None)


def _equal_rows(table: Array) -> tuple[Indices, Indices]:
    """The first of each set of equal rows, and each row's set."""
    order = np.lexsort(table.T)
    is_first = np.append(True, (table[order[1:]] != table[order[:-1]]).any(axis=1))
    row_of = np.empty(len(table), dtype=np.intp)
    row_of[order] = is_first.cumsum() - 1
    return order[is_first], row_of


def blocks_of(system: System, group: int, dataset: Dataset, seed: int) -> Iterator[Block]:
    cases = dataset.cases_in(group)
    if not len(cases):
        return
    observed = data_table(system.variables, dataset, cases)
    predictors = data_table(system.predictors, dataset, cases)
    present, curves = np.isfinite(observed), tuple(system.curves.values())
    named = symbols(*curves, *(response.predictor for response in system.responses))
    in_kernel = np.array([variable in named for variable in system.variables], dtype=bool)
    most, rng = _MOST_CASES, np.random.default_rng([seed, group])
    if (present != present[0]).any():
        most = min(most, _MOST_ENTRIES // len(system.variables) ** 2 + 1)
    kinds, kind = _distinct(~present & in_kernel)
    for number, absent in enumerate(kinds):
        unknown = tuple(system.variables[j] for j in np.flatnonzero(absent))
        kernel = (
            kernel_of(curves, unknown, system.responses) if curves or system.responses else None
        )
        alike = np.flatnonzero(kind == number)
        read = [s for s in named if s.kind == COLUMN and s not in unknown]
        # Equal cases with the same random nodes would add their errors up.
        is_random = kernel is not None and kernel.is_random
        merges = bool(system.responses) and not is_random
        for own, members, row_of in _parts(dataset, cases[alike], most, merges):
            rows, members = alike[own], cases[alike[members]]
            columns = {s: dataset.columns[s.name][cases[rows]] for s in read}
            if isinstance(kernel, NumericalKernel):
                columns |= kernel.encoded_outcomes(dataset, cases[rows])
            if is_random:
                columns[ROTATION] = rotation_numbers(len(rows), rng)
            weights = np.bincount(np.arange(len(rows))[row_of], dataset.weights_of(members))
            yield Block(
                group,
                cases[rows],
                weights.astype(float),
                members,
                row_of,
                np.nan_to_num(observed[rows]),
                predictors[rows],
                *_distinct(present[rows] | absent),
                kernel,
                [system.variables.index(s) for s in kernel.unknown] if kernel else [],
                columns,
            )


def _distinct(rows: Mask) -> tuple[Mask, Indices]:
    if (rows == rows[0]).all():
        return rows[:1], np.zeros(len(rows), dtype=np.intp)
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    return distinct, which.ravel()
