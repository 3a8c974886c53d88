"""Reads a model's shape from its equations: terms, indicators, relations and interactions."""

from collections.abc import Iterable
from itertools import combinations

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import Expr, depends_on
from pyomo_sem.arguments import choose
from pyomo_sem.categories import Categories
from pyomo_sem.errors import ModelError
from pyomo_sem.language.spec import (
    COLUMN,
    LATENT,
    Equation,
    Spec,
    column,
    variables_in,
    varies_by_case,
)
from pyomo_sem.language.terms import terms


def chosen_groups(spec: Spec, group: object) -> list[int]:
    """One group by its name, or all of them for None."""
    if group is None:
        return list(range(len(spec.groups)))
    if not spec.groups[0].name:
        raise ModelError("This fit has no groups. Leave out group=, or fit with it.")
    return [choose("group", group, [known.name for known in spec.groups])]


def is_measurement(equation: Equation) -> bool:
    """Whether it gives a column as linear in latents alone, and is not lavaan's `y ~ f`."""
    parts = terms(equation.right)
    return (
        equation.left.kind == COLUMN
        and all(term.kind == LATENT for term in parts)
        and not any(str(c.name).startswith(f"{equation.left.name}~") for c in parts.values())
    )


def has_outcome(equation: Equation) -> bool:
    outcomes = variables_in(equation.left)
    has_predictor = varies_by_case(equation.right) or equation.left.op == "sym"
    return bool(outcomes) and has_predictor and not depends_on(equation.right, outcomes)


def predictors(equation: Equation) -> list[Expr]:
    """The variables that a curve can run along: those on the right side alone."""
    if not varies_by_case(equation.left):
        return []
    return [v for v in variables_in(equation.right) if not depends_on(equation.left, [v])]


def relations(spec: Spec) -> list[Equation]:
    """The equations that do more than measure latents."""

    def is_relation(equation: Equation) -> bool:
        if not is_measurement(equation):
            return bool(predictors(equation))
        # In the equation form, nothing tells a regression on latents from cross-loadings.
        slopes = terms(equation.right).values()
        return len(slopes) > 1 and any(c.op != "num" and "=~" not in str(c.name) for c in slopes)

    return [equation for equation in spec.groups[0].equations if is_relation(equation)]


def changes_slope(equation: Equation, x: Expr, moderator: Expr) -> bool:
    """Whether the slope in `x` depends on `moderator`, which may be `x` itself."""
    return depends_on(derivative(equation.right, x), [moderator])


def interactions(equation: Equation) -> list[tuple[Expr, Expr]]:
    """The pairs of predictors in which one changes the other's slope."""
    return [
        (first, second)
        for first, second in combinations(predictors(equation), 2)
        if changes_slope(equation, first, second)
        or any(
            term.op in ("min", "max", "pos", "abs") and {first, second} <= {*variables_in(term)}
            for term in terms(equation.right)
        )
    ]


def moderations(equation: Equation, both_ways: bool = False) -> list[tuple[Expr, Expr]]:
    """Each predictor with what changes its slope: first the interactions, then the curves."""
    pairs = interactions(equation)
    pairs += [(second, first) for first, second in pairs] * both_ways
    return pairs + [(x, x) for x in predictors(equation) if changes_slope(equation, x, x)]


def once_for_each_text(spec: Spec, pairs: Iterable[tuple[Expr, Expr]]) -> list[tuple[Expr, Expr]]:
    """A moderator's dummies are shown together, so its first stands for all."""
    first: dict[object, tuple[Expr, Expr]] = {}
    for x, by in pairs:
        first.setdefault((x, spec.categories_of(by) or by), (x, by))
    return [*first.values()]


def predictor_names(spec: Spec, equation: Equation) -> dict[str, Expr]:
    """A text predictor's own name is among them, with its first dummy."""
    named = {variable.name: variable for variable in predictors(equation)}
    for variable in predictors(equation):
        if own := spec.categories_of(variable):
            named.setdefault(own.column, variable)
    return named


def chosen_levels(categories: Categories, given: object = None) -> dict[str, dict[Expr, float]]:
    """One level or several by name, or all for None; each with the values of the dummies."""
    levels, what = categories.levels, f"level of {categories.column} called"
    if given is not None:
        names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        levels = tuple(levels[choose(what, name, levels)] for name in [*names] or [""])
    return {k: {column(d): code for d, code in categories.codes(k).items()} for k in levels}


def chosen_predictor(spec: Spec, equation: Equation, name: object) -> Expr:
    """By its name; for None the first."""
    known = predictor_names(spec, equation)
    if not known:
        raise ModelError(
            f"The equation '{equation.label}' has no curve: no variable stands on its right side "
            "alone. Write it as 'outcome = ...', or look at its residuals."
        )
    what = f"predictor in '{equation.label}' called"
    return [*known.values()][0 if name is None else choose(what, name, [*known])]


def chosen_equation(spec: Spec, label: object) -> int:
    """By its label or its outcome; for None the last relation, or else the last equation."""
    if label is None:
        label = (relations(spec) or spec.groups[0].equations)[-1].label
    explaining = [e.label for e in spec.groups[0].equations if e.left.name == str(label)]
    if len(explaining) == 1 and str(label) not in spec.labels:
        label = explaining[0]
    return choose("equation", label, spec.labels)
