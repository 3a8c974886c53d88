"""How the cases were drawn: their sampling weights and their clusters, checked."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.data.cells import tidy
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError

# With fewer clusters, or fewer cases that count, sandwich errors are markedly too small.
_FEW = 30
# Of the cases: weights that leave less than this share of them in effect are very uneven.
_UNEVEN = 0.25

# Says where a row is, by its position.
Locate = Callable[[int], str]


def check_column_name(option: str, name: object) -> None:
    if name is not None and (isinstance(name, bool) or not isinstance(name, str | int)):
        raise DataError(
            f"{option} (--{option.replace('_', '-')}) is the name of one column, not a "
            f"{type(name).__name__}. Put the values in a column of the data, and give its name."
        )


def _where(rows: Mask, locate: Locate) -> str:
    others = int(rows.sum()) - 1
    return locate(int(rows.argmax())) + f" and {others} more" * bool(others)


def without_weight(name: str, weights: Array, used: Mask, locate: Locate) -> Mask:
    """The cases whose weight is 0. Only those that the fit would use need a proper one."""
    if (lacking := np.isnan(weights) & used).any():
        raise DataError(
            f"The sampling weight '{name}' is missing in {_where(lacking, locate)}. Fill it in, "
            "or give such cases the weight 0 to leave them out."
        )
    if (negative := (weights < 0) & used).any():
        raise DataError(
            f"The sampling weight '{name}' is negative ({weights[negative][0]:g}) in "
            f"{_where(negative, locate)}. Correct it, or give such cases the weight 0 to leave "
            "them out."
        )
    if used.any() and not weights[used].any():
        raise DataError(f"Every sampling weight in '{name}' is 0. Choose another column.")
    return (weights == 0) & used


def with_weights(data: Dataset, name: str, weights: Array) -> tuple[Dataset, list[str]]:
    """Also the warnings."""
    data, warnings = replace(data, weights_column=name).weighted(weights), []
    if (effective := data.effective_size) < min(_FEW, _UNEVEN * data.used.sum()):
        warnings.append(
            f"The sampling weights in '{name}' are so uneven that the {data.used.sum()} cases "
            f"count as about {effective:.0f}, and the standard errors may be far too small. Look "
            "for a code that means missing among the largest weights, or trim them."
        )
    return data, warnings


def with_clusters(
    data: Dataset, name: str, clusters: Indices, locate: Locate
) -> tuple[Dataset, list[str]]:
    """`clusters` has -1 for a case without one. Also the warnings."""
    used, numbers = data.used, np.full(data.n, -1, dtype=np.intp)
    if (lacking := (clusters < 0) & used).any():
        raise DataError(
            f"The cluster '{name}' is missing in {_where(lacking, locate)}. Fill it in, or remove "
            "those rows. A case that belongs to no cluster needs an id of its own."
        )
    numbers[used] = np.unique(clusters[used], return_inverse=True)[1]
    data, warnings = replace(data, cluster_of_case=numbers, cluster_column=name), []
    counts = [
        len(np.unique(numbers[data.group_of_case == k])) for k in range(len(data.group_names))
    ]
    fewest = min(counts)
    within = f" in group '{data.group_names[counts.index(fewest)]}'" * (len(counts) > 1)
    if fewest < 2:
        raise DataError(
            f"All cases{within} are in one cluster of '{name}', and standard errors come from "
            "the differences between clusters. Name a column with smaller units, or leave out "
            "cluster (--cluster)."
        )
    if fewest < _FEW:
        warnings.append(
            f"There are only {fewest} clusters of '{name}'{within}. With fewer than {_FEW}, "
            "cluster-robust standard errors tend to be too small, and neither the scaled tests "
            "nor the bootstrap are reliable. Do not rely on a p near your threshold."
        )
    return data, warnings


def doubts_on_double_use(
    variables: Sequence[str], cluster: str | None, sampling_weights: str | None
) -> list[str]:
    doubts = (
        (
            sampling_weights,
            "the sampling weight. The model uses it unscaled. If it is no sampling weight, leave "
            "out sampling_weights.",
        ),
        (
            cluster,
            "the cluster. The standard error of an effect that rests on single clusters is far "
            "too small, so do not test it.",
        ),
    )
    return [
        f"The column '{name}' is both a variable of the model and {doubt}"
        for name, doubt in doubts
        if name is not None and tidy(name) in map(tidy, variables)
    ]
