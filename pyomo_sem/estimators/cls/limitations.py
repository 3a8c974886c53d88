"""Models that lie beyond least squares: what is said of them, and how long they are tried."""

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import ZERO, Expr, names, symbols
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.cls.endogeneity import endogeneity_warning, without_instruments
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.formulation.solvability import undetermined_latents
from pyomo_sem.inference.identification import Identification, not_identified
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.spec import (
    COLUMN,
    ERROR,
    LATENT,
    PARAM,
    Covariance,
    Group,
    Spec,
    variables_in,
)
from pyomo_sem.solving.profiles import Profile, shipped_profiles
from pyomo_sem.solving.registry import is_default_solver

# Under restricted covariances a fit that converges takes a few dozen iterations. One that does not
# has a latent's variance going to 0 and its loadings to infinity, and would go on for minutes.
_ITERATIONS_WITH_RESTRICTIONS = 100


def _restricted_covariances(spec: Spec) -> list[Covariance]:
    """The `~~` statements that constrain the fit, and do not only define a number to report."""
    stated = [covariance for group in spec.groups for covariance in group.covariances]
    values = [covariance.value for covariance in stated]
    return [c for c in stated if c.value.op == "num" or values.count(c.value) > 1]


def with_iteration_limit(profile: Profile, formulation: Formulation) -> Profile:
    """A limit other than the default stands."""
    is_restricted = _restricted_covariances(formulation.spec) and not formulation.kinks
    if not (is_restricted and is_default_solver(profile)):
        return profile
    usual = shipped_profiles()["ipopt"].options["max_iter"]
    if profile.options.get("max_iter", usual) != usual:
        return profile
    return replace(profile, options={**profile.options, "max_iter": _ITERATIONS_WITH_RESTRICTIONS})


def advice_on_restrictions(spec: Spec) -> str:
    """The next step after a failure, if the model restricts covariances."""
    if not (restricted := _restricted_covariances(spec)):
        return ""
    return (
        "Use the estimator ml: least squares must meet what the model fixes with '~~' "
        f"({listing((c.name for c in restricted), 3)}) in this sample's own scores and residuals, "
        "and often cannot. To let it try for longer, set the solver option max_iter, say to 2000."
    )


def _unmeasured_outcomes(group: Group, latents: tuple[str, ...]) -> list[str]:
    """The latents that are regressed on others, and that their indicators cannot tell from them."""
    measuring = [
        e for e in group.equations if e.left.kind != LATENT or e.label in group.exact_labels
    ]
    slots = [[latents.index(name) for name in e.latents] for e in measuring]
    if all(len(own) < 2 for own in slots):  # spares most fits the import of SciPy's graphs
        return []
    loose = {latents[slot] for slot in undetermined_latents(slots, len(latents))}
    in_columns = {q for e in measuring if e.left.kind == COLUMN for q in e.latents}
    return [
        e.left.name
        for e in group.equations
        if e not in measuring
        and e.left.name in loose & in_columns
        and loose.intersection(names(e.right, kind=LATENT)) & in_columns
    ]


def _unmeasured_warning(spec: Spec) -> list[str]:
    """Their scores follow from the regressions themselves: Nickell's bias, in a panel."""
    found = [q for group in spec.groups for q in _unmeasured_outcomes(group, spec.latents)]
    if not found:
        return []
    return [
        "Least squares cannot estimate this model: the indicators do not determine the scores of "
        f"{listing(dict.fromkeys(found))}, as with a random intercept beside lagged effects. The "
        "scores are then chosen to suit their regressions, which biases those at any n. Use the "
        "estimator ml."
    ]


def _nested_factors(group: Group) -> list[str]:
    """Those whose indicators are some of another factor's, with free loadings on both."""
    indicators: dict[Expr, set[str]] = defaultdict(set)
    free: dict[Expr, set[str]] = defaultdict(set)
    for equation in (e for e in group.equations if e.left.kind == COLUMN):
        for factor, loading in gradient(
            equation.right, symbols(equation.right, kind=LATENT)
        ).items():
            indicators[factor].add(equation.label)
            if symbols(loading, kind=PARAM) and not variables_in(loading):
                free[factor].add(equation.label)
    return [
        factor.name
        for factor, own in indicators.items()
        if len(own) > 1
        # A single indicator that is left out only fixes the rotation of two equal factors.
        and any(
            own < others and len(others - own) > 1 and free[factor] & free[q]
            for q, others in indicators.items()
        )
    ]


def _bifactor_warning(spec: Spec) -> list[str]:
    """What a general factor leaves is so weak that one indicator's error can pass for a factor."""
    if not (nested := [name for group in spec.groups for name in _nested_factors(group)]):
        return []
    return [
        "Least squares cannot estimate this model unless its indicators are very precise: those "
        f"of {listing(dict.fromkeys(nested))} all measure a more general factor too, as in a "
        "bifactor model. Such a factor's scores follow the errors, and its loadings can have any "
        "size or sign. Use the estimator ml."
    ]


def _error_variance_warning(spec: Spec) -> list[str]:
    """The scores absorb part of an error, so a residual's variance is not the error's."""
    with_latents = {e.label for group in spec.groups for e in group.equations if e.latents}
    variances = [
        c.name
        for c in _restricted_covariances(spec)
        if c.left is c.right and c.left.kind == ERROR and c.left.name in with_latents
        if c.value is not ZERO
    ]
    if not variances:
        return []
    return [
        "Least squares cannot estimate this model: it has no error variances to fix or to hold "
        f"equal ({listing(variances, 4)}). It restricts the residuals in their place, which "
        "distorts the scores and the estimates. Use the estimator ml."
    ]


@lru_cache(maxsize=16)
def limitations(spec: Spec) -> tuple[str, ...]:
    """A warning for each reason why least squares gets this model wrong, going by its form."""
    checks = (endogeneity_warning, _unmeasured_warning, _bifactor_warning, _error_variance_warning)
    return tuple(warning for check in checks for warning in check(spec))


def refuse_undecidable_outliers(spec: Spec, loss: str) -> None:
    """With at most one equation to spare, a case's errors are all multiples of one number.

    Any of them may then take the blame, and the fit drifts to wherever the outliers cost least.
    """
    for group in spec.groups if loss != "squared" else ():
        measuring = [e for e in group.equations if e.left.kind != LATENT or len(e.latents) == 1]
        links = [(a, b) for e in measuring for a in e.latents for b in e.latents]
        for latent in spec.latents:
            together = reach([latent], links)
            own = [e.label for e in measuring if together.intersection(e.latents)]
            if 0 < len(own) <= len(together) + 1 and group.exact_labels.isdisjoint(own):
                raise ModelError(
                    f"Under the loss {loss}, {listing(q for q in spec.latents if q in together)} "
                    f"cannot do with the indicators {listing(own)}: it takes two others to tell "
                    "that one holds an outlier. Add indicators, use a column such as their mean "
                    "in place of the latent, or leave the loss out."
                )


def refuse_unit_residual_variances(spec: Spec) -> None:
    """Held at a variance of 1, a residual has the same loss whatever its slopes are."""
    fixed = (c for c in spec.groups[0].covariances if c.left is c.right and c.value.value > 0)
    labels = {c.left.name for c in fixed if c.left.kind == ERROR and spec.std_lv}
    explained = [e.left for e in spec.groups[0].equations if e.label in labels]
    if factors := [left.name for left in explained if left.kind == LATENT]:
        raise ModelError(
            f"std_lv (--std-lv) fixes the residual variance of {listing(factors)}, and least "
            "squares has no such parameter. Use the estimator ml or laplace, or leave out std_lv "
            "and read the standardised estimates in the column std."
        )


def loss_warning(spec: Spec, loss: str) -> list[str]:
    if loss != "absolute" or not spec.latents:
        return []
    return [
        "Under the absolute loss each score fits one equation exactly and takes over its noise. "
        "Unless the indicators are very precise, that biases the estimates more than least "
        "squares does. Compare with loss='huber'."
    ]


def identification_of_model(spec: Spec, of_optimum: Identification) -> Identification:
    """The least-squares optimum can be unique where the model's parameters are not."""
    if of_optimum.identified and (parameters := without_instruments(spec)):
        cure = (
            "Each predictor that is correlated with its equation's error needs an instrument: a "
            "variable that affects it and is left out of that equation."
        )
        return not_identified(parameters, (), cure)
    return of_optimum
