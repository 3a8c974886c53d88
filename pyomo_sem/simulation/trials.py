"""The work of a study on one sample: draw it, and fit it by each method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.levels import AbsentLevelError
from pyomo_sem.data.selecting import select
from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.fitting import fastest_first, first_sound_fit
from pyomo_sem.language import Spec
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread
from pyomo_sem.simulation.population import Population
from pyomo_sem.simulation.sampling import draw


@dataclass(frozen=True)
class Trial:
    """One method on one sample. A failed one has no estimates."""

    n: int
    method: str
    sample: int
    status: str
    warnings: Sequence[str] = ()
    # In the order of `Plan.report`; None where the method has no such figure.
    estimates: Sequence[float | None] = ()
    errors: Sequence[float | None] = ()

    @property
    def key(self) -> tuple[int, str, int]:
        return self.n, self.method, self.sample


@dataclass(frozen=True, eq=False)
class Plan:
    population: Population
    # The model that is fitted, which need not be the one that the data come from.
    spec: Spec
    methods: Mapping[str, Options]
    report: tuple[str, ...]
    seed: int
    standard_errors: bool
    # Whether the user left the choice of solver to us.
    fastest_first: bool


def _reported(plan: Plan, values: Mapping[str, float]) -> list[float | None]:
    found = (float(values.get(name, np.nan)) for name in plan.report)
    return [value if np.isfinite(value) else None for value in found]


def _trial(plan: Plan, dataset: Dataset, method: str, sample: int) -> Trial:
    options = plan.methods[method]
    try:
        attempts = fastest_first(options) if plan.fastest_first else [options]
        results = first_sound_fit(plan.spec, dataset, attempts)
    except (DataError, ModelError) as error:
        # What is wrong with the model or an option shows at once; later it is the sample's doing.
        if sample == 0 and isinstance(error, ModelError):
            raise ModelError(f"Under {method}: {error}") from None
        return Trial(dataset.n, method, sample, str(error))
    trial = Trial(dataset.n, method, sample, results.status, list(results.warnings))
    if not results.is_sound:
        return trial
    errors = dict(results.infer().standard_errors) if plan.standard_errors else {}
    estimates = _reported(plan, dict(results.params))
    return replace(trial, estimates=estimates, errors=_reported(plan, errors))


def run_sample(plan: Plan, task: tuple[int, int, Sequence[str]]) -> list[Trial]:
    """`task` is the sample's size and number, and the methods to fit it by."""
    n, sample, methods = task
    with one_thread():
        frame = draw(plan.population, n, plan.seed, sample, scores=False)
        try:
            dataset = select(frame, plan.spec.columns, categories=plan.spec.categories)
        except AbsentLevelError as error:
            return [Trial(n, method, sample, str(error)) for method in methods]
        return [_trial(plan, dataset, method, sample) for method in methods]
