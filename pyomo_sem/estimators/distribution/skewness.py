"""The warning that skewed latents bias a nonlinear model, whichever estimator fitted it."""

import numpy as np

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.system import outcomes_of
from pyomo_sem.inference.results import Results
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.spec import LATENT, Spec, latent

# A skewness beyond both this many standard errors and this size is neither chance nor harmless.
_SIGNIFICANT, _SUBSTANTIAL = 4, 0.5


def behind_curves(spec: Spec) -> list[Expr]:
    """The exogenous latents that are in a nonlinear term, or that lead to a latent in one."""
    equations = spec.groups[0].equations
    curved = [
        q
        for e in equations
        for q, slope in gradient(e.right, symbols(e.right, kind=LATENT)).items()
        if symbols(slope, kind=LATENT)
    ]
    upstream = reach(
        curved, [(e.left, q) for e in equations for q in symbols(e.right, kind=LATENT)]
    )
    explained = symbols(*(e.left for e in equations))
    return [q for q in map(latent, spec.latents) if q in upstream and q not in explained]


def _skewness(results: Results, name: str) -> tuple[float, float]:
    """Within the groups, and its standard error for a normal latent.

    Posterior means are skewed wherever one end is measured better than the other, as by easy
    items. Their sds make up for that.
    """
    dataset, scores = results.dataset, results.scores[name].to_numpy()
    sds = np.zeros(dataset.n) if results.score_sds is None else results.score_sds[name].to_numpy()
    cubes, weights = [], []
    for group in range(len(dataset.group_names)):
        cases = np.flatnonzero((dataset.group_of_case == group) & np.isfinite(scores + sds))
        own, variances = dataset.weights_of(cases), sds[cases] ** 2
        centred = scores[cases] - own @ scores[cases] / own.sum()
        variance = own @ (centred**2 + variances) / own.sum()
        cubes.append(centred * (centred**2 + 3 * variances) / variance**1.5)
        weights.append(own)
    shares = np.concatenate(weights) / np.concatenate(weights).sum()
    return float(shares @ np.concatenate(cubes)), float(np.sqrt(6 * shares @ shares))


def _suits_ml(spec: Spec) -> bool:
    try:
        outcomes_of(spec.groups[0].equations)
    except ModelError:
        return False
    return not (spec.penalties or any(c.per_case or c.penalty for c in spec.all_constraints))


@np.errstate(all="ignore")
def skewed_latents(results: Results) -> list[str]:
    """Not for a model that ml refuses, nor where the user has said what the latents are."""
    spec = results.spec
    if not results.is_sound or "mixture" in results.options.ml_options:
        return []
    found = {q.name: _skewness(results, q.name) for q in behind_curves(spec)}
    skewed = [
        f"{name} (skewness {value:.1f})"
        for name, (value, error) in found.items()
        if abs(value) > max(_SUBSTANTIAL, _SIGNIFICANT * error)
    ]
    if not skewed or not _suits_ml(spec):
        return []
    return [
        f"The scores of {listing(skewed)} are skewed. That biases a nonlinear model, and the more "
        "so the noisier its indicators are. Compare this fit with one by the estimator ml with "
        "ml_options={'mixture': 'auto'} (--ml-option mixture=auto)."
    ]
