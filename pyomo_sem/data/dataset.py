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
    # For each row, if they were given: its sampling weight, and the number of its cluster. The
    # weights sum to the number of cases used. A row that is left out has 0 and -1.
    sampling_weights: Array | None = None
    cluster_of_case: Indices | None = None
    # The names of the columns that they came from.
    weights_column: str = ""
    cluster_column: str = ""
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

    def cases_in(self, group: int) -> Indices:
        return np.flatnonzero(self.group_of_case == group)

    def refuse_without_cases(self, what: str) -> None:
        if self.summaries:
            raise needs_cases(what)

    def weights_of(self, cases: Indices) -> Array:
        """How much each of these cases counts."""
        if self.summaries:
            return (self.group_sizes / np.bincount(self.group_of_case))[self.group_of_case[cases]]
        weights = self.sampling_weights
        return np.ones(len(cases)) if weights is None else weights[cases]

    def weighted(self, weights: Array) -> "Dataset":
        """With these sampling weights, scaled."""
        weights = np.where(self.used, weights, 0.0)
        weights /= weights.max()  # or their sum could overflow
        return replace(self, sampling_weights=weights * (self.used.sum() / weights.sum()))

    @property
    def effective_size(self) -> float:
        """Kish's: so many cases of equal weight would give a mean as precise."""
        weights = self.sampling_weights
        return self.size if weights is None else float(weights.sum() ** 2 / (weights @ weights))

    @property
    def design(self) -> str:
        """The options that make this no simple random sample, by name; empty if it is one."""
        given = {"cluster": self.cluster_of_case, "sampling_weights": self.sampling_weights}
        return " and ".join(name for name, values in given.items() if values is not None)

    @property
    def stratum_of_cluster(self) -> Indices:
        """The group that each cluster was drawn in; 0 for all if any has cases in two groups."""
        assert self.cluster_of_case is not None
        clusters, groups = self.cluster_of_case[self.used], self.group_of_case[self.used]
        strata = np.zeros(clusters.max() + 1, dtype=np.intp)
        strata[clusters] = groups
        return strata if (strata[clusters] == groups).all() else np.zeros_like(strata)

    @cached_property
    def _remembered(self) -> dict[Hashable, Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """What is remembered would hold the cases a second time."""
        return {name: value for name, value in vars(self).items() if name != "_remembered"}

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
        taken = replace(
            self,
            index=self.index[rows],
            columns={name: values[rows] for name, values in self.columns.items()},
            group_of_case=self.group_of_case[rows],
            cluster_of_case=None if clusters is None else clusters[rows],
        )
        return taken if weights is None else taken.weighted(weights[rows])
