"""From a parsed model and data to `Results`: the path that every fit takes."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.selecting import column_names, group_names, select
from pyomo_sem.estimation.estimator import Estimator
from pyomo_sem.estimation.options import Options
from pyomo_sem.estimation.starts import Start
from pyomo_sem.formulation.formulate import formulate
from pyomo_sem.inference.least_squares import least_squares_results
from pyomo_sem.inference.results import Results
from pyomo_sem.language import Parsed, resolve
from pyomo_sem.language.spec import Spec
from pyomo_sem.ml.results import ml_results
from pyomo_sem.parallel import one_thread
from pyomo_sem.solving.engines import fastest_profile
from pyomo_sem.solving.profiles import IPOPT


def resolve_on(parsed: Parsed, frame: pd.DataFrame, options: DataOptions) -> Spec:
    groups = group_names(frame, options.group, options.na_values)
    return resolve(parsed, column_names(frame), groups, options.equal, options.ignore_case)


def prepare(parsed: Parsed, frame: pd.DataFrame, options: DataOptions) -> tuple[Spec, Dataset]:
    spec = resolve_on(parsed, frame, options)
    dataset = select(
        frame,
        spec.columns,
        group=options.group,
        missing=options.missing,
        na_values=options.na_values,
    )
    return spec, dataset


def run_fit(spec: Spec, dataset: Dataset, options: Options, start: Start | None = None) -> Results:
    with one_thread():
        if options.estimator == "ml":
            return ml_results(spec, dataset, options, start)
        return least_squares_results(Estimator(spec, dataset, options, start).solve())


def fastest_first(spec: Spec, dataset: Dataset, options: Options) -> list[Options]:
    """The options to try in turn for one of many fits. schur gives IPOPT's optimum sooner."""
    if options.profile.solver != IPOPT or options.estimator == "ml":
        return [options]
    fastest = fastest_profile(formulate(spec, dataset).program)
    return [options] if fastest.solver == IPOPT else [replace(options, profile=fastest), options]


def first_sound_fit(
    spec: Spec, dataset: Dataset, attempts: Sequence[Options], start: Start | None = None
) -> Results:
    """Or the last fit, if none is sound."""
    for options in attempts:
        if (results := run_fit(spec, dataset, options, start)).is_sound:
            break
    return results
