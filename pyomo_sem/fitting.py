"""From a parsed model and data to `Results`: the path that every fit takes."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from pyomo_sem.data.constants import constant_values, with_gaps_filled
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.selecting import column_names, group_names, select
from pyomo_sem.errors import InputWarning, explaining_memory, warn
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.registry import find_estimator
from pyomo_sem.inference.results import Results
from pyomo_sem.language import Parsed, resolve
from pyomo_sem.language.constant_columns import may_be_constant
from pyomo_sem.language.fit_size import check_fit_size, check_groups
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread
from pyomo_sem.solving.registry import fastest_profile, is_default_solver


def resolve_on(parsed: Parsed, frame: pd.DataFrame, options: DataOptions) -> Spec:
    groups = group_names(frame, options.group, options.na_values)
    check_groups(parsed, len(groups), options.group)
    return resolve(parsed, column_names(frame), groups, options.equal, options.ignore_case)


def prepare(parsed: Parsed, frame: pd.DataFrame, options: DataOptions) -> tuple[Spec, Dataset]:
    spec = resolve_on(parsed, frame, options)
    slowness, known = check_fit_size(spec), may_be_constant(spec)
    dataset = select(
        frame,
        spec.columns,
        group=options.group,
        missing=options.missing,
        na_values=options.na_values,
        may_be_constant=known,
        cluster=options.cluster,
        sampling_weights=options.sampling_weights,
    )
    warn(slowness, InputWarning)
    constants = constant_values(dataset, known)
    return replace(spec, constants=(*constants.items(),)), with_gaps_filled(dataset, constants)


def run_fit(spec: Spec, dataset: Dataset, options: Options, start: Start | None = None) -> Results:
    with one_thread(), explaining_memory():
        return find_estimator(options).fit(spec, dataset, options, start)


def fastest_first(options: Options) -> list[Options]:
    """The options to try in turn for one of many fits. schur gives IPOPT's optimum sooner."""
    if find_estimator(options).build is None or not is_default_solver(options.profile):
        return [options]
    return [replace(options, profile=fastest_profile()), options]


def first_sound_fit(
    spec: Spec, dataset: Dataset, attempts: Sequence[Options], start: Start | None = None
) -> Results:
    """Or the last fit, if none is sound."""
    for options in attempts:
        if (results := run_fit(spec, dataset, options, start)).is_sound:
            break
    return results
