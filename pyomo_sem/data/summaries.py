"""A `Dataset` for groups of which only the means and covariances are known."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset, Summary
from pyomo_sem.data.moments import Moments, are_correlations
from pyomo_sem.errors import DataError, listing

# Of the correlations: a smaller eigenvalue is rounding noise.
_SINGULAR = 1e-12
_CORRELATIONS = (
    "The matrix holds correlations, and is fitted as if they were covariances. So the standard "
    "errors may be wrong, and so may the estimates and chi-square if the model holds parameters "
    "equal or fixes them. Give the standard deviations too, with sds= or in a row labelled 'sd'."
)


def as_groups(data: object) -> dict[str, Moments]:
    """The matrices by their groups' names; none if the data are cases."""
    if isinstance(data, Moments):
        return {"": data}
    if not isinstance(data, Mapping) or not any(isinstance(m, Moments) for m in data.values()):
        return {}
    groups = {str(name).strip(): moments for name, moments in data.items()}
    if "" in groups or len(groups) < max(len(data), 2):
        raise DataError("A dict of Moments needs two or more groups, each with a name of its own.")
    if not all(isinstance(moments, Moments) for moments in groups.values()):
        raise DataError("Some groups are Moments and others are not. Give Moments for all.")
    if len({moments.means is None for moments in groups.values()}) > 1:
        raise DataError("Only some groups have means. Give them for all groups, or for none.")
    return groups


def _summary(moments: Moments, columns: Sequence[str], group: str) -> Summary:
    subject = f"The matrix of the group '{group}'" if group else "The matrix"
    if absent := [name for name in columns if name not in moments.covariance]:
        raise DataError(f"{subject} lacks {listing(absent)}. Give every group all the variables.")
    if moments.n <= len(columns):
        raise DataError(
            f"{subject} has n={moments.n}, too few for the covariances of {len(columns)} "
            "variables. Check n, or use fewer variables."
        )
    covariance = moments.covariance.loc[list(columns), list(columns)].to_numpy(float)
    sds = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    if not values[0] > _SINGULAR:
        shares = np.abs(vectors[:, 0])
        involved = [columns[k] for k in np.argsort(-shares) if shares[k] > shares.max() / 3]
        raise DataError(
            f"{subject} is not positive definite, above all in {listing(involved)}. Look for a "
            "mistyped number or sign, and for a variable that others determine, such as a total. "
            "Correlations from different cases (pairwise deletion) can do this too."
        )
    means = None if moments.means is None else np.array(moments.means[list(columns)], float)
    return Summary(moments.n, covariance, means)


def _root(summary: Summary) -> Array:
    """Rows whose mean square and products are the maximum-likelihood covariances.

    Cosines spread each variable over all rows, which least squares needs for a start.
    """
    count = len(summary.covariance)
    angles = np.outer(np.arange(4 * count) + 0.5, 1 + np.arange(count)) * np.pi / (4 * count)
    factor = np.linalg.cholesky(summary.covariance * (1 - 1 / summary.n))
    means = 0.0 if summary.means is None else summary.means
    return means + np.sqrt(2) * np.cos(angles) @ factor.T


def dataset_of(columns: Sequence[str], summaries: Mapping[str, Summary]) -> Dataset:
    """`summaries` are by the groups' names."""
    roots, names = [*map(_root, summaries.values())], tuple(summaries)
    table = np.vstack(roots).T.copy()
    return Dataset(
        pd.RangeIndex(table.shape[1]),
        dict(zip(columns, table, strict=True)),
        np.repeat(np.arange(len(roots)), len(roots[0])),
        names,
        (_CORRELATIONS,) * any(are_correlations(own.covariance) for own in summaries.values()),
        names,
        summaries=tuple(summaries.values()),
    )


def are_same_moments(first: Dataset, second: Dataset, columns: Sequence[str]) -> bool:
    """In these columns. The groups may be in any order."""

    def known(dataset: Dataset) -> list[tuple[int, list[float], list[float]]]:
        at = [*map(list(dataset.columns).index, columns)]
        return sorted(
            (n, covariance[at][:, at].ravel().tolist(), [] if means is None else means[at].tolist())
            for n, covariance, means in dataset.summaries
        )

    return known(first) == known(second)


def select_moments(groups: Mapping[str, Moments], columns: Sequence[str]) -> Dataset:
    return dataset_of(columns, {name: _summary(own, columns, name) for name, own in groups.items()})
