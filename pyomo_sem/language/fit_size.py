"""Refuses at once a fit that would run for hours, or need more memory than computers have."""

from pyomo_sem.errors import ModelError
from pyomo_sem.language import limits
from pyomo_sem.language.spec import Spec
from pyomo_sem.language.statements import Parsed


def check_groups(parsed: Parsed, count: int, column: str | None) -> None:
    if count > limits.GROUPS:
        raise ModelError(
            f"The column '{column}' has {count:,} groups, and the limit is {limits.GROUPS:,}. Each "
            "group gets parameters of its own. Check that group (--group) names the right "
            "column, or merge groups."
        )
    terms = count * (len(parsed.coefficients) + len(parsed.fitted))
    if count > 1 and terms > limits.TERMS_IN_GROUPS:
        raise ModelError(
            f"In {count:,} groups the model has {terms:,} terms and equations, and the limit is "
            f"{limits.TERMS_IN_GROUPS:,}. Use fewer groups or a smaller model."
        )


def check_fit_size(spec: Spec) -> list[str]:
    """Gives a warning for a fit that is allowed, but slow."""
    sizes = (
        (len(spec.columns), "observed variables", limits.COLUMNS, "Fit its scales one at a time"),
        (len(spec.groups[0].paths), "loadings and regression terms", limits.PATHS, "Use fewer"),
        (
            len(spec.parameters),
            "parameters",
            limits.PARAMETERS,
            "Use fewer terms or groups, or hold parameters equal across groups (--equal)",
        ),
    )
    for count, what, limit, remedy in sizes:
        if count > limit:
            raise ModelError(
                f"The model has {count:,} {what}, and the limit is {limit:,}. {remedy}."
            )
    if len(spec.parameters) <= limits.SLOW_PARAMETERS:
        return []
    return [
        f"The model has {len(spec.parameters):,} parameters, so the fit may take many minutes. "
        "For least squares, solver='schur' (--solver schur) is quicker."
    ]
