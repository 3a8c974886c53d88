"""The nonparametric bootstrap over cases, or over clusters."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError, EmptyCategoryError, ModelError, listing
from pyomo_sem.estimators.base import Start
from pyomo_sem.fitting import first_sound_fit
from pyomo_sem.inference.results import Results, estimate_table
from pyomo_sem.inference.standardise import standardise
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options
from pyomo_sem.resampling.replicates import refit_options, run_replicates


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `Fit.bootstrap`. Its `table` has the standard errors and intervals.

    Attributes
    ----------
    params : Series
        The estimates of the original fit.
    estimates : DataFrame
        A row of estimates for each successful replicate, indexed by the replicate's number.
    failures : int
        The number of replicates left out because they did not converge or were not identified.
    warnings : list of str
        How many replicates failed, and why.
    """

    params: pd.Series
    # A row for each replicate that converged, indexed by its number.
    estimates: pd.DataFrame
    failures: int
    warnings: list[str]
    _standardised: pd.Series

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates with bootstrap standard errors and percentile intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        DataFrame
            The columns of `Fit.table`. ``se`` is the standard deviation of the replicates, and
            ``z`` and ``p`` are computed from it.
        """
        table = estimate_table(self.params, self.estimates.std(), self._standardised, level)
        if len(self.estimates) > 1:
            ends = self.estimates.quantile([(1 - level) / 2, (1 + level) / 2])
            table["ci_low"], table["ci_high"] = ends.to_numpy()
        return table

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.estimates)} good replicates, {self.failures} failed>"


def _drawn_cases(dataset: Dataset, rng: np.random.Generator) -> Indices:
    groups = (dataset.cases_in(g) for g in range(len(dataset.group_names)))
    return np.concatenate([rng.choice(cases, len(cases)) for cases in groups])


def _drawn_clusters(dataset: Dataset, rng: np.random.Generator) -> Indices:
    """The cases of whole clusters, each as often as its cluster was drawn."""
    assert dataset.cluster_of_case is not None
    strata, cases = dataset.stratum_of_cluster, np.flatnonzero(dataset.used)
    alike = (np.flatnonzero(strata == number) for number in range(strata.max() + 1))
    drawn = np.concatenate([rng.choice(clusters, len(clusters)) for clusters in alike])
    times = np.bincount(drawn, minlength=len(strata))
    return np.repeat(cases, times[dataset.cluster_of_case[cases]])


def _estimates(results: Results, as_standardised: bool) -> Array:
    params = results.params
    if as_standardised:
        shown = results.presentation
        params = standardise(shown.spec, params, shown.spread).reindex(params.index)
    return params.to_numpy()


def _replicate(
    spec: Spec,
    dataset: Dataset,
    attempts: list[Options],
    start: Start,
    as_standardised: bool,
    rng: np.random.Generator,
) -> Array | str:
    """The estimates, or why there are none."""
    rows = (_drawn_cases if dataset.cluster_of_case is None else _drawn_clusters)(dataset, rng)
    if len(np.unique(dataset.group_of_case[rows])) < len(spec.groups):
        return "no cluster of a group was drawn"
    resampled, begin = dataset.take(rows), replace(start, scores=start.scores[:, rows])
    try:
        results = first_sound_fit(spec, resampled, attempts, begin)
    except EmptyCategoryError:
        return "a rare category was not drawn, so merge it with its neighbour"
    except (DataError, ModelError):
        return "the resampled data could not be fitted"
    return _estimates(results, as_standardised) if results.is_sound else results.status


def bootstrap(
    results: Results,
    standardised: pd.Series,
    replicates: int,
    seed: int,
    jobs: int | str,
    as_standardised: bool = False,
) -> Bootstrap:
    """Cases or clusters are drawn within groups, and each replicate repeats the weight strategy."""
    results.refuse_if_edited("The bootstrap")
    if not results.is_sound:
        raise ModelError(
            "The bootstrap needs a converged fit of an identified model, and this one's status is "
            f"'{results.status}'. Follow fit.warnings first."
        )
    spec, params = results.spec, results.params
    start = Start(params.drop(list(spec.derived)).to_numpy(), results.scores.to_numpy().T)
    attempts = refit_options(results)
    replicate = partial(_replicate, spec, results.dataset, attempts, start, as_standardised)
    outcomes = run_replicates(replicate, replicates, seed, jobs, "Bootstrap")
    good = {k: values for k, values in enumerate(outcomes) if not isinstance(values, str)}
    reasons = Counter(reason for reason in outcomes if isinstance(reason, str))
    warnings = []
    if reasons:
        counted = listing(f"{reason}: {count}" for reason, count in reasons.most_common())
        warnings.append(
            f"{reasons.total()} of {replicates} bootstrap replicates failed and are left out "
            f"({counted}). If they are many, the intervals are too narrow: simplify the model."
        )
    table = np.array([*good.values()]).reshape(len(good), len(params))
    estimates = pd.DataFrame(table, [*good], params.index)
    original = standardised if as_standardised else params
    return Bootstrap(original.copy(), estimates, reasons.total(), warnings, standardised)
