"""The distribution of the exogenous latents under a mixture, as tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.errors import ModelError
from pyomo_sem.inference.components import Components
from pyomo_sem.inference.results import COMPONENTS, COMPONENTS_TRIED, Results
from pyomo_sem.report.grid import Table, three_decimals

_WHOLE = "all"
_COLUMNS = ["share", "mean", "sd", "skewness", "kurtosis"]
_READING = (
    "The components only describe a shape, and need not be kinds of cases. Means, variances and "
    "std elsewhere are those of the whole mixture. The kurtosis is 0 for a normal variable."
)


def has_mixture(results: Results) -> bool:
    return results.measures.get(COMPONENTS, 1) > 1


def mixture_line(results: Results) -> str:
    count, tried = results.measures[COMPONENTS], results.measures.get(COMPONENTS_TRIED, 1)
    line = f"{count:.0f} normal component" + "s" * (count > 1)
    return line + f", chosen by BIC from 1 to {tried:.0f}" * (tried > 1)


def components_of(results: Results) -> list[Components]:
    """For each group."""
    if (components := results.presentation.components) is None:
        raise ModelError(
            "This fit has no mixture. Fit with estimator='ml' and ml_options={'mixture': 'auto'}."
        )
    try:
        return components()
    except np.linalg.LinAlgError:
        raise ModelError(
            "The latents have no density: a variance is 0, or a correlation is 1 or beyond. "
            "Follow fit.warnings first."
        ) from None


def _rows(found: Components) -> Iterator[tuple[tuple[Any, str], dict[str, float]]]:
    normal = np.zeros(len(found.latents))
    parts = zip(found.shares, found.means, found.covariances, strict=True)
    every: dict[Any, Any] = {_WHOLE: (1.0, *found.whole())}
    every |= {k: (*part, normal, normal) for k, part in enumerate(parts, start=1)}
    for component, (share, means, covariance, skewness, kurtosis) in every.items():
        sds = np.sqrt(covariance.diagonal())
        for j, name in enumerate(found.latents):
            own = zip(_COLUMNS, (share, means[j], sds[j], skewness[j], kurtosis[j]), strict=True)
            others = zip(found.latents, covariance[j] / sds[j] / sds, strict=True)
            yield (component, name), dict(own) | {f"r({q})": r for q, r in others if len(sds) > 1}


def mixture_frame(results: Results) -> pd.DataFrame:
    """By component and latent, and with groups by those first."""
    rows = {
        (group.name, *key): cells
        for group, found in zip(results.spec.groups, components_of(results), strict=True)
        for key, cells in _rows(found)
    }
    index = pd.MultiIndex.from_tuples([*rows], names=["group", "component", "latent"])
    frame = pd.DataFrame([*rows.values()], index)
    return frame if len(results.spec.groups) > 1 else frame.droplevel("group")


def mixture_table(results: Results) -> Table:
    rows: list[tuple[Any, ...]] = []
    every = components_of(results) if has_mixture(results) and results.converged else ()
    for group, found in zip(results.spec.groups, every, strict=False):
        rows += [(f"Group {group.name}",)] * bool(group.name)
        for (component, name), cells in _rows(found):
            share, mean, sd, *shape = (cells[column] for column in _COLUMNS)
            if component == _WHOLE:
                mean = 0.0 if abs(mean) < 1e-9 * sd else mean
                rows.append((name, "", mean, sd, *map(three_decimals, shape)))
            else:
                shown = three_decimals(share) if name == found.latents[0] else ""
                rows.append((f"component {component}: {name}", shown, mean, sd, "", ""))
    return Table("Mixture", _COLUMNS, rows, [_READING])
