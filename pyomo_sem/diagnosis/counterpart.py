"""A nonlinear model's linear counterpart: its fit indices, and the test against it."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import ZERO, Expr, depends_on, names, substitute, symbols
from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.algebra.splines import has_spline
from pyomo_sem.algebra.tape import evaluate
from pyomo_sem.diagnosis.fitted import model_to_diagnose
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.likelihood_ratio import (
    LikelihoodRatioTest,
    likelihood_ratio_test,
)
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.distribution.system import split_terms
from pyomo_sem.fitting import first_sound_fit
from pyomo_sem.inference.results import Results
from pyomo_sem.language.constant_columns import with_numbers
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import LATENT, PARAM, Constraint, Group, Spec, param
from pyomo_sem.language.splines import straightened
from pyomo_sem.resampling.replicates import refit_options

PREFIX = "linear_"
_NONE = "The model has no nested linear counterpart"
_BY_HAND = "Write a linear model yourself, and compare the two by aic or bic."


@dataclass(frozen=True, eq=False, repr=False)
class LinearCounterpart:
    """The result of `Fit.linear_counterpart`.

    Attributes
    ----------
    zeroed : list of str
        The coefficients that were set to 0, and the splines that were made straight.
    measures : dict
        The counterpart's fit measures, each under its usual name with ``linear_`` before it, as
        in ``linear_cfi``. They are not those of the nonlinear model.
    test : LikelihoodRatioTest or None
        Of the counterpart against the model, with ``chi2``, ``df`` and ``p_value``. None where
        that test is not valid, and then a warning says why.
    params : Series
        The counterpart's estimates.
    warnings : list of str
        What needs your attention.
    """

    zeroed: list[str]
    measures: dict[str, float]
    test: LikelihoodRatioTest | None
    params: pd.Series
    warnings: list[str]

    def __repr__(self) -> str:
        test = self.test
        tested = f": chi2 {test.chi2:.2f}, df {test.df}, p {test.p_value:.3g}" if test else ""
        return f"<Linear counterpart without {listing(self.zeroed)}{tested}>"


def _in_the_model(groups: Sequence[Group]) -> set[Expr]:
    roots = [equation.right for group in groups for equation in group.equations]
    return {*symbols(*roots, *(c.value for g in groups for c in g.covariances), kind=PARAM)}


def _rights(spec: Spec, statement: Statement) -> Iterator[tuple[Expr, Collection[Expr]]]:
    """Each equation's right side, with the variables that have a distribution."""
    for group, system in zip(with_numbers(spec).groups, statement.systems, strict=True):
        yield from ((equation.right, system.variables) for equation in group.equations)


def _coefficients_of_curves(spec: Spec, statement: Statement) -> list[Expr]:
    """The parameters that multiply nonlinear terms, and do nothing else."""
    others = {*symbols(*(c.value for group in spec.groups for c in group.covariances))}
    others |= {threshold.value for group in spec.groups for threshold in group.thresholds}
    for right, variables in _rights(spec, statement):
        for parameter, slope in gradient(right, symbols(right, kind=PARAM)).items():
            if depends_on(slope, [parameter]) or split_terms(slope, variables)[0]:
                others.add(parameter)
    coefficients = _in_the_model(spec.groups) - others
    return [p for p in map(param, spec.parameters) if p in coefficients]


def _refuse_unless_linear(spec: Spec, statement: Statement, zeros: dict[Expr, Expr]) -> None:
    for right, variables in _rights(spec, statement):
        rest = substitute(right, zeros)
        if (curve := split_terms(rest, variables)[1]) is not ZERO:
            raise ModelError(
                f"{_NONE}: {format_expr(curve)} has no free coefficient of its own to set to 0. "
                + _BY_HAND
            )
        # A product may stand without its main effects, but a curve is the relation itself.
        is_curve = {*symbols(right, kind=PARAM)} - {*zeros, *symbols(rest)}
        if is_curve and (lost := {*names(right, kind=LATENT)} - {*names(rest, kind=LATENT)}):
            raise ModelError(
                f"{_NONE}: without its curve, {format_expr(right)} would not depend on "
                f"{listing(sorted(lost))} at all. {_BY_HAND}"
            )


def _remaining(
    constraints: Sequence[Constraint], zeros: dict[Expr, Expr], vanished: set[Expr]
) -> tuple[Constraint, ...]:
    kept = []
    for constraint in constraints:
        body = substitute(constraint.body, zeros)
        if not symbols(body) and not has_statistic(body):
            if not constraint.holds(evaluate(body, {})):
                raise ModelError(f"{_NONE}: '{constraint.name}' rules it out. {_BY_HAND}")
        elif not vanished.issuperset(symbols(body)):
            kept.append(replace(constraint, body=body))
    return (*kept,)


def _without(spec: Spec, zeros: dict[Expr, Expr]) -> tuple[Spec, list[str]]:
    """Also the other parameters that vanish with them, as a breakpoint does."""
    groups = [
        replace(
            group,
            equations=tuple(replace(e, right=substitute(e.right, zeros)) for e in group.equations),
            paths=tuple(path for path in group.paths if path.value not in zeros),
        )
        for group in spec.groups
    ]
    vanished = _in_the_model(spec.groups) - _in_the_model(groups) - {*zeros}
    remaining = partial(_remaining, zeros=zeros, vanished=vanished)
    linear = replace(
        spec,
        groups=tuple(replace(group, constraints=remaining(group.constraints)) for group in groups),
        constraints=remaining(spec.constraints),
        derived={},
        derived_by_name={},
    )
    gone = {*zeros, *vanished} - {*symbols(*(c.body for c in linear.all_constraints))}
    parameters = tuple(name for name in spec.parameters if param(name) not in gone)
    starts = {name: value for name, value in spec.starts.items() if name in parameters}
    lost = [name for name in spec.parameters if param(name) in vanished]
    return replace(linear, parameters=parameters, starts=starts), lost


def _on_a_bound(spec: Spec, zeros: dict[Expr, Expr]) -> list[str]:
    return [
        f"The counterpart lies on the bound '{c.name}', so the test's p-value is too large."
        for c in spec.constraints
        if c.lower < c.upper
        and {*zeros}.issuperset(symbols(c.body))
        and evaluate(substitute(c.body, zeros), {}) in (c.lower, c.upper)
    ]


def linear_counterpart(results: Results) -> LinearCounterpart:
    """Fits it, by the same estimator and to the same cases."""
    statement, spec = model_to_diagnose(results, "linear counterpart").statement, results.spec
    if not any(system.curves for system in statement.systems):
        raise ModelError(
            "The model is linear in its latents and outcomes, so it is its own linear "
            "counterpart. Read fit.measures."
        )
    if statement.mixtures:
        raise ModelError(
            "With a mixture a linear counterpart has no fit indices. Take them from a fit without "
            "the ml option mixture. To test the nonlinear terms, fit the model without them, with "
            "as many components, and use lr_test."
        )
    if "npar" not in results.measures:
        raise ModelError(
            "A fit with penalties has no linear counterpart to be tested against. Make its "
            "constraints hard, and remove 'penalize:'."
        )
    bends, is_restricted = list[str](), False
    if any(has_spline(curve) for system in statement.systems for curve in system.curves.values()):
        bends = [f"the bends of {spline.name}" for spline in spec.splines]
        stated, spec = len(spec.all_constraints), straightened(spec)
        is_restricted = len(spec.all_constraints) < stated
    zeros = dict.fromkeys(_coefficients_of_curves(spec, statement), ZERO)
    _refuse_unless_linear(spec, statement, zeros)
    linear, lost = _without(spec, zeros)
    found = first_sound_fit(linear, results.dataset, refit_options(results))
    own = [warning for warning in found.warnings if warning not in results.warnings]
    if not (found.converged and found.identified):
        flaw = "is not identified" if found.converged else "did not converge"
        raise ModelError(f"The linear counterpart {flaw}, so it has no fit indices. {_BY_HAND}")
    warnings, test = [f"In the linear counterpart: {warning}" for warning in own], None
    if lost:
        warnings.append(
            f"There is no test against the linear counterpart: {listing(lost)} has no meaning in "
            "it, so the likelihood ratio is not chi-square. To get a test, write a number in its "
            "place that you did not take from these data."
        )
    elif is_restricted:
        warnings.append(
            "There is no test against the linear counterpart: with a shape or a constraint on a "
            "spline, the likelihood ratio is not chi-square. To get a test, fit it without them."
        )
    else:
        test = likelihood_ratio_test(found, results)
        warnings += [*test.warnings, *_on_a_bound(spec, zeros)]
    measures = {PREFIX + name: value for name, value in found.measures.items() if name != "R"}
    zeroed = [*bends, *(p.name for p in zeros)]
    return LinearCounterpart(zeroed, measures, test, found.params, warnings)
