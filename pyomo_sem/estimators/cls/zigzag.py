"""When least squares bends a spline of a latent to the noise.

A steep curve meets any outcome after a small move of the case's score. A zigzag of the wave number
π / (distance of the knots) therefore gains more than it costs once that number times the scores'
error sd reaches 1, however many cases there are.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import Expr
from pyomo_sem.inference.sample import Sample
from pyomo_sem.language.spec import LATENT, Spec

# At this risk a chance zigzag is already enlarged by half.
_MOST_RISK = 0.55


@np.errstate(all="ignore")
def zigzag_risk(spec: Spec, sample: Sample, label: str, x: Expr, knots: Sequence[float]) -> float:
    """That product for a spline in the equation `label`, in the group in which it is largest."""
    if x.kind != LATENT:
        return 0.0
    informations = []
    for number, group in enumerate(spec.groups):
        others = [e for e in group.equations if e.label != label and x.name in e.latents]
        information = 0.0
        for equation in others:
            errors = sample.values(number, equation.residual)
            slopes = sample.values(number, derivative(equation.residual, x))
            present = np.isfinite(errors)
            information += np.sum(slopes[present] ** 2) / np.sum(errors[present] ** 2)
        informations.append(information)
    return float(np.pi / np.median(np.diff(knots)) / np.sqrt(np.min(informations)))


def zigzag_warnings(spec: Spec, sample: Sample) -> Iterator[str]:
    for spline in spec.splines:
        x = spline.variable
        if zigzag_risk(spec, sample, spline.label, x, spline.knots) > _MOST_RISK:
            yield (
                f"The indicators of {x.name} are too noisy for least squares to fit {spline.name}: "
                "the curve bends to the noise, and its slopes and tests can be far off at any n. "
                "Use the estimator ml or laplace, or fewer knots."
            )
