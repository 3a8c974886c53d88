"""`Fit.check_shape`: tests of the forms that a model assumes, and what to change."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr
from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.cls.zigzag import zigzag_risk
from pyomo_sem.estimators.distribution.choices import wants_robust_errors
from pyomo_sem.estimators.distribution.mixture import component_count
from pyomo_sem.estimators.distribution.skewness import behind_curves
from pyomo_sem.estimators.ml.mixture_search import gain_of_a_component
from pyomo_sem.estimators.registry import find_estimator
from pyomo_sem.estimators.starts.knots import fitted_values, knots_among
from pyomo_sem.fitting import first_sound_fit
from pyomo_sem.inference.departures import Departure, departure_from
from pyomo_sem.inference.results import LOGLIK_ERROR, Results
from pyomo_sem.inference.wald import chi2_p_value, scaled_and_shifted, wald_chi2
from pyomo_sem.language.printing import format_name
from pyomo_sem.language.spec import LATENT, Equation, Spec
from pyomo_sem.language.structure import chosen_equation, has_outcome, predictors, relations
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread
from pyomo_sem.progress import progress
from pyomo_sem.resampling.replicates import refit_options
from pyomo_sem.solving.registry import find_profile

# A straight line is then tested with 3 degrees of freedom. A spline is tested against more knots.
_KNOTS, _MORE_KNOTS = 5, 3
_LEVEL = 0.05
# Under least squares. The test keeps its level until shortly before the zigzag sets in, at 1.
_MOST_RISK = 0.7
_TOO_NOISY = (
    "Not tested: with these indicators of {}, least squares allows no spline that is more flexible "
    "than the equation. Fit with the estimator ml or laplace."
)
# A square is advised if it accounts for this share of the bends that were found.
_LIKE_A_SQUARE = 0.8
# A smaller model may seem to fit better by this much, from quadrature and tolerances alone.
_SLACK = 0.02


class Check(NamedTuple):
    """A row of the table. A test that has no χ² leaves that, `df` and `p` as NaN."""

    name: str
    against: str
    test: str = ""
    chi2: float = np.nan
    df: float = np.nan
    p: float = np.nan
    advice: str = ""


def _structural(spec: Spec, label: object) -> list[Equation]:
    """Also a column's equation in factors that `=~` measures. Failing all, the last equation."""
    first = spec.groups[0]
    if label is not None:
        return [first.equations[chosen_equation(spec, label)]]
    loadings = [path for path in first.paths if path.kind == "loading"]
    factors, indicators = {p.predictor.name for p in loadings}, {p.outcome for p in loadings}
    known = relations(spec)
    found = [
        e
        for e in first.equations
        if e.left not in indicators and (e in known or factors.issuperset(e.latents))
    ]
    return found or [e for e in first.equations[-1:] if e.left not in indicators]


def _knots(results: Results, equation: Equation, x: Expr) -> tuple[float, ...]:
    """As many as the values of `x` and the estimator allow, which may be none."""
    spec, label, values = results.spec, equation.label, fitted_values(results, x)
    own = [spline.count for spline in spec.splines if (spline.label, spline.variable) == (label, x)]
    for count in range(own[0] + _MORE_KNOTS if own else _KNOTS, max(own, default=2), -1):
        if (knots := knots_among(values, count)) and (
            results.score_sds is not None
            or zigzag_risk(spec, results.sample, label, x, knots) < _MOST_RISK
        ):
            return knots
    return ()


def _refitted(results: Results, departure: Departure) -> Results:
    """From the fit's own estimates. Those that the estimator adds come last."""
    spec, params = results.spec, results.params
    named = params.reindex(departure.spec.parameters, fill_value=0.0)
    values = np.append(named, params.drop([*spec.parameters, *spec.derived]))
    start = Start(values, results.scores.to_numpy().T)
    if wants_robust_errors(options := results.options):  # of these, only one kind takes curves
        robust = replace(options, ml_options={**options.ml_options, "se": "robust"})
        results = replace(results, options=robust)
    return first_sound_fit(departure.spec, results.dataset, refit_options(results), start)


def _statistic(results: Results, larger: Results, names: Sequence[str]) -> tuple[str, float]:
    # The error of quasi-random nodes would pass for a difference of the likelihoods.
    is_noisy = LOGLIK_ERROR in {*results.measures, *larger.measures}
    has_ratio = "npar" in results.measures and not is_noisy
    chi2 = 2 * (results.objective - larger.objective)
    chi2 = max(chi2, 0.0) if chi2 > -_SLACK else np.nan
    if has_ratio and not wants_robust_errors(results.options):
        return "likelihood ratio", chi2
    inference = larger.infer()
    covariance = inference.covariance.loc[[*names], [*names]].to_numpy()
    if has_ratio and inference.plain_root is not None:
        root = inference.plain_root.loc[[*names]].to_numpy()
        return "scaled likelihood ratio", scaled_and_shifted(chi2, root @ root.T, covariance)
    return "Wald", wald_chi2(larger.params[[*names]].to_numpy(), covariance)


def _is_like_a_square(larger: Results, departure: Departure, x: Expr) -> bool:
    left = np.zeros(2)
    for group, curve in enumerate(departure.curves):
        values, heights = (larger.sample.values(group, expr) for expr in (x, curve))
        present = np.isfinite(values)
        powers = np.vander(values[present] - values[present].mean(), 3, increasing=True)
        for k, own in enumerate((powers[:, :2], powers)):
            misfit = heights[present] - own @ np.linalg.lstsq(own, heights[present], rcond=None)[0]
            left[k] += misfit @ misfit
    return bool(left[1] < (1 - _LIKE_A_SQUARE) * left[0])


def _remedy(larger: Results, departure: Departure, equation: Equation, x: Expr) -> str:
    y, name = equation.label, format_name(x.name)
    for own in (s for s in larger.spec.splines if (s.label, s.variable) == (y, x)):
        shape = ", or drop its shape" * bool(own.shapes)
        return f"{own.name} misses a bend. Give it more than {own.count} knots{shape}."
    square, spline = (
        f"a term in {name}^2",
        f"spline({name}) in place of its terms in {x.name} alone",
    )
    if any(path.outcome is equation.left for path in larger.spec.groups[0].paths):
        square, spline = f"the term {name}:{name}", f"its equation with '=', and {spline}"
    if not is_affine(equation.right, [x]):
        return f"The curve of {y} in {x.name} has another form. Write {spline}."
    if _is_like_a_square(larger, departure, x):
        return f"{y} is curved in {x.name}. Add {square}, or write {spline}."
    return f"{y} is curved in {x.name}, and a square would not do. Write {spline}."


def _relation_check(results: Results, equation: Equation, x: Expr) -> Check:
    """Its advice is what to do if the test rejects."""
    check, position = (
        Check(f"{equation.label}~{x.name}", "spline"),
        results.spec.labels.index(equation.label),
    )
    knots = _knots(results, equation, x)
    departure = departure_from(results, position, x, knots) if knots else None
    if departure is None or not (df := len(departure.coefficients)):
        if x.kind == LATENT and results.score_sds is None:
            return check._replace(advice=_TOO_NOISY.format(x.name))
        return check._replace(advice="Not tested: the equation is as flexible as the spline.")
    try:
        larger = _refitted(results, departure)
    except (DataError, ModelError) as error:
        return check._replace(advice=f"Not tested: with a spline, {error}")
    test, chi2 = (
        _statistic(results, larger, departure.coefficients) if larger.is_sound else ("", np.nan)
    )
    if np.isnan(chi2):
        return check._replace(
            advice=f"Not tested: the fit with a spline gave no statistic ({larger.status}). Look "
            f"at sem.plots.relation, or fit spline({format_name(x.name)}) yourself."
        )
    advice = _remedy(larger, departure, equation, x)
    return check._replace(test=test, chi2=chi2, df=df, p=chi2_p_value(chi2, df), advice=advice)


def _after_holm(checks: Sequence[Check]) -> Iterator[Check]:
    """A change is advised only where the test rejects with all the others allowed for."""
    ordered = np.sort([check.p for check in checks if np.isfinite(check.p)])
    stays = ordered * np.arange(len(ordered), 0, -1) >= _LEVEL
    least_kept = ordered[stays].min(initial=np.inf)
    for check in checks:
        if check.p >= least_kept:
            doubt = f" Among {len(ordered)} tests, this p may be chance." * (check.p < _LEVEL)
            yield check._replace(advice=f"Keep the form.{doubt}")
        else:
            yield check


def relation_checks(results: Results, label: object) -> list[Check]:
    """A row for each predictor of each structural equation, or of the one that is named."""
    pairs = [
        (equation, x)
        for equation in filter(has_outcome, _structural(results.spec, label))
        for x in predictors(equation)
        # Through two values, any curve is a straight line.
        if knots_among(fitted_values(results, x), 3)
    ]
    checks = []
    with progress("Checking shapes", len(pairs)) as advance:
        for pair in pairs:
            checks.append(_relation_check(results, *pair))
            advance()
    return [*_after_holm(checks)]


def _as_ml(options: Options) -> Options:
    """Only a likelihood is wanted, and no standard errors."""
    rest = {name: value for name, value in options.ml_options.items() if name != "se"}
    if find_estimator(options).takes_mixtures:
        return replace(options, ml_options=rest, starts=1, jobs=1)
    return Options(find_profile("ipopt"), estimator="ml", ml_options=rest, seed=options.seed)


def latent_checks(results: Results) -> list[Check]:
    """The exogenous latents against a mixture with one more component, if there are any."""
    spec, count = results.spec, component_count(results.options.ml_options)
    if set(spec.latents) <= {equation.left.name for equation in spec.groups[0].equations}:
        return []
    check = Check("latents", "mixture")
    try:
        with one_thread():
            gain = gain_of_a_component(results, _as_ml(results.options))
    except (DataError, ModelError) as error:
        return [check._replace(advice=f"Not tested: {error}")]
    change = f"{'lower' if gain > 0 else 'higher'} by {abs(gain):.0f}"
    larger = f"With {count + 1} components, BIC is {change} (no chi-square test applies)."
    if gain <= 0:
        advice = f"Keep {f'{count} components' if count > 1 else 'normal latents'}. {larger}"
    else:
        fault = "The mixture misses part of the shape." if count > 1 else "They are not normal."
        advice = f"{fault} {larger} Use the estimator ml with ml_options={{'mixture': 'auto'}}."
        if not (spec.outcomes or behind_curves(spec)):
            advice += " With no nonlinear term in them, robust errors are enough."
    return [check._replace(test="BIC", advice=advice)]


def shape_table(results: Results, equation: object) -> pd.DataFrame:
    results.refuse_if_edited("check_shape")
    results.dataset.refuse_without_cases("check_shape")
    if not results.is_sound:
        raise ModelError(
            "check_shape needs a converged fit of an identified model, and this one's status is "
            f"'{results.status}'. Follow fit.warnings first."
        )
    checks = relation_checks(results, equation)
    checks += latent_checks(results) if equation is None else []
    if not checks:
        raise ModelError(
            "There is no shape to check: that needs an outcome with a predictor of three or more "
            "values. To check an indicator, name it, as in check_shape('x2')."
        )
    return pd.DataFrame(checks).set_index("name").rename_axis(None)
