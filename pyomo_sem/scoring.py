"""The scores of new cases, under any estimator."""

from collections.abc import Sequence

import pandas as pd

from pyomo_sem.data.constants import with_gaps_filled
from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.screening import check_range
from pyomo_sem.data.selecting import as_frame, select
from pyomo_sem.data.sheet import column_names
from pyomo_sem.errors import DataError, ModelError, did_you_mean, explaining_memory, listing
from pyomo_sem.estimators.registry import find_estimator
from pyomo_sem.inference.results import Results
from pyomo_sem.language.names import loose_spellings
from pyomo_sem.parallel import one_thread


def _spelt_as_fitted(frame: pd.DataFrame, fitted: Sequence[str]) -> pd.DataFrame:
    present = column_names(frame)
    lacking = {key: name for name in fitted if name not in present for key in loose_spellings(name)}

    def renamed(name: str) -> str:
        keys = set() if name in fitted else loose_spellings(name) & lacking.keys()
        return lacking[min(keys)] if keys else name

    return frame.set_axis([*map(renamed, present)], axis=1)


def score_new_cases(
    results: Results, data: object, options: DataOptions
) -> tuple[pd.DataFrame, list[str]]:
    """The scores and the warnings."""
    results.refuse_if_edited("predict")
    if not results.spec.has_means:
        raise ModelError(
            "predict needs the variables' means, and these Moments have none. Give them with "
            "means=, and fit again."
        )
    frame = as_frame(data.to_frame().T if isinstance(data, pd.Series) else data, for_fitting=False)
    needed = list(dict.fromkeys(results.spec.sources.values()))
    if options.ignore_case:
        frame = _spelt_as_fitted(frame, needed)
    if absent := [name for name in needed if name not in column_names(frame)]:
        raise DataError(
            f"The new data lack {listing(map(repr, absent))}."
            f"{did_you_mean(absent[0], set(column_names(frame)) - set(needed))} "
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
        categories=results.spec.categories,
        ordinal_scales=results.spec.ordinal_scales,
    )
    new = with_gaps_filled(new, dict(results.spec.constants))
    try:
        with one_thread(), explaining_memory():
            scores, warnings = find_estimator(results.options).predict(results, new)
    except (DataError, ModelError):
        if results.converged:
            raise
        raise ModelError(
            f"This fit cannot score cases, because it did not converge ({results.status}). "
            "Follow its warnings, and fit again."
        ) from None
    if not results.is_sound:
        warnings.insert(0, f"These scores come from a fit whose status is '{results.status}'.")
    strays = [] if results.dataset.summaries else check_range(new, results.dataset)
    return scores, [*strays, *new.warnings, *warnings]
