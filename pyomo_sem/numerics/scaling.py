"""Units in which a solver's tolerances mean the same for every model, column size and weight.

The objective is scaled to about one for each residual, and each unknown to unit curvature. A unit
is then about a standard error, so that W_n's weights of 1/n² hide nothing from the solver.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.numerics.hoisting import hoisted_program
from pyomo_sem.numerics.kernels import convex_part, first_derivatives, gauss_newton, split_squares
from pyomo_sem.numerics.program import LOCAL, Point, Program, State, Term, unknowns

# Units need no precision, so a larger sum is estimated from this many evenly spaced cases.
_SAMPLE = 2000
# An exact fit has no residual to measure by; units then follow the size of the unknowns.
_SMALLEST_RELATIVE_OBJECTIVE = 1e-10
_ROUNDING_NOISE = 1e-26
# Of an unknown's size. The slopes that its unit is inherited through may all vanish at the point.
_SMALLEST_INHERITED_UNIT = 1e-8


@dataclass(frozen=True, eq=False)
class Scaling:
    objective: float  # a factor
    local: Array  # the size of a unit, for each slot
    shared: Array
    # The objective's factor before it is lowered to keep tolerances above rounding noise.
    per_residual: float = 1.0

    def of(self, symbol: Expr) -> float:
        return float((self.local if symbol.kind == LOCAL else self.shared)[symbol.name])

    def flat(self, n: int) -> Array:
        return np.concatenate([np.repeat(self.local, n), self.shared])


def sampled_sums(point: Point, exprs: list[Expr], term: Term) -> Array:
    count = point.program.count(term.cases)
    if term.once or count <= _SAMPLE:
        return point.totals(exprs, term)
    sample = point.program.numbers(term.cases)[:: count // _SAMPLE]
    return point.totals(exprs, Term(term.expr, sample)) * (count / len(sample))


@np.errstate(all="ignore")
def find_scaling(program: Program, state: State, multipliers: Array | None = None) -> Scaling:
    """With the rows' `multipliers`, the squares in those rows stand in for the objective."""
    if program.is_deviance:
        return _in_units(Point(program, state), _deviance_curvature(program, state), 1.0, 1.0)
    point = Point(program, state)
    slots = len(program.local_names)
    curvature = np.zeros(slots + len(program.shared_names))
    objective, residual_count = 0.0, 0
    weighted: list[tuple[float, Term]] = []
    if multipliers is not None:
        pairs = zip(np.abs(multipliers), program.rows, strict=True)
        weighted = [(m, t) for m, row in pairs for t in row.terms if m and split_squares(t.expr)[0]]
    for weight, term in weighted or [(1.0, term) for term in program.objective]:
        diagonal = {
            a: e for (a, b), e in gauss_newton(term.expr, unknowns(term.expr)).items() if a is b
        }
        typical = term.expr if term.typical is None else term.typical
        sums = weight * np.abs(sampled_sums(point, [typical, *diagonal.values()], term))
        objective += sums[0]
        curvature[[_position(s, slots) for s in diagonal]] += sums[1:]
        squares = max(len(split_squares(term.expr)[0]), 1)
        residual_count += squares * (1 if term.once else program.count(term.cases))
    curvature[~np.isfinite(curvature)] = 0

    sample, size = _sample_and_sizes(point)
    whole = float(curvature @ size**2)
    if any(term.typical is not None for term in program.objective):
        whole = 0.0  # outliers would make up this too
    if objective < _ROUNDING_NOISE * whole:  # an exact fit, which constraints may yet spoil
        objective = 1e-2 * float(curvature[:slots] @ sample.var(axis=1))
    floored = (max(objective, least * whole) for least in (1e-20, _SMALLEST_RELATIVE_OBJECTIVE))
    per_residual, factor = (max(residual_count, 1) / f if 0 < f < np.inf else 1.0 for f in floored)
    return _in_units(point, curvature, factor, per_residual)


def _sample_and_sizes(point: Point) -> tuple[Array, Array]:
    sample = point.locals[:, :: max(point.program.n // _SAMPLE, 1)]
    return sample, np.concatenate([np.sqrt(np.mean(sample**2, axis=1)), np.abs(point.shared)])


def _deviance_curvature(program: Program, state: State) -> Array:
    """The diagonal of the Gauss-Newton Hessian, summed over the cases."""
    extended, hoisting = hoisted_program(program)
    point = Point(extended, hoisting.extended(program, state))
    of_slots, half = np.zeros(len(program.local_names)), np.zeros((len(point.shared),) * 2)
    for term in extended.objective:
        pairs = convex_part(term.expr, unknowns(term.expr)).items()
        entries = {(a, b): entry for (a, b), entry in pairs if a is b or a.kind != LOCAL}
        for (a, b), value in zip(
            entries, sampled_sums(point, [*entries.values()], term), strict=True
        ):
            if a.kind == LOCAL:
                of_slots[a.name] += value
            else:
                half[a.name, b.name] += value if a is b else 2 * value
    jacobian = hoisting.derivatives(point.shared[: hoisting.count])[0]
    chain = np.vstack([np.eye(hoisting.count), jacobian])
    curvature = np.append(of_slots, (chain * (half @ chain)).sum(axis=0))
    return np.where(np.isfinite(curvature), curvature, 0.0)


def _in_units(point: Point, curvature: Array, factor: float, per_residual: float) -> Scaling:
    slots = len(point.program.local_names)
    curvature[:slots] /= point.program.n
    unit = np.full(len(curvature), np.nan)
    unit[curvature > 0] = (factor * curvature[curvature > 0]) ** -0.5
    if np.isnan(unit).any():
        size = _sample_and_sizes(point)[1]
        _inherit_from_constraints(point, unit, size)
        unit = np.where(curvature > 0, unit, np.maximum(unit, _SMALLEST_INHERITED_UNIT * size))
        unit = np.where(np.isnan(unit), np.where(size > 0, size, 1.0), unit)
    return Scaling(factor, unit[:slots], unit[slots:], per_residual)


def _position(symbol: Expr, slots: int) -> int:
    return int(symbol.name if symbol.kind == LOCAL else slots + symbol.name)


def _inherit_from_constraints(point: Point, unit: Array, size: Array) -> None:
    """An unknown outside the objective gets the unit that the others in its constraint imply."""
    program, slots = point.program, len(point.program.local_names)
    gradients = []
    families = [(row.terms, False) for row in program.rows]
    families += [((Term(row.expr, row.cases),), True) for row in program.case_rows]
    for terms, per_case in families:
        squared, summed = np.zeros(len(unit)), np.zeros(len(unit))
        plain = np.zeros(len(unit), dtype=bool)
        for term in terms:
            first = first_derivatives(term.expr, unknowns(term.expr))
            plain[[_position(s, slots) for s, e in first.items() if e.op == "num"]] = True
            apart = {s: e**2 for s, e in first.items() if per_case or s.kind == LOCAL}
            together = {s: e for s, e in first.items() if s not in apart}
            for target, entries in ((squared, apart), (summed, together)):
                places = [_position(s, slots) for s in entries]
                target[places] += sampled_sums(point, list(entries.values()), term)
        gradients.append((np.nan_to_num(np.sqrt(squared + summed**2), posinf=0.0), plain))
    # A constant partial, as in an unknown's definition, is the safe guide; that of a·b is near 0
    # where b is. Statistics nest, so an unknown may have to wait for its neighbour's unit.
    for needs_definition in (True, True, True, False):
        for gradient, plain in gradients:
            norm = np.sqrt(np.nansum((gradient * unit) ** 2))
            open_ = np.isnan(unit) & (gradient > 0)
            if norm > 0 and not needs_definition:
                unit[open_] = np.minimum(norm / gradient[open_], np.maximum(size[open_], 1.0))
            elif norm > 0 and (open_ & plain).sum() == 1:
                unit[open_ & plain] = norm / gradient[open_ & plain]
