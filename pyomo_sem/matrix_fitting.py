"""From a parsed model and `Moments` to a `Spec` and a `Dataset`, refusing what needs cases."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_sem.data.dataset import Dataset, needs_cases
from pyomo_sem.data.moments import Moments
from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.summaries import select_moments
from pyomo_sem.errors import InputWarning, ModelError, warn
from pyomo_sem.estimators.registry import find_estimator
from pyomo_sem.fitting import resolve_on
from pyomo_sem.language import Parsed
from pyomo_sem.language.covariance_structure import beyond_moments, covariance_structure
from pyomo_sem.language.fit_size import check_fit_size
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options

_OF_CASES = ("ordered", "cluster", "sampling_weights", "na_values")
# No variable has this name.
_GROUP = "(group)"


def resolve_on_moments(parsed: Parsed, groups: Mapping[str, Moments], reading: DataOptions) -> Spec:
    for name in (name for name in _OF_CASES if getattr(reading, name)):
        raise needs_cases(f"{name}= (--{name.replace('_', '-')})")
    if len(groups) == 1 and (reading.group is not None or reading.equal):
        raise ModelError(
            "One matrix has no groups. For several, give fit a dict of Moments by the groups' "
            "names, in Python."
        )
    first = next(iter(groups.values()))
    names = first.covariance.columns
    frame = pd.DataFrame(np.zeros((len(groups), len(names))), columns=names)
    if len(groups) > 1:
        frame[_GROUP], reading = list(groups), replace(reading, group=_GROUP)
    spec = resolve_on(parsed, frame, reading)
    if part := beyond_moments(spec):
        raise needs_cases(part)
    return covariance_structure(spec) if first.means is None else spec


def prepare_moments(
    parsed: Parsed, groups: Mapping[str, Moments], reading: DataOptions, options: Options
) -> tuple[Spec, Dataset]:
    if not find_estimator(options).takes_moments:
        remedy = "Use estimator='ml' (--estimator ml)."
        raise needs_cases(f"The estimator {options.estimator}", remedy)
    for name, value in options.ml_options.items():
        if name in ("se", "mixture") and value != "observed":
            raise needs_cases(f"The ml option {name}={value}")
    spec = resolve_on_moments(parsed, groups, reading)
    warn(check_fit_size(spec), InputWarning)
    return spec, select_moments(groups, spec.columns)
