"""Equations that drown out others, by their units or by weights that take no heed of the data."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from statistics import median_low

import numpy as np

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import DataError
from pyomo_sem.estimators.cls.weights.given import term_variances
from pyomo_sem.estimators.starts.scores import is_indicator, is_marker
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.language.spec import COLUMN, LATENT
from pyomo_sem.numerics.program import DATA, LOCAL, State, local, symbols_of
from pyomo_sem.solving.adapters import schur

# Imbalances: one that makes a narrow valley, and one past which its floor is rounding noise.
UNBALANCED, _BEYOND_PRECISION = 1e4, 1e13
# Equations that count this many times as much as all others of a latent decide its scores.
_OUTWEIGHS = 10
_REMEDY = "Bring the columns to like units (z-scores will do), or give your own weights"


def imbalance(formulation: Formulation, state: State) -> tuple[float, str]:
    """How far one indicator outweighs the others of its latent in F_w, at worst, and which.

    It is measured against the one that sets the scale, or the next heaviest if that is lighter.
    """
    shares = formulation.weights(state) * term_variances(formulation, state)
    worst = (1.0, "")
    for group in range(len(formulation.spec.groups)):
        for latent in map(local, range(len(formulation.spec.latents))):
            own = [
                (float(share), r.name, is_marker(r.exact, latent))
                for share, r in zip(shares, formulation.residuals, strict=True)
                if r.group == group
                and latent in symbols_of(r.exact, LOCAL)
                and symbols_of(r.exact, DATA)
            ]
            if len(own) > 1:
                own.sort(reverse=True)
                marker = max(
                    (share for share, _, is_its_marker in own if is_its_marker), default=np.inf
                )
                worst = max(worst, (own[0][0] / min(own[1][0], marker), own[0][1]))
    return worst


def variance_ratios(formulation: Formulation, state: State) -> Array:
    """For each column's equation, how much more its latents' typical other indicator varies."""
    variances, residuals = term_variances(formulation, state), formulation.residuals
    latents = [set(symbols_of(r.exact, LOCAL) if is_indicator(r.exact) else ()) for r in residuals]

    def typical(own: int, latent: Expr) -> float:
        same = (k for k, r in enumerate(residuals) if r.group == residuals[own].group and k != own)
        return median_low([variances[k] for k in same if latent in latents[k]] or [0.0])

    least = [min((typical(k, q) for q in used), default=0.0) for k, used in enumerate(latents)]
    return np.array(least) / variances


def is_constrained(formulation: Formulation) -> bool:
    """Whether a constraint does more than give a latent its origin or scale, or define a value."""
    return bool(formulation.spec.constraints) or any(
        constraint.kind in ("general", "uncorrelated")
        for group in formulation.spec.groups
        for constraint in group.constraints
    )


def projected_start(formulation: Formulation, state: State) -> State:
    """A start for weights under which one column dwarfs the others.

    The optimum then lies in a narrow, curved valley, where a loading times a score is all but
    fixed. Straight Newton steps crawl along it; `schur` refits the scores after each step.
    """
    program = formulation.program
    if formulation.kinks or len(state.x) != len(formulation.lower):
        return state
    equalities = tuple(row for row in program.rows if row.lower == row.upper)
    smooth = replace(program, rows=equalities, case_rows=())
    # The objective falls by orders of magnitude, so the units are renewed on the way.
    for steps in (5, 30, 60):
        options = {**schur.DEFAULTS, "max_iter": steps}
        found = schur.run_schur(smooth, options, state, warm=False)
        if found.history and found.history[-1] < found.history[0]:
            state = formulation.completed(state.at(found.x))
    return state


def refuse_lost_indicators(ratio: float, heaviest: str) -> None:
    if ratio > _BEYOND_PRECISION:
        raise DataError(
            f"'{heaviest}' varies about {_times(ratio)} times as much as another indicator beside "
            f"it, so that the other is lost in rounding. {_REMEDY}."
        )


def _times(ratio: float) -> str:
    return f"{float(f'{ratio**0.5:.2g}'):,.0f}"


def _outweighing_warnings(formulation: Formulation, state: State) -> Iterator[str]:
    """Of the first latent whose scale-setting indicator, or all but one equation, has no say."""
    variances, residuals = term_variances(formulation, state), formulation.residuals
    shares = formulation.weights(state) * variances
    for slot, name in enumerate(formulation.spec.latents):
        latent = local(slot)
        holding = [k for k, r in enumerate(residuals) if latent in symbols_of(r.exact, LOCAL)]
        for group in range(len(formulation.spec.groups)):
            own = sorted(
                (k for k in holding if residuals[k].group == group), key=lambda k: -shares[k]
            )
            splits = ((own[:count], own[count:]) for count in range(1, len(own)))
            for heavy, light in splits:
                silenced = [k for k in light if is_indicator(residuals[k].exact)]
                has_marker = any(is_marker(residuals[k].exact, latent) for k in silenced)
                # By the variances too, or W_n's powers of n would pass for units.
                ratio = min(size[heavy].min() / size[light].sum() for size in (shares, variances))
                if silenced and (len(heavy) == 1 or has_marker) and ratio > _OUTWEIGHS:
                    times = _times(variances[heavy[0]] / variances[silenced].max())
                    yield (
                        f"'{residuals[heavy[0]].name}' varies about {times} times as much as "
                        f"'{residuals[silenced[0]].name}', which then has next to no say in the "
                        f"scores of {name}. The estimates can be far off. {_REMEDY}, or use the "
                        "estimator ml."
                    )
                    return


def _small_units_warning(formulation: Formulation, state: State) -> list[str]:
    ratios = variance_ratios(formulation, state) if is_constrained(formulation) else np.zeros(1)
    if ratios.max() <= UNBALANCED:
        return []
    return [
        f"'{formulation.residuals[ratios.argmax()].name}' is in far smaller units than the other "
        "indicators, so these weights give it next to no say, and constraints on it may be solved "
        "wrongly. Bring the columns to like units, or use the weights Ww or your own."
    ]


def _inverted_weights_warning(formulation: Formulation) -> list[str]:
    """W_n means indicators to count most, but those of a growth factor hold two latents each."""
    for slot, name in enumerate(formulation.spec.latents):
        own = [r for r in formulation.residuals if local(slot) in symbols_of(r.exact, LOCAL)]
        fewest = min((r.latent_count for r in own if is_indicator(r.exact)), default=0)
        if heavier := [r.name for r in own if r.latent_count < fewest and not r.without_error]:
            return [
                f"Under W_n the equation '{heavier[0]}' outweighs every indicator of {name}, since "
                "it holds fewer latents. The estimates can be far off. Use the estimator ml, or "
                "the weights W1."
            ]
    return []


def _shrunken_latent_warning(formulation: Formulation) -> list[str]:
    """A regression on columns alone holds one latent, so W_n weighs it as it does an indicator."""
    equations = formulation.spec.groups[0].equations
    with_one_latent = [equation for equation in equations if len(equation.latents) == 1]
    indicators = Counter(e.latents[0] for e in with_one_latent if e.left.kind == COLUMN)
    for equation in with_one_latent:
        latent = equation.left
        is_measured = latent.kind == LATENT and indicators[latent.name] > 1
        has_error = equation.label not in formulation.spec.groups[0].exact_labels
        if is_measured and has_error and symbols(equation.right, kind=COLUMN):
            return [
                f"{latent.name} is regressed on columns alone, so these weights count that "
                "equation as much as an indicator. That shrinks its scale and inflates the other "
                "loadings, however precise the indicators are. Use the estimator ml, or give it a "
                f"small weight of your own, as in weights={{'{equation.label}': 0.001}}."
            ]
    return []


def balance_warnings(formulation: Formulation, state: State, strategy: str) -> Iterator[str]:
    yield from _outweighing_warnings(formulation, state)
    if strategy in ("W1", "Wn"):
        yield from _small_units_warning(formulation, state)
    if strategy not in ("W1", "own"):
        yield from _inverted_weights_warning(formulation)
    if strategy != "own":
        yield from _shrunken_latent_warning(formulation)
