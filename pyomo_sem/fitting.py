"""From a parsed model and data to `Results`: the path that every fit takes."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from pyomo_sem.data.constants import constant_values, with_gaps_filled
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.ordinal import is_binary
from pyomo_sem.data.selecting import find_categories, find_ordinal_scales, group_names, select
from pyomo_sem.data.sheet import column_names
from pyomo_sem.errors import InputWarning, explaining_memory, listing, warn
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.skewness import skewed_latents
from pyomo_sem.estimators.registry import find_estimator, refuse_other_outcomes
from pyomo_sem.inference.results import Results
from pyomo_sem.language import Parsed, resolve
from pyomo_sem.language.constant_columns import may_be_constant
from pyomo_sem.language.dummies import pure_predictors
from pyomo_sem.language.fit_size import check_fit_size, check_groups
from pyomo_sem.language.outcomes import ordinal_columns
from pyomo_sem.language.printing import format_name
from pyomo_sem.language.spec import COLUMN, Spec
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread
from pyomo_sem.placing import misplaced_knots, with_knots_placed
from pyomo_sem.solving.registry import fastest_profile, is_default_solver


def resolve_on(
    parsed: Parsed, frame: pd.DataFrame, options: DataOptions, used: Dataset | None = None
) -> Spec:
    """An ordinal column has the categories of the `used` cases, or else of all."""
    groups = group_names(frame, options.group, options.na_values)
    check_groups(parsed, len(groups), options.group)
    columns = column_names(frame)
    ordinal = ordinal_columns(parsed, columns, options.ordered, options.ignore_case)
    scales = find_ordinal_scales(frame, ordinal, options.na_values)
    if used is not None:
        scales = {n: own.among(set(used.columns[n][used.used])) for n, own in scales.items()}
    pure = pure_predictors(parsed, columns, options.ignore_case).values()
    predictors = [name for name in pure if name not in ordinal]
    return resolve(
        parsed,
        columns,
        groups,
        options.equal,
        options.ignore_case,
        std_lv=options.std_lv,
        orthogonal=options.orthogonal,
        categories=find_categories(frame, predictors, options.na_values),
        ordered=options.ordered,
        ordinal_scales=scales.items(),
    )


def _undeclared_binary_indicators(spec: Spec, dataset: Dataset) -> list[str]:
    declared = {outcome.column for outcome in spec.outcomes}
    indicators = (e.left for e in spec.groups[0].equations if e.latents and e.left.kind == COLUMN)
    binary = [
        s.name for s in indicators if s.name not in declared and is_binary(dataset.columns[s.name])
    ]
    if not binary:
        return []
    line = listing(map(format_name, binary))
    return [
        f"Indicators with only two values ({listing(binary)}) are fitted as continuous, which "
        f"distorts loadings and curves. Add the line 'ordered: {line}', and use estimator='ml'."
    ]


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
        categories=spec.categories,
        ordinal_scales=spec.ordinal_scales,
        cluster=options.cluster,
        sampling_weights=options.sampling_weights,
    )
    if spec.ordinal_scales and not dataset.used.all():
        spec = resolve_on(parsed, frame, options, dataset)
    doubts = _undeclared_binary_indicators(spec, dataset)
    dataset = replace(dataset, warnings=(*dataset.warnings, *doubts))
    warn(slowness, InputWarning)
    constants = constant_values(dataset, known)
    return replace(spec, constants=(*constants.items(),)), with_gaps_filled(dataset, constants)


def run_fit(spec: Spec, dataset: Dataset, options: Options, start: Start | None = None) -> Results:
    refuse_other_outcomes(spec, options)
    with one_thread(), explaining_memory():
        spec = with_knots_placed(spec, dataset, options)
        results = find_estimator(options).fit(spec, dataset, options, start)
    if start is None and (doubts := [*misplaced_knots(results), *skewed_latents(results)]):
        return replace(results, warnings=(*results.warnings, *doubts))
    return results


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
