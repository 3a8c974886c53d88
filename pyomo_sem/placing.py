"""Places the knots of a model's splines, once, before its first fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.choices import without_mixture
from pyomo_sem.estimators.registry import find_estimator
from pyomo_sem.estimators.starts.knots import (
    fitted_values,
    knots_among,
    start_scores,
    starts_in_its_units,
    too_few_values,
)
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import LATENT, Spec
from pyomo_sem.language.splines import straightened, with_knots
from pyomo_sem.options import Options

# Knots miss their variable if more than this share of the cases lies beyond one of the outer
# knots, or if fewer than this share of the knots lie among the cases.
_MOST_BEYOND, _LEAST_AMONG = 0.3, 0.5


def _latent_values(
    spec: Spec, dataset: Dataset, options: Options, latents: list[Expr]
) -> dict[Expr, Array]:
    """The start scores. Where those are not in the latent's units, those of a straight-line fit."""
    straight = straightened(spec)
    scores = start_scores(straight, dataset)[dataset.used]
    values = {latent: scores[latent.name].to_numpy() for latent in latents}
    if unscaled := [latent for latent in latents if not starts_in_its_units(spec, latent)]:
        # With normal latents, so that fits with any number of components get the same knots.
        plain = replace(without_mixture(options), starts=1)
        found = find_estimator(options).fit(straight, dataset, plain, None)
        if found.is_sound:
            values |= {latent: fitted_values(found, latent) for latent in unscaled}
    return values


def with_knots_placed(spec: Spec, dataset: Dataset, options: Options) -> Spec:
    """Among the cases of all groups, so that the groups' curves can be held equal."""
    variables = [spline.variable for spline in spec.splines if not spline.knots]
    if not variables:
        return spec
    latents = [variable for variable in variables if variable.kind == LATENT]
    values = {v: dataset.columns[v.name][dataset.used] for v in variables if v.kind != LATENT}
    values |= _latent_values(spec, dataset, options, latents) if latents else {}
    knots = [s.knots or knots_among(values[s.variable], s.count) for s in spec.splines]
    for spline, own in zip(spec.splines, knots, strict=True):
        if not own:
            raise too_few_values(spline.variable.name, values[spline.variable], spline.count)
    return with_knots(spec, knots)


@np.errstate(all="ignore")
def misplaced_knots(results: Results) -> Iterator[str]:
    """Warnings. The knots may be the user's, or the fit may have moved a latent away from them."""
    for spline in results.spec.splines if results.converged else ():
        values, knots = fitted_values(results, spline.variable), np.array(spline.knots)
        values = values[np.isfinite(values)]
        if not (better := knots_among(values, spline.count)):
            continue
        beyond = max(np.mean(values < knots[0]), np.mean(values > knots[-1]))
        among = np.mean((values.min() <= knots) & (knots <= values.max()))
        if beyond > _MOST_BEYOND or among < _LEAST_AMONG:
            yield (
                f"The knots of {spline.name} run from {knots[0]:g} to {knots[-1]:g}, but "
                f"{spline.variable.name} runs from {values.min():.3g} to {values.max():.3g}, so "
                "the curve cannot bend where the cases are. For knots among them, write "
                f"knots=c({', '.join(f'{knot:.12g}' for knot in better)})."
            )
