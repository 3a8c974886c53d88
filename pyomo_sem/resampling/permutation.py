"""The paper's comparison with null data, in which each column is shuffled by itself."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.cls.estimator import least_objective, with_given_weights
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options
from pyomo_sem.resampling.replicates import refit_options, run_replicates

# An objective within this share of the observed one differs by rounding, and counts as a tie.
_TIE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest:
    """The result of `Fit.permutation_test`.

    Attributes
    ----------
    p_value : float
        Small if the model fits the data better than it fits unrelated columns.
    observed : float
        The least-squares objective on the real data.
    null : Series
        The objective on each shuffled data set, or NaN if that fit failed.
    failures : int
        The number of failed fits. Each counts as fitting as well as the real data, which raises p.
    warnings : list of str
        How many fits did not converge.
    """

    p_value: float
    # The least objective on the data, and on each set of null data (NaN if it failed).
    observed: float
    null: pd.Series
    failures: int
    warnings: list[str]

    def __repr__(self) -> str:
        return f"<PermutationTest: p = {self.p_value:.4g} from {len(self.null)} replicates>"


def _replicate(
    spec: Spec, dataset: Dataset, attempts: list[Options], rng: np.random.Generator
) -> tuple[float, bool]:
    columns = {name: values.copy() for name, values in dataset.columns.items()}
    # The dummies of one column move together, so that each case keeps a single level.
    together = defaultdict(list)
    for name, source in spec.sources.items():
        together[source].append(columns[name])
    for block in together.values():
        for group in range(len(spec.groups)):
            cells = np.flatnonzero((dataset.group_of_case == group) & ~np.isnan(block[0]))
            shuffled = rng.permutation(cells)
            for values in block:
                values[cells] = values[shuffled]
    return least_objective(spec, replace(dataset, columns=columns), attempts)


def permutation_test(
    results: Results, replicates: int, seed: int, jobs: int | str
) -> PermutationTest:
    """Weights estimated from the data would favour the data, so W_1 stands in for them."""
    results.refuse_if_edited("The permutation test")
    if design := results.dataset.design:
        raise ModelError(
            f"The permutation test takes the cases to be exchangeable, which with {design} they "
            "are not. Judge the fit by the scaled chi-square test of the estimator ml."
        )
    if results.spec.outcomes:
        raise ModelError(
            "The permutation test refits by least squares, which takes no ordinal, count or "
            "censored outcomes. Use fit.lr_test() against a model without the paths."
        )
    attempts = refit_options(replace(results, options=with_given_weights(results.options)))
    observed, _ = least_objective(results.spec, results.dataset, attempts)
    if np.isnan(observed):
        raise ModelError(
            "The permutation test compares least-squares fits under W1, and that fit fails on "
            "these data. Fit with weights='W1' to see why."
        )
    replicate = partial(_replicate, results.spec, results.dataset, attempts)
    outcomes = run_replicates(replicate, replicates, seed, jobs, "Permutations")
    null = pd.Series([objective for objective, _ in outcomes], name="objective")
    failures, unfinished = int(null.isna().sum()), sum(not done for _, done in outcomes)
    warnings = []
    if unfinished:
        warnings.append(
            f"{unfinished} of {replicates} fits to null data did not converge. {failures} of them "
            "gave no objective and count against the model; the rest count with their last "
            "iterate. See how far test.null lies from test.observed before you rely on p."
        )
    as_good = int((~(null > observed * (1 + _TIE))).sum())
    return PermutationTest((1 + as_good) / (1 + replicates), observed, null, failures, warnings)
