"""`Dataset`: the numbers that a model uses, checked, and apart from the caller's frame."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.errors import ModelError

Value = TypeVar("Value")


class Summary(NamedTuple):
    """What is known of a group without its cases. The covariances have the divisor n - 1."""

    n: int
    covariance: Array
    means: Array | None


def needs_cases(what: str, remedy: str = "Fit the cases themselves.") -> ModelError:
    return ModelError(f"{what} needs cases, and Moments hold only means and covariances. {remedy}")


@dataclass(frozen=True)
class Dataset:
    """One entry for every row of the input, in its order. A missing cell is NaN, none is inf."""

    index: pd.Index
    columns: Mapping[str, Array]
    # For each row, its position in `group_names`; -1 for a row that the fit leaves out.
    group_of_case: Indices
    # In order of first appearance. Without groups there is one, named "".
    group_names: tuple[str, ...] = ("",)
    warnings: tuple[str, ...] = ()
    # What the group column holds for each of `group_names`, which may be value labels.
    group_codes: tuple[str, ...] = ()
    # For each row, if they were given: its sampling weight, and the number of its cluster.
    sampling_weights: Array | None = None
    cluster_of_case: Indices | None = None
    # For each group, if only its moments are known. Then the rows are no cases but a square root
    # of those moments, and nothing may be read from them but weighted means and covariances.
    summaries: tuple[Summary, ...] = field(default=(), kw_only=True)

    @property
    def n(self) -> int:
        return len(self.index)

    @property
    def used(self) -> Mask:
        return self.group_of_case >= 0

    @property
    def group_sizes(self) -> list[int]:
        """The numbers of cases."""
        counts = np.bincount(self.group_of_case + 1, minlength=len(self.group_names) + 1)[1:]
        return [summary.n for summary in self.summaries] or counts.tolist()

    @property
    def size(self) -> int:
        """The number of cases that are used."""
        return sum(self.group_sizes)

    def refuse_without_cases(self, what: str) -> None:
        if self.summaries:
            raise needs_cases(what)

    def weights_of(self, cases: Indices) -> Array:
        """How much each of these cases counts."""
        if self.summaries:
            return (self.group_sizes / np.bincount(self.group_of_case))[self.group_of_case[cases]]
        weights = self.sampling_weights
        return np.ones(len(cases)) if weights is None else weights[cases]

    @cached_property
    def _remembered(self) -> dict[Hashable, Any]:
        return {}

    def remembered(self, key: Hashable, statistic: Callable[[], Value]) -> Value:
        """A statistic of these cases, so that a fit passes over them only once for it."""
        if key not in self._remembered:
            self._remembered[key] = statistic()
        return self._remembered[key]

    def describe_case(self, position: int) -> str:
        label = self.index[position : position + 1].tolist()[0]
        return f"case {position + 1} (index {label!r})"

    def take(self, rows: Indices) -> "Dataset":
        weights, clusters = self.sampling_weights, self.cluster_of_case
        return replace(
            self,
            index=self.index[rows],
            columns={name: values[rows] for name, values in self.columns.items()},
            group_of_case=self.group_of_case[rows],
            sampling_weights=None if weights is None else weights[rows],
            cluster_of_case=None if clusters is None else clusters[rows],
        )
