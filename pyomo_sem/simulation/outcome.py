"""`Study`: the fits of a Monte Carlo study, and their summary."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.errors import listing
from pyomo_sem.simulation.published import CELL, beside
from pyomo_sem.simulation.trials import Plan, Trial

_REACH_95 = NormalDist().inv_cdf(0.975)


def _cell_summary(rows: pd.DataFrame, true: float, failures: int) -> dict[str, Any]:
    rows = rows[rows["estimate"].notna()]
    errors = rows["estimate"] - true
    with_se = rows["se"].notna()
    return {
        "true": true,
        "mean": rows["estimate"].mean(),
        "bias": errors.mean(),
        "sd": rows["estimate"].std(),
        "rmse": np.sqrt((errors**2).mean()),
        "samples": len(rows),
        "failures": failures,
        "se": rows["se"].mean(),
        "coverage": (errors.abs() <= _REACH_95 * rows["se"])[with_se & errors.notna()].mean(),
        "no_se": int((~with_se).sum()),
    }


class Study:
    """The result of `study`. Its `table` summarises the estimates.

    A fit that did not converge or is not identified counts as failed, and gives no estimates.

    Attributes
    ----------
    estimates : DataFrame
        A row for each estimate: ``n``, ``method``, ``sample``, ``parameter``, ``estimate``, ``se``
        and ``true``.
    fits : DataFrame
        A row for each fit: ``n``, ``method``, ``sample``, ``failed``, ``status`` and ``warnings``.
    warnings : list of str
        What needs your attention. Each was also raised as a `SemWarning`.
    """

    def __init__(
        self, plan: Plan, trials: Sequence[Trial], warnings: Sequence[str], published: pd.DataFrame
    ) -> None:
        self._published = published
        self._truth: Mapping[str, float] = {
            name: plan.population.truth.get(name, np.nan) for name in plan.report
        }
        self._standard_errors = plan.standard_errors
        self.fits = pd.DataFrame(
            [(*t.key, not t.estimates, t.status, "\n".join(t.warnings)) for t in trials],
            columns=["n", "method", "sample", "failed", "status", "warnings"],
        )
        rows = [
            (*trial.key, name, estimate, se, self._truth[name])
            for trial in trials
            if trial.estimates
            for name, estimate, se in zip(plan.report, trial.estimates, trial.errors, strict=True)
        ]
        numbers = ["estimate", "se", "true"]
        self.estimates = pd.DataFrame(
            rows, columns=["n", "method", "sample", "parameter", *numbers]
        ).astype(dict.fromkeys(numbers, float))
        self.warnings = [*warnings, *self._failure_warnings()]

    @property
    def failures(self) -> pd.DataFrame:
        """The fits that are left out of `estimates`, with their status."""
        return self.fits[self.fits["failed"]].drop(columns="failed").reset_index(drop=True)

    def _failure_warnings(self) -> list[str]:
        failures = self.failures
        if failures.empty:
            return []
        counts = failures.groupby(["method", "n"], sort=False).size().reset_index().to_numpy()
        cells = listing(f"{count} under {method} at n={n}" for method, n, count in counts)
        return [
            f"{len(failures)} of {len(self.fits)} fits failed and are left out ({cells}), so the "
            "figures describe the easier samples. The commonest status is "
            f"'{failures['status'].mode()[0]}'; the study's failures list each."
        ]

    def table(self) -> pd.DataFrame:
        """Summarise the estimates, with a row for each sample size, method and parameter.

        Returns
        -------
        DataFrame
            The columns are ``true``, ``mean``, ``bias``, ``sd``, ``rmse``, and the numbers of
            ``samples`` used and of ``failures``. With standard errors there are also their mean
            ``se``, the ``coverage`` of the 95% interval, and ``no_se``, the samples without one.
        """
        cells = dict(iter(self.estimates.groupby(CELL)))
        rows = {
            (*group, name): _cell_summary(
                cells.get((*group, name), self.estimates[:0]), true, int(fits["failed"].sum())
            )
            for group, fits in self.fits.groupby(CELL[:2], sort=False)
            for name, true in self._truth.items()
        }
        table = pd.DataFrame([*rows.values()], pd.MultiIndex.from_tuples([*rows], names=CELL))
        return table if self._standard_errors else table.drop(columns=["se", "coverage", "no_se"])

    def comparison(self) -> pd.DataFrame:
        """Put the design's published figures beside `table`.

        Returns
        -------
        DataFrame
            The further columns are ``published_bias``, ``published_sd``, ``published_rmse``,
            ``z`` (the difference of the biases over its standard error) and ``rmse_ratio``. They
            are NaN where the design has no figure.
        """
        return beside(self.table(), self._published)

    def __repr__(self) -> str:
        return f"<Study: {len(self.fits)} fits, of which {len(self.failures)} failed>"
