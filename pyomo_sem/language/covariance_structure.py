"""What a model needs of its data beyond means and covariances, and the model without its means."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from pyomo_sem.algebra.derivatives import gradient, is_affine
from pyomo_sem.algebra.expr import ZERO, Expr, add, nodes, substitute, symbols
from pyomo_sem.algebra.functions import STATISTICS
from pyomo_sem.errors import ModelError
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import LATENT, PARAM, Equation, Group, Spec, latent, variables_in

_OF_MEANS = ("center", "mean")


def _statistics(spec: Spec) -> Iterator[Expr]:
    stated = (c.body for c in spec.all_constraints if c.kind == "general")
    return (node for node in nodes(*stated, *spec.derived.values()) if node.op in STATISTICS)


def beyond_moments(spec: Spec) -> str | None:
    """The first part of the model that means and covariances do not suffice for, by name."""
    if spec.outcomes:
        return f"The {spec.outcomes[0].kind} outcome '{spec.outcomes[0].column}'"
    for equation in (equation for group in spec.groups for equation in group.equations):
        if not is_affine(equation.residual, variables_in(equation.residual)):
            return f"The nonlinear equation '{equation.label}'"
    for node in _statistics(spec):
        if not all(is_affine(arg, variables_in(arg)) for arg in node.args):
            return f"The statistic {format_expr(node)}"
    return None


def _intercept(equation: Equation) -> Expr:
    return substitute(equation.right, dict.fromkeys(variables_in(equation.right), ZERO))


def _slopes(right: Expr) -> Expr:
    partials = gradient(right, variables := variables_in(right))
    return add(*(partials[variable] * variable for variable in variables if variable in partials))


def _without_means(group: Group) -> Group:
    equations = (replace(e, right=_slopes(e.right)) for e in group.equations)
    return replace(
        group,
        equations=tuple(equations),
        constraints=tuple(c for c in group.constraints if c.kind not in _OF_MEANS),
        paths=tuple(path for path in group.paths if path.kind != "intercept"),
    )


def _restriction(spec: Spec, kept: set[Expr]) -> str | None:
    """What the model says of the means, if anything. `kept` are the parameters that would stay."""
    uses = Counter(_intercept(e) for group in spec.groups for e in group.equations)
    for group in spec.groups:
        stated = dict(c.stated_mean for c in group.constraints if c.kind in _OF_MEANS)
        origins = {e.left: _intercept(e) for e in group.equations} | stated
        # A latent's free mean stands in for the intercept of one indicator.
        spare = sum(q not in origins or origins[q].kind == PARAM for q in map(latent, spec.latents))
        for equation in group.equations:
            intercept = _intercept(equation)
            spare -= equation.left.kind != LATENT and intercept.op == "num"
            is_own = intercept.kind == PARAM and uses[intercept] == 1 and intercept not in kept
            if spare < 0 or not (is_own or intercept.op == "num"):
                return f"restricts or uses the intercept of '{equation.label}'"
        for variable, mean in stated.items():
            if kept.intersection(symbols(mean)):
                return f"restricts or uses the mean of '{variable.name}'"
        for constraint in group.constraints:
            variable = variables_in(constraint.body)[0]
            if constraint.kind == "normalize" and stated.get(variable) is not ZERO:
                return f"normalises '{variable.name}' without centring it"
    means = (node for node in _statistics(spec) if node.op == "mean")
    return next((f"uses {format_expr(node)}" for node in means), None)


def covariance_structure(spec: Spec) -> Spec:
    """The model without intercepts and means. It must leave the means free."""
    groups = tuple(map(_without_means, spec.groups))
    roots = [
        *(e.residual for group in groups for e in group.equations),
        *(c.value for group in groups for c in group.covariances),
        *(c.body for group in groups for c in group.constraints),
        *(c.body for c in spec.constraints),
        *spec.derived.values(),
    ]
    kept = symbols(*roots, kind=PARAM)
    if restriction := _restriction(spec, set(kept)):
        raise ModelError(
            f"The model {restriction}, so it needs the variables' means, and these Moments have "
            "none. Give them with means= or in a row labelled 'mean', or give every observed "
            "outcome a free intercept of its own."
        )
    names = {symbol.name for symbol in kept}
    return replace(
        spec,
        parameters=tuple(name for name in spec.parameters if name in names),
        groups=groups,
        starts={name: value for name, value in spec.starts.items() if name in names},
        has_means=False,
    )
