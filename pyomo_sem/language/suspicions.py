"""Warnings about what looks like a slip in a model but may be meant."""

from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher, get_close_matches
from itertools import islice

from pyomo_sem.algebra.expr import ONE, Expr, names, nodes, summands, symbols
from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.errors import did_you_mean
from pyomo_sem.language.parameters import modelled_parameters
from pyomo_sem.language.scopes import Scopes
from pyomo_sem.language.spec import COLUMN, LATENT, PARAM, Equation, Spec, param, variables_in
from pyomo_sem.language.statements import Fitted
from pyomo_sem.language.terms import factored

# Looking for near names is slow, and a few warnings of a kind say enough.
_MOST = 10
# Similarities of names: one slip in a name of two letters, and one in a name of five.
_NEAR, _VERY_NEAR = 0.5, 0.8


def suspicions(scopes: Scopes, spec: Spec, columns: Sequence[str]) -> Iterator[str]:
    yield from _shadowed_columns(scopes, columns)
    yield from _misspelt_variables(scopes, spec, columns)
    yield from _constants_as_parameters(scopes, spec)
    yield from islice(_idle_equalities(scopes, spec), _MOST)
    yield from _no_room_to_centre(spec)
    yield from _growth_without_means(scopes)
    yield from _means_held_equal(spec)


def _uses(scopes: Scopes) -> Counter[str]:
    """In how many statements or lavaan terms each name occurs."""
    parsed = scopes.parsed
    uses = Counter(word for formula in parsed.formulas for word in formula.words)
    uses.update(s.label for c in parsed.modifiable for s in c.settings if s.label)
    return uses


def _shadowed_columns(scopes: Scopes, columns: Sequence[str]) -> Iterator[str]:
    parsed, uses = scopes.parsed, _uses(scopes)
    for name in columns:
        if name in parsed.latents:
            yield (
                f"'{name}' is a latent, so the data's column '{name}' is not used. Rename the "
                "latent if you meant the column."
            )
        elif name in parsed.labels and uses[name] == 1 and name not in parsed.declared:
            terms = (c.term for c in parsed.coefficients if name in [s.label for s in c.settings])
            other = next((term.right[0].text for term in terms if term.right), "z")
            yield (
                f"'{name}' stands before '*', so it is a label and not the data's column. For a "
                f"product of variables write '{name}:{other}'; otherwise choose another label."
            )


def _confounded_sets(equation: Equation) -> Iterator[list[str]]:
    """Sets of parameters that act as one: those of the constant terms, and those of a product."""
    terms = summands(equation.residual)
    uses = Counter(name for term in terms for name in names(term, kind=PARAM))
    constants = [term for term in terms if not variables_in(term)]
    for parts in (constants, *([factored(term)[0]] for term in terms if variables_in(term))):
        yield [name for name in names(*parts, kind=PARAM) if uses[name] == 1]


def _misspelt_variables(scopes: Scopes, spec: Spec, columns: Sequence[str]) -> Iterator[str]:
    parsed, uses = scopes.parsed, _uses(scopes)
    if parsed.declared:
        return
    written = [e for e in spec.groups[0].equations if isinstance(parsed.equations[e.label], Fitted)]
    for equation in written:
        if all(symbol.kind == COLUMN for symbol in symbols(equation.residual)):
            yield (
                f"The equation '{equation.label}' names only columns of the data. If one of them "
                "is meant as a parameter, list the parameters in a 'parameters:' line."
            )
    used = set(spec.columns)
    candidates = {name.casefold(): name for name in (*columns, *spec.latents)}
    confounded = (
        (equation.label, together)
        for equation in written
        for together in _confounded_sets(equation)
        if sum(uses[name] == 1 for name in together) > 1
    )
    for label, together in islice(confounded, _MOST):
        matches = [
            (SequenceMatcher(None, name.casefold(), near).ratio(), name, candidates[near])
            for name in together[:_MOST]
            for near in get_close_matches(name.casefold(), candidates, n=1, cutoff=_NEAR)
            # A column that the model has already must be very near to be meant again.
            if candidates[near] not in used
            or get_close_matches(name.casefold(), [near], cutoff=_VERY_NEAR)
        ]
        if matches:
            _, name, near = max(matches)
            yield (
                f"In the equation '{label}', '{name}' was read as a parameter, and cannot be told "
                f"apart from the others there. Did you mean '{near}'? If not, list the parameters "
                "in a 'parameters:' line."
            )


def _constants_as_parameters(scopes: Scopes, spec: Spec) -> Iterator[str]:
    parsed = scopes.parsed
    if parsed.declared:
        return
    parts = nodes(*(equation.residual for equation in spec.groups[0].equations))
    in_waves = symbols(*(node for node in parts if node.op in ("sin", "cos")), kind=PARAM)
    for name in ("pi", "π"):
        if param(name) in in_waves:
            yield f"'{name}' is a free parameter. For the constant, add '{name} := 3.14159265359'."
    if any(node.op == "pow" and node.args[0] is param("e") for node in parts):
        yield "'e' is a free parameter. For the exponential function, write exp(x)."


def _idle_equalities(scopes: Scopes, spec: Spec) -> Iterator[str]:
    modelled = modelled_parameters(spec)
    others, uses = set(spec.parameters) - set(modelled) - scopes.parsed.declared, _uses(scopes)
    for constraint in spec.all_constraints if others else ():
        for name in names(constraint.body, kind=PARAM):
            if name in others and uses[name] == 1 and not has_statistic(constraint.body):
                yield (
                    f"'{constraint.name}' restricts nothing: it only defines '{name}', which "
                    f"occurs nowhere else.{did_you_mean(name, modelled)} For a quantity to report, "
                    "use ':='."
                )


def _no_room_to_centre(spec: Spec) -> Iterator[str]:
    hard = [c for c in spec.groups[0].constraints if c.penalty is None]
    centred = {c.stated_mean[0] for c in hard if c.kind == "center"}
    for bound in (c for c in hard if c.body in centred and not c.lower < 0 < c.upper):
        yield (
            f"'{bound.body.name}' is centred, and '{bound.name}' leaves its scores no room on both "
            "sides of 0. Drop the centring, and fix an indicator's intercept in its place."
        )


def _growth_without_means(scopes: Scopes) -> Iterator[str]:
    parsed = scopes.parsed
    if parsed.listed("intercepts") or any(not c.term.right for c in parsed.coefficients):
        return
    loadings: dict[str, dict[str, Expr]] = {}
    for coefficient in parsed.coefficients:
        term = coefficient.term
        if term.operator == "=~":
            value = scopes.coefficient(coefficient, 0)
            loadings.setdefault(term.left.text, {})[term.outcome] = value
    levels = {frozenset(row) for row in loadings.values() if set(row.values()) == {ONE}}
    for row in loadings.values():
        times = {value for value in row.values() if value.op == "num"}
        if len(times) > 1 and any(row.keys() <= level for level in levels):
            yield (
                "This looks like a growth model, but it is fitted as lavaan's sem() would: with "
                "free observed intercepts and centred latents. Add the line 'intercepts: latents' "
                "for growth()'s conventions, or 'intercepts: observed' to keep these."
            )
            return


def _means_held_equal(spec: Spec) -> Iterator[str]:
    """Intercepts that are equal by label do not free the latent means, as in lavaan."""
    if len(spec.groups) == 1:
        return

    def constants(equation: Equation) -> list[Expr]:
        return [term for term in summands(equation.right) if term.kind == PARAM]

    centred = set(spec.latents)
    for group in spec.groups:
        bodies = (c.body for c in group.constraints if c.kind == "center")
        centred.intersection_update(names(*bodies, kind=LATENT))
    for first, last in zip(spec.groups[0].equations, spec.groups[-1].equations, strict=True):
        held = [name for name in first.latents if name in centred]
        if held and first.left.kind == COLUMN and constants(first) == constants(last) != []:
            yield (
                f"The intercept of '{first.label}' is equal across groups while '{held[0]}' is "
                "centred in each, so the groups' latent means are held equal too. To compare them, "
                "hold intercepts equal by kind ('equal: intercepts'), or write "
                f"'{held[0]} ~ c(0{', NA' * (len(spec.groups) - 1)})*1'."
            )
            return
