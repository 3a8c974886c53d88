"""`Moments`: a covariance or correlation matrix with its number of cases, checked."""

from collections.abc import Mapping, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.cells import MissingCodes, tidy
from pyomo_sem.data.matrix_tables import Grid, MatrixTable, find_matrix
from pyomo_sem.data.read_options import ReadOptions, checked_names
from pyomo_sem.data.recoding import Recoding
from pyomo_sem.data.screening import FEWEST_CASES
from pyomo_sem.errors import DataError, listing

# In correlations: what arithmetic may do to the two sides of the diagonal, and to a 1 on it.
_ROUNDING = 1e-6
# What printing a standard deviation with two decimals may do to it: this much, and this share.
_PRINTED = 0.006
_MOST_CASES = 10**12


class Moments:
    """A covariance or correlation matrix and its number of cases, to fit in place of the cases.

    It serves linear models under ``estimator="ml"``, as lavaan's ``sample.cov`` does. For several
    groups, give `Model.fit` a dict of them by the groups' names.

    Parameters
    ----------
    covariance : DataFrame, array or list of rows
        Covariances with the divisor n - 1, as ``DataFrame.cov`` gives them, or correlations. One
        triangle is enough.
    n : int
        The number of cases.
    means : Series, dict or list, optional
        Without them, the model has no intercepts and no means.
    sds : Series, dict or list, optional
        Standard deviations, which turn correlations into covariances.
    names : list of str, optional
        The variables, for a matrix that does not name them.

    Attributes
    ----------
    covariance : DataFrame
        The whole matrix.
    n : int
        The number of cases.
    means : Series or None
        The means, if there are any.

    Raises
    ------
    DataError
        If it is no symmetric matrix, or the other arguments do not suit it.

    Examples
    --------
    >>> moments = sem.Moments([[1], [0.5, 1]], 200, sds=[2, 3], names=["x", "y"])
    >>> fit = sem.Model("y ~ b*x").fit(moments, estimator="ml")
    >>> print(round(fit.params["b"], 3))
    0.75
    """

    def __init__(
        self,
        covariance: Any,
        n: int,
        means: Any = None,
        *,
        sds: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        table = find_matrix(_grid_of(covariance), "the table")
        self._fill(table, "The matrix", n, {"means": means, "sds": sds}, names)
        # The file that it was read from, which no output may replace.
        self._files: tuple[Path, ...] = ()

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        n: int,
        *,
        names: Sequence[str] | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Read the matrix from a text file or a spreadsheet.

        Parameters
        ----------
        path : str or path
            The file. It holds the whole matrix or one triangle, and may have rows or columns
            labelled "mean" and "sd".
        n : int
            The number of cases.
        names : list of str, optional
            The variables, for a file that does not name them. They replace names that it has.
        sheet : str, optional
            The name of the workbook's sheet.
        encoding : str, optional
            The encoding of a text file.
        delimiter : str, optional
            What separates the cells of a text file.
        decimal : {".", ","}, optional
            The decimal mark.

        Returns
        -------
        Moments
        """
        from pyomo_sem.data.matrix_files import read_grid

        if not isinstance(path, str | PathLike):
            raise DataError(f"from_file takes the path of a file, not a {type(path).__name__}.")
        idle = None, None, Recoding.of(None), MissingCodes(), None
        path = Path(path).expanduser()
        grid, source = read_grid(path, ReadOptions(sheet, encoding, delimiter, decimal, *idle))
        moments = cls.__new__(cls)
        moments._fill(find_matrix(grid, source, decimal), source, n, {}, names)
        moments._files = (path.absolute(),)
        return moments

    def _fill(
        self, table: MatrixTable, source: str, n: Any, given: Mapping[str, Any], names: Any
    ) -> None:
        names = _checked_names(checked_names(names) or table.names, len(table.matrix), source)
        statistics = dict(table.statistics)
        statistics |= {k: _vector(k, own, names) for k, own in given.items() if own is not None}
        if not all(np.isfinite(own).all() for own in statistics.values()):
            raise DataError("The means and sds must be finite numbers. Correct them.")
        matrix = _symmetric(table.matrix, names, source)
        if "sds" in statistics:
            matrix = _scaled(matrix, statistics["sds"], names)
        self.covariance = pd.DataFrame(matrix, names, names)
        self.n = _checked_size(n, statistics.get("n"), source)
        self.means = pd.Series(statistics["means"], names) if "means" in statistics else None

    def __repr__(self) -> str:
        means = "without" if self.means is None else "with"
        return f"<Moments of {len(self.covariance)} variables and {self.n} cases, {means} means>"


def are_correlations(matrix: Array) -> bool:
    return bool((np.abs(matrix.diagonal() - 1) <= _ROUNDING).all())


def _grid_of(matrix: Any) -> Grid:
    if isinstance(matrix, str | PathLike):
        raise DataError("Moments takes a table. Read a file with Moments.from_file(path, n).")
    try:
        if isinstance(matrix, Mapping):
            matrix = pd.DataFrame(dict(matrix))
        if not isinstance(matrix, pd.DataFrame):
            return [list(row) for row in matrix]
    except (TypeError, ValueError):
        raise DataError(
            "Moments takes a DataFrame, a square array or a list of rows, and this "
            f"{type(matrix).__name__} is none. Give a row of numbers for each variable."
        ) from None
    header = [name if isinstance(name, str) else "" for name in matrix.columns]
    rows = matrix.to_numpy(object).tolist()
    if not all(isinstance(label, str) for label in matrix.index):
        return [header, *rows]
    return [["", *header], *([label, *row] for label, row in zip(matrix.index, rows, strict=True))]


def _checked_names(names: list[str], count: int, source: str) -> list[str]:
    if len(names) != count:
        fault = f"there are {len(names)} names" if names else "does not name them"
        raise DataError(
            f"{source} has {count} variables, but {fault}. Give each its name with names= "
            "(--names)."
        )
    if repeated := {name for name in names if names.count(name) > 1}:
        raise DataError(f"{source} has {listing(sorted(repeated))} twice. Rename one.")
    return names


def _checked_size(n: Any, stated: Array | None, source: str) -> int:
    is_number = isinstance(n, Real) and FEWEST_CASES <= float(n) <= _MOST_CASES
    if not is_number or n != int(n):
        raise DataError(
            f"n (--moments) is the number of cases, a whole number of at least {FEWEST_CASES}, "
            f"not {n!r:.40}."
        )
    if stated is not None and not stated.min() <= n <= stated.max():
        raise DataError(f"{source} says that n is {stated.min():g}, not {n}. Correct one of them.")
    return int(n)


def _vector(what: str, given: Any, names: list[str]) -> Array:
    """By name if it has names, and else in the matrix's order."""
    if isinstance(given, Mapping | pd.Series) and any(isinstance(k, str) for k in dict(given)):
        by_name = {tidy(name): value for name, value in given.items()}
        if absent := [name for name in names if name not in by_name]:
            raise DataError(f"The {what} lack {listing(absent)}. Give one for each variable.")
        given = [by_name[name] for name in names]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),):
        raise DataError(f"The {what} must be {len(names)} numbers, one for each variable.")
    return values


@np.errstate(all="ignore")
def _symmetric(matrix: Array, names: list[str], source: str) -> Array:
    """With the triangle that is empty or 0 filled in, and with 1 for a diagonal that is empty."""
    matrix = np.where(np.eye(len(matrix), dtype=bool) & np.isnan(matrix), 1.0, matrix)
    for turned in (matrix, matrix.T):
        if not np.triu(np.nan_to_num(turned), 1).any():
            matrix = np.nan_to_num(np.tril(turned) + np.tril(turned, -1).T, posinf=np.inf)
            break
    variances = matrix.diagonal()
    for k in np.flatnonzero(~(np.isfinite(variances) & (variances > 0))):
        raise DataError(
            f"{source} gives {names[k]} the variance {variances[k]:g}. Correct it: a variance is "
            "a positive number."
        )
    correlations = matrix / np.outer(np.sqrt(variances), np.sqrt(variances))
    for j, k in np.argwhere(np.abs(correlations - correlations.T) > _ROUNDING):
        raise DataError(
            f"{source} is not symmetric: {names[j]} and {names[k]} have {matrix[j, k]:.8g} above "
            f"the diagonal and {matrix[k, j]:.8g} below it. Correct one. If the two triangles "
            "hold different things, keep only one."
        )
    for j, k in np.argwhere(~(np.abs(correlations) <= 1 + _ROUNDING)):
        raise DataError(
            f"{source} is not positive definite: {names[j]} and {names[k]} would correlate at "
            f"{correlations[j, k]:.3g}. Look for a mistyped number."
        )
    return (matrix + matrix.T) / 2


def _scaled(matrix: Array, sds: Array, names: list[str]) -> Array:
    for k in np.flatnonzero(sds <= 0):
        raise DataError(f"The sd of {names[k]} is {sds[k]:g}. Correct it: it must be positive.")
    if are_correlations(matrix):
        return matrix * np.outer(sds, sds)
    for k in np.flatnonzero(np.abs(np.sqrt(matrix.diagonal()) - sds) > _PRINTED * (1 + sds)):
        raise DataError(
            f"The diagonal has {matrix[k, k]:g} for {names[k]}, which is neither 1 nor the square "
            f"of its sd {sds[k]:g}. If it holds reliabilities, put 1 in their place."
        )
    return matrix
