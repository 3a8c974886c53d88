"""From a parsed model and data to `Results`: the path that every fit takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.screening import check_range
from pyomo_sem.data.selecting import as_frame, column_names, group_names, select
from pyomo_sem.errors import DataError, did_you_mean, listing
from pyomo_sem.estimation.estimator import Estimator
from pyomo_sem.estimation.options import Options
from pyomo_sem.estimation.starts import Start
from pyomo_sem.formulation.formulate import formulate
from pyomo_sem.inference.least_squares import least_squares_results
from pyomo_sem.inference.prediction import predict_scores
from pyomo_sem.inference.results import Results
from pyomo_sem.language import Parsed, resolve
from pyomo_sem.language.spec import Spec
from pyomo_sem.ml.prediction import posterior_means
from pyomo_sem.ml.results import ml_results
from pyomo_sem.parallel import one_thread
from pyomo_sem.solving.engines import fastest_profile
from pyomo_sem.solving.profiles import IPOPT


@dataclass(frozen=True)
class DataOptions:
    """How the data meet the model."""

    group: str | None = None
    equal: Sequence[str] = ()
    missing: str = "available"
    na_values: Sequence[float | str] = ()
    ignore_case: bool = False
    # The files of the model and the data, which no output may replace.
    inputs: tuple[Path, ...] = ()


def resolve_on(parsed: Parsed, frame: pd.DataFrame, options: DataOptions) -> Spec:
    groups = group_names(frame, options.group, options.na_values)
    return resolve(parsed, column_names(frame), groups, options.equal, options.ignore_case)


def prepare(parsed: Parsed, data: object, options: DataOptions) -> tuple[Spec, Dataset]:
    frame = as_frame(data)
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


def score_new_cases(
    results: Results, data: object, options: DataOptions
) -> tuple[pd.DataFrame, list[str]]:
    """The scores and the warnings."""
    results.refuse_if_edited("predict")
    frame = as_frame(data.to_frame().T if isinstance(data, pd.Series) else data)
    if options.ignore_case:
        spelling = {_folded(name): name for name in results.spec.columns}
        present = set(column_names(frame))
        missing = {key: name for key, name in spelling.items() if name not in present}
        frame = frame.rename(columns=lambda name: missing.get(_folded(name), name))
    if absent := [name for name in results.spec.columns if name not in column_names(frame)]:
        raise DataError(
            f"The new data lack {listing(map(repr, absent))}."
            f"{did_you_mean(absent[0], set(column_names(frame)) - set(results.spec.columns))} "
            "To score cases without these values, add them as empty columns."
        )
    new = select(
        frame,
        results.spec.columns,
        group=options.group,
        missing=options.missing,
        na_values=options.na_values,
        for_fitting=False,
        known_groups=results.dataset.group_names if options.group else None,
        known_codes=results.dataset.group_codes,
    )
    predict = posterior_means if results.options.estimator == "ml" else predict_scores
    with one_thread():
        scores, warnings = predict(results, new)
    if not results.is_sound:
        warnings.insert(0, f"These scores come from a fit whose status is '{results.status}'.")
    return scores, [*check_range(new, results.dataset), *new.warnings, *warnings]


def _folded(name: object) -> str:
    return "".join(str(name).split()).casefold()
