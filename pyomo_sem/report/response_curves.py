"""An ordinal outcome's category probabilities, or the mean of a count or a censored one, beside
what was observed."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array, evaluate
from pyomo_sem.arguments import choose
from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import LATENT, PARAM, column, variables_in
from pyomo_sem.language.structure import chosen_groups
from pyomo_sem.report import drawing as d
from pyomo_sem.report.outcomes import families_of, inputs_of

_MOST_SLICES, _FEWEST_IN_A_SLICE, _GRID = 10, 30, 201


def _posterior(results: Results, group: int, along: Expr) -> tuple[Array, Array]:
    """Each case's mean of `along`, and about its sd."""
    sample, own = results.sample, results.dataset.group_of_case == group
    variance = np.zeros(own.sum())
    for latent, slope in gradient(along, symbols(along, kind=LATENT)).items():
        assert results.score_sds is not None
        sds = results.score_sds[latent.name].to_numpy()[own]
        variance += (sample.values(group, slope) * sds) ** 2
    return sample.values(group, along), np.sqrt(variance)


def _slices(means: Array, sds: Array) -> tuple[Array, Array]:
    """Each slice's middle, and how much of each case lies in it.

    Slices of the scores themselves would show too steep a curve, since a case's answer has moved
    its score. So each case is spread over the slices by its posterior.
    """
    if not sds.any() and len(distinct := np.unique(means)) <= _MOST_SLICES:
        return distinct, (distinct[:, None] == means).astype(float)
    count = int(np.clip(len(means) // _FEWEST_IN_A_SLICE, 2, _MOST_SLICES))
    sds = np.maximum(sds, 1e-9 * np.ptp(means))
    spread = means + sds * np.random.default_rng(0).standard_normal(len(means))
    ends = np.unique(np.quantile(spread, np.linspace(0, 1, count + 1)[1:-1]))
    z = (np.array([-np.inf, *ends, np.inf])[:, None] - means) / sds
    shares, tails = np.diff(ndtr(z), axis=0), np.diff(np.exp(-(z**2) / 2), axis=0)
    sums = shares @ means - tails @ sds / np.sqrt(2 * np.pi)
    return sums / shares.sum(axis=1), shares


def draw_response(ax: Axes, results: Results, outcome: object = None, group: object = None) -> None:
    spec, families = results.spec, families_of(results)
    if not families:
        raise ModelError(
            "This fit has no ordinal, count or censored outcome. Draw its equations with "
            "plots.relation."
        )
    columns = [own.column for own in spec.outcomes]
    chosen = spec.outcomes[0 if outcome is None else choose("outcome", outcome, columns)]
    number, family = chosen_groups(spec, group)[0], families[chosen.label]
    right = spec.groups[number].equations[spec.labels.index(chosen.label)].right
    causes = variables_in(right)
    along = causes[0] if len(causes) == 1 else right
    means, sds = _posterior(results, number, along)
    values = results.sample.values(number, column(chosen.column))
    if not (used := np.isfinite(means + values)).any() or not causes:
        raise DataError(
            f"No case has both '{chosen.column}' and something that explains it, so there is "
            "nothing to draw. Choose another outcome or group."
        )
    middles, shares = _slices(means[used], sds[used])
    shares *= results.dataset.weights_of(results.dataset.cases_in(number))[used]
    ends = np.quantile([means[used] - sds[used], means[used] + sds[used]], [0.002, 0.998])
    grid = predictor = np.linspace(min(ends[0], middles[0]), max(ends[1], middles[-1]), _GRID)
    if along is not right:
        known = {p: results.params[p.name] for p in symbols(right, kind=PARAM)}
        predictor = evaluate(right, {**known, along: grid})
    curves, entries = family.curves(predictor, inputs_of(results, family, number)), []
    for k, (name, observed) in enumerate(
        zip(curves, family.observed_curves(values[used]), strict=True)
    ):
        shade = d.colour(k)
        entries.append((ax.plot(grid, curves[name], color=shade, lw=1.6, gid="curve")[0], name))
        ax.plot(
            middles, shares @ observed / shares.sum(axis=1), "o", color=shade, ms=4, gid="observed"
        )
    is_ordinal = bool(chosen.scale.values)
    name = along.name or "linear predictor"
    d.set_labels(ax, name, "probability" if is_ordinal else chosen.column)
    d.fit_title(ax, results, [number], f"{d.clipped(chosen.column)} against {d.clipped(name)}")
    dots = d.dot(d.GREY), "observed shares" if is_ordinal else "observed means"
    d.legend(ax, [*entries, dots], columns=2 if max(map(len, curves)) > 12 else 3)
