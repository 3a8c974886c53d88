"""Columns that hold one number for all cases, and serve the model as a known value."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.screening import extremes
from pyomo_sem.errors import listing


def constant_values(data: Dataset, among: Collection[str]) -> dict[str, float]:
    """Of those columns `among` these that are constant in the cases used."""
    ranges = {name: extremes(v[data.used]) for name, v in data.columns.items() if name in among}
    return {name: low for name, (low, high) in ranges.items() if low == high}


def with_gaps_filled(data: Dataset, values: Mapping[str, float]) -> Dataset:
    """A wave that a case missed often lacks its time too, and a constant has no distribution."""
    gaps = {name: np.isnan(data.columns[name]) & data.used for name in values}
    filled = {n: np.where(gap, values[n], data.columns[n]) for n, gap in gaps.items() if gap.any()}
    if not filled:
        return data
    warning = (
        "Missing cells of a constant column were given its value: "
        f"{listing(f'{name} = {values[name]:g}' for name in filled)}. Where that is not so, fill "
        "them in, or leave those cases out with missing='listwise' (--missing)."
    )
    return replace(data, columns={**data.columns, **filled}, warnings=(*data.warnings, warning))
