"""A latent without a marker has a mirror image: which to start from, and which to report."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, compress

import numpy as np

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import apply, names, nodes, summands, symbols
from pyomo_sem.algebra.functions import FUNCTIONS
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.starts.parameters import ParameterFinder, case_equalities
from pyomo_sem.estimators.starts.pooled import random_coefficients
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.language.spec import LATENT, PARAM, varies_by_case
from pyomo_sem.numerics.program import (
    DATA,
    LOCAL,
    SHARED,
    Point,
    State,
    local,
    selection,
    symbols_of,
)

# With more latents than this, only one at a time is reversed.
_MOST_FOR_PAIRS = 3


def reversed_slots(formulation: Formulation, state: State, reference: Array | None) -> list[int]:
    """The latents without a fixed loading that run against their first indicator.

    With `reference` scores, those that run against these.
    """
    point, turned = Point(formulation.program, state), []
    in_own_units = random_coefficients(formulation)
    with_columns = [body for body, _ in case_equalities(formulation) if symbols_of(body, DATA)]
    for slot in range(len(formulation.spec.latents)):
        measuring = [
            r
            for r in formulation.residuals
            if local(slot) in symbols_of(r.exact, LOCAL) and symbols_of(r.exact, DATA)
        ]
        # Only a parameter can take up the change of sign.
        partials = [derivative(r.exact, local(slot)) for r in measuring]
        partials += [derivative(e, local(slot)) for e in with_columns if local(slot) in symbols(e)]
        if (
            not measuring
            or local(slot) in in_own_units
            or not all(symbols_of(e, SHARED) for e in partials)
        ):
            continue
        first = min(measuring, key=lambda residual: residual.latent_count)
        at = selection(first.cases)
        target = point.by_case(symbols_of(first.exact, DATA)[0], first.cases)
        if reference is not None:
            target = np.nan_to_num(reference[slot, at])
        if (target - target.mean()) @ point.locals[slot, at] < 0:
            turned.append(slot)
    return turned


def together_then_singly(slots: list[int]) -> Iterator[list[int]]:
    """The sets to reverse, in the order in which to try them."""
    if slots:
        yield slots
    if len(slots) > 1:
        yield from ([slot] for slot in slots)


def mirrored_start(
    formulation: Formulation, state: State, slots: list[int], given: Mask | None = None
) -> State:
    """`state` with these latents' signs reversed, and the parameters not `given` fitted to that."""
    mirrored = state.at(state.x.copy())
    Point(formulation.program, mirrored).locals[slots] *= -1
    if given is None:
        given = np.zeros(len(formulation.spec.parameters), dtype=bool)
    with np.errstate(all="ignore"):
        ParameterFinder(formulation, mirrored).fill(given)
    return formulation.completed(mirrored.clipped(mirrored.x))


def _oriented_by_indicators(formulation: Formulation, given: Mask) -> list[int]:
    """The latents of splines, unless a start value or a constraint speaks of their loadings.

    A spline fits either image, and one a little better only since its knots are not symmetric.
    And `shape="increasing"` must not be met by turning the latent round.
    """
    spec, found = formulation.spec, []
    bodies = (c.body for c in spec.all_constraints if c.kind == "general")
    named = {*names(*bodies, kind=PARAM), *compress(spec.parameters, given)}
    for x in (spline.variable for spline in spec.splines if spline.variable.kind == LATENT):
        slopes = (derivative(e.right, x) for group in spec.groups for e in group.equations)
        loadings = (slope for slope in slopes if not varies_by_case(slope))
        if named.isdisjoint(names(*loadings, kind=PARAM)):
            found.append(spec.latents.index(x.name))
    return found


def reversals(formulation: Formulation, slots: list[int], given: Mask) -> Iterator[list[int]]:
    """The sets of latents whose reversal the model may notice."""
    chosen = given.any() or any(
        s.constraint.kind == "general" and s.constraint.name not in _reported(formulation)
        for s in formulation.stated
    )
    functions = [n for r in formulation.residuals for n in nodes(r.exact) if n.op in FUNCTIONS]
    inside = symbols(*functions, kind=LOCAL) if slots else []
    kept = _oriented_by_indicators(formulation, given)
    slots = [slot for slot in slots if slot not in kept and (chosen or local(slot) in inside)]
    for size in range(1, len(slots) + 1 if len(slots) <= _MOST_FOR_PAIRS else 2):
        yield from map(list, combinations(slots, size))


def is_even(formulation: Formulation, state: State, slots: list[int]) -> bool:
    """Whether reversing these latents and their coefficients changes no residual or constraint.

    It is tried away from `state`, where a constraint could hold on both sides by chance.
    """
    trial = state.at(state.x + 0.1 * np.sin(1.0 + np.arange(len(state.x))))
    image = trial.at(trial.x.copy())
    point = Point(formulation.program, image)
    partials = (derivative(r.exact, local(slot)) for r in formulation.residuals for slot in slots)
    point.locals[slots] *= -1
    point.shared[[p.name for p in symbols(*partials, kind=SHARED)]] *= -1

    def values(at: State) -> Array:
        own = Point(formulation.program, formulation.completed(at))
        stated = (s for s in formulation.stated if s.constraint.kind == "general")
        bodies = [own.sum(s.body) for s in stated]
        return np.concatenate([bodies, *formulation.residual_values(at)])

    return bool(np.allclose(values(trial), values(image), rtol=1e-10, atol=0))


def _reported(formulation: Formulation) -> set[str]:
    """The covariances that are free, or fixed at a value that has no sign."""
    stated = (c for group in formulation.spec.groups for c in group.covariances)
    return {c.name for c in stated if c.left is c.right or not c.value.value}


def misfit(formulation: Formulation, state: State) -> float:
    """In units of χ²: of the equations, and of the constraints that are not about parameters."""
    point = Point(formulation.program, state)
    total = sum(len(v) * np.log(v @ v + 1e-300) for v in formulation.residual_values(state))
    for stated in formulation.stated:
        constraint, body = stated.constraint, stated.body
        if constraint.kind != "general" or constraint.name in _reported(formulation):
            continue
        parts = [replace(t, expr=apply("abs", part)) for t in body for part in summands(t.expr)]
        if stated.form == "row" or body[0].once:
            values, sizes = np.array(point.sum(body)), point.sum(parts)
        else:
            values = point.by_case(body[0].expr, body[0].cases)
            sizes = point.sum(parts) / len(values)
        excess = values - np.clip(values, constraint.lower, constraint.upper)
        total += formulation.program.n * np.mean((excess / (sizes + np.abs(excess) + 1e-300)) ** 2)
    return float(np.nan_to_num(total, nan=np.inf))
