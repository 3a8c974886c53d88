"""Splines in a model: written out with their coefficients, given their knots, and folded up again.

An equation holds a spline as an ordinary sum of coefficients times basis functions, so no estimator
needs to know of it. Until the knots are placed, 0, 1, 2, ... stand in for them.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from pyomo_sem.algebra.expr import (
    ZERO,
    Expr,
    add,
    depends_on,
    nodes,
    substitute,
    summands,
    sym,
    symbols,
)
from pyomo_sem.algebra.splines import basis
from pyomo_sem.language.scopes import Scopes, suffix_of
from pyomo_sem.language.source import Mistake
from pyomo_sem.language.spec import LATENT, PARAM, Constraint, Equation, Spec, Spline
from pyomo_sem.language.statements import NAME, Fitted, SplineCall
from pyomo_sem.language.terms import factored

# The kind of a symbol that is printed as it is.
VERBATIM = "verbatim"
_FOLDED = "spline"
_BOUNDS = {True: (0.0, math.inf), False: (-math.inf, 0.0)}


def _names(label: str, call: SplineCall) -> list[str]:
    return [f"{label}~spline({call.variable.text}){k}" for k in range(1, call.count)]


def _terms(x: Expr, knots: Sequence[float], coefficients: Sequence[Expr]) -> list[Expr]:
    functions = basis(x, tuple(knots or range(len(coefficients) + 1)))
    return [c * function for c, function in zip(coefficients, functions, strict=True)]


def written_out(label: str, equation: Fitted | str) -> Fitted | str:
    """With a sum in place of each spline's stand-in. Its coefficients are named by the label."""
    if isinstance(equation, str) or not equation.splines:
        return equation
    words, curves = dict(equation.words), {}
    for call in equation.splines:
        x, names = sym(NAME, call.variable.text), _names(label, call)
        coefficients = [sym(NAME, name) for name in names]
        curves[sym(NAME, call.stand_in) * x] = add(*_terms(x, call.knots, coefficients))
        del words[call.stand_in]
        words |= dict.fromkeys(names, call.span)
    left, right = equation.sides
    return replace(equation, words=words, sides=(left, substitute(right, curves)))


def _refuse_second_line(spec: Spec, spline: Spline, call: SplineCall) -> None:
    """A free slope beside a spline could never be told from the spline's own."""
    equations, x = spec.groups[0].equations, spline.variable
    roots = (*(e.residual for e in equations), *(c.body for c in spec.all_constraints))
    uses = Counter(
        p for root in roots for term in summands(root) for p in symbols(term, kind=PARAM)
    )
    terms = summands(equations[spec.labels.index(spline.label)].right)
    if _terms(x, spline.knots, spline.coefficients[0])[0] in terms:
        for slope, rest in map(factored, terms):
            if rest is x and slope.kind == PARAM and uses[slope] == 1:
                raise Mistake(
                    f"A spline holds a straight line, so '{slope.name}' cannot be estimated beside "
                    f"it. Remove '{slope.name}*{x.name}'.",
                    call.span,
                )


def shape_constraints(spline: Spline) -> Iterator[Constraint]:
    """They do not depend on the knots, and hold between the knots too."""
    shapes = spline.shapes
    rises, is_convex = "increasing" in shapes, "convex" in shapes
    is_monotone, bends = rises or "decreasing" in shapes, is_convex or "concave" in shapes
    for slopes in dict.fromkeys(spline.coefficients):
        suffix = suffix_of(spline.coefficients.index(slopes))
        named = f"{spline.name}{suffix}:"
        for k, slope in enumerate(slopes, start=1):
            # Of slopes that are in order, the one nearest 0 decides.
            if is_monotone and (not bends or k == (1 if rises == is_convex else len(slopes))):
                yield Constraint(f"{named} {shapes[0]} {k}", slope, *_BOUNDS[rises])
        for k, (before, after) in enumerate(pairwise(slopes) if bends else (), start=1):
            yield Constraint(f"{named} {shapes[-1]} {k}", after - before, *_BOUNDS[is_convex])


def with_splines(scopes: Scopes, spec: Spec) -> Spec:
    """Adds the record of each spline, and the constraints of its shape."""
    splines = []
    for label, equation in scopes.parsed.equations.items():
        for call in equation.splines if isinstance(equation, Fitted) else ():
            coefficients = tuple(
                tuple(scopes.parameter(name, group) for name in _names(label, call))
                for group in range(scopes.groups)
            )
            variable = scopes.variables[call.variable.text]
            splines.append(Spline(label, variable, coefficients, call.knots, call.shapes))
            _refuse_second_line(spec, splines[-1], call)
    added = (constraint for spline in splines for constraint in shape_constraints(spline))
    return replace(spec, splines=(*splines,), constraints=(*spec.constraints, *added))


def _rewritten(spec: Spec, new: Callable[[Spline, Sequence[Expr]], Sequence[Expr]]) -> Spec:
    """`new` gives what replaces a spline's terms, from its coefficients; it may give fewer."""
    replacements: dict[Expr, Expr] = {}
    for spline in spec.splines:
        for own in spline.coefficients:
            old = _terms(spline.variable, spline.knots, own)
            replacements |= dict.fromkeys(old, ZERO) | dict(
                zip(old, new(spline, own), strict=False)
            )

    def rewritten(equation: Equation) -> Equation:
        return replace(equation, right=substitute(equation.right, replacements))

    groups = (replace(g, equations=tuple(map(rewritten, g.equations))) for g in spec.groups)
    return replace(spec, groups=tuple(groups)) if replacements else spec


def with_knots(spec: Spec, knots: Sequence[Sequence[float]]) -> Spec:
    """`knots` are those of each spline in turn."""
    placed = {s: replace(s, knots=tuple(own)) for s, own in zip(spec.splines, knots, strict=True)}
    spec = _rewritten(spec, lambda s, own: _terms(s.variable, placed[s].knots, own))
    return replace(spec, splines=tuple(placed.values()))


def straightened(spec: Spec) -> Spec:
    """With a straight line for each spline, and without what is said of their coefficients."""
    every = [own for spline in spec.splines for own in spline.coefficients]
    named, gone = {c for own in every for c in own}, {c.name for own in every for c in own[1:]}
    spec = _rewritten(spec, lambda spline, own: [own[0] * spline.variable])

    def kept(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
        return tuple(c for c in constraints if not depends_on(c.body, named))

    return replace(
        spec,
        parameters=tuple(name for name in spec.parameters if name not in gone),
        groups=tuple(replace(g, constraints=kept(g.constraints)) for g in spec.groups),
        constraints=kept(spec.constraints),
        penalties=tuple(p for p in spec.penalties if not depends_on(p.body, named)),
        starts={name: value for name, value in spec.starts.items() if name not in gone},
        derived={},
        derived_by_name={},
        splines=(),
    )


def _options(spline: Spline) -> str:
    places = ", ".join(repr(knot).removesuffix(".0") for knot in spline.knots)
    shapes = ", ".join(f'"{shape}"' for shape in spline.shapes)
    shapes = f"c({shapes})" if len(spline.shapes) > 1 else shapes
    return f"knots={f'c({places})' if places else spline.count}" + f", shape={shapes}" * bool(
        shapes
    )


def folded(spec: Spec, with_options: bool = False) -> Spec:
    """For display alone: each spline is one node, which cannot be evaluated."""

    def node(spline: Spline, _: object) -> list[Expr]:
        options = [sym(VERBATIM, _options(spline))] * with_options
        return [Expr(_FOLDED, (spline.variable, *options))]

    implied = {constraint for spline in spec.splines for constraint in shape_constraints(spline)}
    hidden = coefficient_names(spec)
    return replace(
        _rewritten(spec, node),
        parameters=tuple(name for name in spec.parameters if name not in hidden),
        constraints=tuple(c for c in spec.constraints if c not in implied),
    )


def is_folded(expr: Expr) -> bool:
    return any(node.op == _FOLDED for node in nodes(expr))


def has_latent_spline(spec: Spec) -> bool:
    return any(spline.variable.kind == LATENT for spline in spec.splines)


def coefficient_names(spec: Spec) -> set[str]:
    return {c.name for spline in spec.splines for own in spline.coefficients for c in own}
