"""Figures that somebody published for a design, and a study's beside them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.arguments import check_count
from pyomo_sem.errors import ModelError
from pyomo_sem.simulation.values import check_known, number, table_of

CELL = ["n", "method", "parameter"]
_KEYS = ("source", "samples", "samples_by_method", "errors")


def published_figures(published: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each cell of a design's `published` table: bias, sd and samples."""
    check_known(table_of("published", published), _KEYS, "entry of a design's published figures")
    counts = table_of("samples_by_method", published.get("samples_by_method", {}))
    rows = []
    for n, by_parameter in table_of("published.errors", published.get("errors", {})).items():
        if not n.isdecimal():
            raise ModelError(f"published.errors is keyed by sample size, such as 100, not '{n}'.")
        for name, by_method in table_of(f"published.errors.{n}", by_parameter).items():
            for method, pair in table_of(f"published.errors.{n}.{name}", by_method).items():
                what = f"The published figure of {name} under {method} at n={n}"
                if not isinstance(pair, list | tuple) or len(pair) != 2:
                    raise ModelError(f"{what} must be a mean error and an sd, as in [0.01, 0.05].")
                samples = counts.get(method, published.get("samples"))
                check_count("published.samples", samples, least=2)
                rows.append((int(n), method, name, *(number(what, v) for v in pair), samples))
    return pd.DataFrame(rows, columns=[*CELL, "bias", "sd", "samples"]).set_index(CELL)


def beside(table: pd.DataFrame, figures: pd.DataFrame) -> pd.DataFrame:
    """`z` is the difference of the mean errors, in standard errors of that difference."""
    theirs = figures.reindex(table.index).astype(float)
    # The root of the mean squared error, from an sd with the divisor samples - 1.
    rmse = np.sqrt(theirs["bias"] ** 2 + theirs["sd"] ** 2 * (1 - 1 / theirs["samples"]))
    noise = np.sqrt(table["sd"] ** 2 / table["samples"] + theirs["sd"] ** 2 / theirs["samples"])
    return table.assign(
        published_bias=theirs["bias"],
        published_sd=theirs["sd"],
        published_rmse=rmse,
        z=(table["bias"] - theirs["bias"]) / noise,
        rmse_ratio=table["rmse"] / rmse,
    )
