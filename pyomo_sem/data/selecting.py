"""`select`: the columns that a model uses, from a DataFrame to a checked `Dataset`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike

import numpy as np
import pandas as pd

from pyomo_sem.categories import Categories, OrdinalScale
from pyomo_sem.data import levels, ordinal, sampling, screening
from pyomo_sem.data.cells import tidy
from pyomo_sem.data.dataset import Dataset, needs_cases
from pyomo_sem.data.file_columns import has_labels
from pyomo_sem.data.groups import (
    Groups,
)
from pyomo_sem.data.matrices import is_matrix, matrix_error
from pyomo_sem.data.missing_codes import check_codes, check_labels
from pyomo_sem.data.origin import Origin
from pyomo_sem.data.reading import read_data
from pyomo_sem.data.sheet import Sheet
from pyomo_sem.data.summaries import as_groups
from pyomo_sem.data.summary_rows import without_summary_rows
from pyomo_sem.errors import DataError, listing


def as_frame(data: object, *, for_fitting: bool = True) -> pd.DataFrame:
    """The cases in a DataFrame, a file or a dict of columns.

    `for_fitting=False` takes every row of a DataFrame for a case, since means may be scored too.
    """
    frame = _given_frame(data)
    if not for_fitting:
        return frame
    origin = Origin.of(frame)
    if is_matrix(frame, origin.notation):
        raise matrix_error(origin.file or "The DataFrame")
    if origin.is_as_read(frame):
        return frame
    cases, warnings = without_summary_rows(frame, origin.notation, "the data")
    if not warnings:
        return frame
    return origin.with_warnings(cases.copy(deep=False), warnings)


def _given_frame(data: object) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | PathLike):
        return read_data(data)
    if as_groups(data):
        raise needs_cases("Anything but fit and equations", "Give the cases themselves.")
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The dict is not a table ({error}). Give each column a list of values, all "
                "of the same length."
            ) from None
    raise DataError(
        "The data must be a pandas DataFrame, the path of a file or a dict of columns, not "
        f"{type(data).__name__}. Convert it, as in pd.DataFrame(values, columns=names)."
    )


def group_names(
    frame: pd.DataFrame, group: str | None, na_values: Sequence[float | str] = ()
) -> tuple[str, ...]:
    """The `group_names` that `select` will give."""
    if group is None:
        return ("",)
    return Sheet(frame, na_values).groups(group)[1].names


def find_categories(
    frame: pd.DataFrame, among: Iterable[str], na_values: Sequence[float | str] = ()
) -> list[Categories]:
    """Of those columns `among` these that hold words."""
    if frame.empty:
        return []
    table, found = Sheet(frame, na_values), []
    for name in among:
        if categories := levels.categories_in(name, table.column(name), table.codes, table.origin):
            if taken := sorted(set(categories.dummies).intersection(table.names)):
                raise DataError(
                    f"A dummy of '{name}' would be named '{taken[0]}', like another column of the "
                    "data. Rename that column."
                )
            found.append(categories)
    return found


def find_ordinal_scales(
    frame: pd.DataFrame, names: Sequence[str], na_values: Sequence[float | str] = ()
) -> dict[str, OrdinalScale]:
    if not names:
        return {}
    table, found = Sheet(frame, na_values), {}
    for name in names:
        column = table.column(name)
        found[name] = ordinal.scale_of_texts(column, table.codes) or ordinal.scale_of_numbers(
            column, table.numbers(name, for_fitting=True), table.value_labels(name)
        )
        ordinal.refuse_many_categories(name, found[name])
    return found


def select(
    frame: pd.DataFrame,
    columns: Sequence[str],
    *,
    group: str | None = None,
    missing: str = "available",
    na_values: Sequence[float | str] = (),
    for_fitting: bool = True,
    known_groups: Sequence[str] | None = None,
    known_codes: Sequence[str] = (),
    may_be_constant: Collection[str] = (),
    categories: Sequence[Categories] = (),
    ordinal_scales: Iterable[tuple[str, OrdinalScale]] = (),
    cluster: str | None = None,
    sampling_weights: str | None = None,
) -> Dataset:
    """Copies of the named columns as checked numbers, and the group of each row.

    `for_fitting=False` leaves out the checks that only estimation needs. With `known_groups`,
    groups are numbered by that list, and any other group is an error. `known_codes` are the
    codes behind those names. `columns` may name the dummies of `categories`.
    """
    if missing not in ("available", "listwise"):
        raise DataError(
            f"missing (--missing) must be 'available' or 'listwise', not {missing!r}. "
            "Under the estimators laplace and ml, 'available' is FIML."
        )
    sampling.check_column_name("cluster", cluster)
    sampling.check_column_name("sampling_weights", sampling_weights)
    table = Sheet(frame, na_values)
    warnings = list(table.origin.warnings)
    coded = {
        each: levels.level_of_case(each, table.column(each.column), table.codes, table.row)
        for each in categories
    }
    numbered = {k: v for pair in coded.items() for k, v in levels.dummies_of(*pair).items()}
    for name, scale in ordinal_scales:
        if scale.are_texts:
            own = table.column(name)
            level = levels.level_of_case(
                Categories(name, scale.labels), own, table.codes, table.row
            )
            numbered[name] = np.append(scale.values, np.nan)[level]
        elif for_fitting:
            warnings += ordinal.doubts_on_scale(name, scale)
    values = {k: numbered[k] if k in numbered else table.numbers(k, for_fitting) for k in columns}
    labels = {name: table.value_labels(name) for name in columns if has_labels(frame, tidy(name))}
    warnings += check_codes(values, labels) if for_fitting else check_labels(values, labels)

    names = tuple(known_groups or ("",))
    groups = Groups(names, tuple(known_codes) or names)
    group_of_case = np.zeros(len(frame), dtype=np.intp)
    name_warnings: list[str] = []
    if group is not None:
        group_of_case, groups = table.groups(group, None if known_groups is None else groups)
        is_new = known_groups is None
        name_warnings = table.doubts_on_groups(groups.names) if is_new else table.group_doubts
        warnings += name_warnings + table.left_out(group_of_case < 0, f"no group in '{group}'")
    elif len(names) > 1:
        raise DataError(f"The fit has the groups {listing(names)}. Name their column with group=.")

    gaps = [np.isnan(column) for column in values.values()]
    if any(gap.any() for gap in gaps):
        empty = np.logical_and.reduce(gaps) & (group_of_case >= 0)
        warnings += table.left_out(empty, "no value in any column of the model")
        group_of_case[np.logical_or.reduce(gaps) if missing == "listwise" else empty] = -1

    if sampling_weights is not None:
        weights = table.numbers(sampling_weights, for_fitting=False)
        zero = sampling.without_weight(sampling_weights, weights, group_of_case >= 0, table.row)
        warnings += table.left_out(zero, f"the weight 0 in '{sampling_weights}'", remedy="")
        group_of_case[zero] = -1

    index = frame.index.copy(deep=True)
    data = Dataset(index, values, group_of_case, groups.names, group_codes=groups.codes)
    if for_fitting:
        hint = "".join(f" {warning}" for warning in name_warnings[:1])
        screening.check_case_counts(data, group, missing, hint)
        for each, level in coded.items():
            levels.check_levels(each, level, data)
            warnings += levels.doubts_on_levels(each, level[data.used], bool(table.origin.file))
        warnings += screening.check_variation(data, may_be_constant)
    variables = [*columns, *(each.column for each in categories)]
    warnings += sampling.doubts_on_double_use(variables, cluster, sampling_weights)
    if sampling_weights is not None:
        data, doubts = sampling.with_weights(data, str(sampling_weights), weights)
        warnings += doubts
    if cluster is not None:
        clusters, ids = table.split(cluster)
        data, doubts = sampling.with_clusters(data, str(cluster), clusters, table.row)
        warnings += table.doubts_on_clusters(ids.names) + doubts
    return replace(data, warnings=tuple(warnings))
