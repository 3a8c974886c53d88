"""Warnings on counts that vary more, or less, than their family says."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.language.spec import PARAM

# A mean square beyond 1 by this many standard errors is no chance. Beyond this size, it makes the
# standard errors a sixth too small.
_SIGNIFICANT, _SUBSTANTIAL = 4, 1.44


def dispersions(statement: Statement) -> list[str]:
    responses = (r for system in statement.systems for r in system.responses)
    return [
        r.inputs[0].name for r in responses if not r.family.has_error and r.inputs[0].kind == PARAM
    ]


def zero_dispersions(statement: Statement, held: Collection[str]) -> Iterator[str]:
    if own := [name for name in held if name in dispersions(statement)]:
        yield (
            f"The dispersion {listing(own)} ended at zero: those counts vary no more than Poisson "
            "counts do, and the estimates are those of the Poisson model. If that holds for all "
            "counts, leave out the ml option counts."
        )


def overdispersed_counts(model: FittedModel, residuals: pd.DataFrame) -> Iterator[str]:
    """Scores take up part of the residuals, so with latents it errs towards silence."""
    for family, *_ in model.statement.systems[0].responses:
        pearson = residuals[family.outcome.label].to_numpy()
        if family.has_variance or not len(cases := np.flatnonzero(np.isfinite(pearson))):
            continue
        pearson, counts = pearson[cases], model.dataset.columns[family.outcome.column][cases]
        ratio = np.average(pearson**2, weights=model.dataset.weights_of(cases))
        # The residual gives the mean back, and its square has the variance 2 + 1 / mean.
        means = (np.sqrt(pearson**2 + 4 * counts) - pearson) ** 2 / 4
        if ratio > max(
            _SUBSTANTIAL, 1 + _SIGNIFICANT * np.sqrt((2 + 1 / means).sum()) / len(cases)
        ):
            yield (
                f"The count '{family.outcome.column}' varies {ratio:,.1f} times as much as a "
                "Poisson count would, so the standard errors are too small. Use the ml option "
                "counts='negative binomial', or se='robust'."
            )
