"""The variances and covariances that lavaan's `sem()` assumes where the model is silent."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

from pyomo_sem.algebra.expr import ZERO, Expr, symbols
from pyomo_sem.language.scopes import suffix_of
from pyomo_sem.language.spec import (
    COLUMN,
    LATENT,
    Covariance,
    Equation,
    Outcome,
    error,
    latent,
    param,
)
from pyomo_sem.language.statements import COUNT, Fitted, Parsed


def covarying_errors(
    parsed: Parsed, equations: Sequence[Equation], outcomes: Sequence[Outcome]
) -> tuple[tuple[Expr, Expr], ...]:
    """Those of the final outcomes: regressed on something, and neither predictor nor indicator."""
    terms = [coefficient.term for coefficient in parsed.coefficients]
    regressions = [term for term in terms if term.operator == "~" and term.right]
    final = {term.outcome for term in regressions}
    final -= {word.text for term in regressions for word in term.predictors}
    final -= {term.outcome for term in terms if term.operator == "=~"}
    final -= {outcome.label for outcome in outcomes if outcome.kind == COUNT}  # it has no error
    written = [e.right for e in equations if isinstance(parsed.equations[e.label], Fitted)]
    predictors = symbols(*written)
    errors = [error(e.label) for e in equations if e.label in final and e.left not in predictors]
    return tuple(combinations(errors, 2))


def zero_covariances(
    parsed: Parsed, equations: Sequence[Equation], stated: Sequence[Covariance], group: int
) -> tuple[Covariance, ...]:
    """lavaan's `orthogonal`: the covariances of latents that are free though no line says so."""
    explained = {equation.left for equation in equations}
    exogenous = [q for q in map(latent, parsed.latents) if q not in explained]
    finals = covarying_errors(parsed, equations, ())
    of_latents = [pair for pair in finals if all(e.name in parsed.latents for e in pair)]
    settled = {frozenset((c.left, c.right)) for c in stated}
    return tuple(
        Covariance(f"{a.name}~~{b.name}{suffix_of(group)}", a, b, ZERO)
        for a, b in (*combinations(exogenous, 2), *of_latents)
        if frozenset((a, b)) not in settled
    )


def absent_errors(
    parsed: Parsed, equations: Sequence[Equation], outcomes: Sequence[Outcome]
) -> tuple[Expr, ...]:
    """Those of the normal columns that are the only indicator of the only factor they load on."""
    loadings = [c.term for c in parsed.coefficients if c.term.operator == "=~"]
    indicators = Counter(term.left.text for term in loadings)
    factors = Counter(term.outcome for term in loadings)
    # A written equation of a column measures its latents too.
    for equation in equations:
        if isinstance(parsed.equations[equation.label], Fitted) and equation.left.kind != LATENT:
            indicators.update(equation.latents)
    return tuple(
        error(term.outcome)
        for term in loadings
        if indicators[term.left.text] == factors[term.outcome] == 1
        and term.outcome not in (*parsed.latents, *(outcome.label for outcome in outcomes))
    )


def equal_variances(
    equations: Sequence[Equation], stated: Sequence[Covariance], absent: Sequence[Expr], group: int
) -> tuple[Covariance, ...]:
    """One parameter for all groups, for each column's error of which the text says nothing."""
    settled = {*absent, *(c.left for c in stated if c.left is c.right)}
    errors = [error(e.label) for e in equations if e.left.kind == COLUMN]
    variances = {f"{e.name}~~{e.name}": e for e in errors if e not in settled}
    return tuple(Covariance(v + suffix_of(group), e, e, param(v)) for v, e in variances.items())
