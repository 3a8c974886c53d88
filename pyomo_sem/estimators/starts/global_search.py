"""Looks for all the good optima of a few equations' parameters, on a sample of cases."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.functions import kink_arguments
from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.starts.feasibility import FeasibleSet
from pyomo_sem.estimators.starts.separable import SeparableFit, linear_among
from pyomo_sem.estimators.starts.stacking import Equation, stacked
from pyomo_sem.estimators.starts.trial_values import (
    ALL_MAGNITUDES,
    COUNT,
    frequencies,
    is_periodic_in,
    trial_values,
    within,
)
from pyomo_sem.numerics.program import Point

# Rows for trying values, for ranking the optima, and for placing a breakpoint among the cases.
_FEW_ROWS, _MORE_ROWS, _MOST_ROWS = 200, 1000, 10_000
_MOST_TRIALS, _MOST_REFINED, _MOST_SWEEPS = 1200, 24, 4
_MOST_RANKED = 6
# In units of χ²: a gain that is no longer worth a step, on the way and at the end.
_ROUGH, _FINE = 0.1, 1e-4
# In the same units, how near two fitted curves lie if they are one optimum. A breakpoint has
# shallow optima within a few standard errors, which are left to the estimator.
_SAME_CURVE, _SAME_BROKEN_LINE = 0.1, 9.0
# At least this share of the cases lie on each side of a surface that runs through them.
_OUTSIDE = 0.2


def margin(rows: int) -> float:
    """A start that looks worse by more χ² than this will not come out best.

    The looks deceive, since they come from a sample of the cases and from rough scores.
    """
    return 20 + 4 * rows**0.5


class Ranked(NamedTuple):
    """Points, best first, and by how much χ² each is worse than the first."""

    points: Array
    gaps: Array


class GlobalSearch:
    def __init__(
        self,
        point: Point,
        equations: Sequence[Equation],
        unknowns: tuple[Expr, ...],
        bounds: tuple[Array, Array],
    ) -> None:
        self._point, self._equations = point, equations
        self._unknowns, self._bounds = unknowns, bounds
        self._exprs = tuple(expr for expr, _ in equations)
        in_kinks = symbols(*kink_arguments(*self._exprs))
        self._breakpoints = [k for k, unknown in enumerate(unknowns) if unknown in in_kinks]

    def _fit(
        self, rows: int, held: Sequence[Expr] = (), feasible: FeasibleSet | None = None
    ) -> SeparableFit:
        """The unknowns that are `held` by constraints are not projected out."""
        stacks = stacked(self._point, self._equations, self._unknowns, rows)
        linear = linear_among(self._exprs, tuple(u for u in self._unknowns if u not in held))
        return SeparableFit(stacks, self._unknowns, linear, self._bounds, feasible)

    def _trials(self, fit: SeparableFit, rng: np.random.Generator) -> dict[int, Array]:
        searched = np.flatnonzero(~fit.is_linear).tolist()
        found = trial_values(fit.stacks, self._unknowns, [self._unknowns[k] for k in searched], rng)
        lower, upper = self._bounds
        return {
            k: within(own, lower[k], upper[k], rng) for k, own in zip(searched, found, strict=True)
        }

    def _drawn(self, trials: dict[int, Array], count: int, rng: np.random.Generator) -> Array:
        points = np.ones((count, len(self._unknowns)))
        for k, values in trials.items():
            points[:, k] = rng.permutation(np.resize(values, count))
        return points

    def at_random(self, rng: np.random.Generator) -> Array:
        """One of the better half of a few trials."""
        fit = self._fit(_FEW_ROWS)
        points, sums = fit.profiled(self._drawn(self._trials(fit, rng), 20, rng))
        return points[rng.choice(np.argsort(sums)[: max(np.isfinite(sums).sum() // 2, 1)])]

    def unconstrained(self) -> Ranked:
        """Refines the best of many trials, and then tries each unknown anew beside the others."""
        fit, rng = self._fit(_FEW_ROWS), np.random.default_rng(0)
        trials = self._trials(fit, rng)
        if not (count := len(trials)):
            return Ranked(fit.profiled(np.ones((1, len(self._unknowns))))[0], np.zeros(1))
        points = self._drawn(trials, min(max(COUNT, 60 * count**2), _MOST_TRIALS), rng)
        points[0] = np.clip(1.0, *self._bounds)  # where an unknown without effect stays
        points, sums = fit.profiled(points)
        best = np.argsort(sums.astype(np.float32), kind="stable")[: min(5 * count, _MOST_REFINED)]
        points, sums = fit.refined(points[best], 6 + 4 * count, _ROUGH)
        wide = {
            k: np.append(own[: COUNT // 3 * (count > 1)], ALL_MAGNITUDES)
            for k, own in trials.items()
        }
        for k, own in trials.items():
            if any(is_periodic_in(expr, self._unknowns[k]) for expr in self._exprs):
                wide[k] = frequencies(own)
        points = _swept(fit, points, sums, lambda k, _: wide[k], 1 + (count > 2), 3)
        return self._ranked(self._larger(fit), _distinct(fit, points, np.inf, _SAME_CURVE).points)

    def _larger(self, fit: SeparableFit) -> SeparableFit:
        if self._point.program.n * len(self._equations) <= fit.rows:
            return fit
        return self._fit(_MOST_ROWS if self._breakpoints else _MORE_ROWS)

    def nearest_feasible(self, points: Array, held: Sequence[Expr], feasible: FeasibleSet) -> Array:
        swapped = feasible.interchanged(points, self._exprs)
        return self._fit(_FEW_ROWS, held, feasible).refined(swapped, 0, _ROUGH)[0][0]

    def constrained(
        self, points: Array, held: Sequence[Expr], feasible: FeasibleSet
    ) -> Ranked | None:
        """From unconstrained optima. None if no feasible point was found."""
        fit, rng = (
            self._fit(_MOST_ROWS if self._breakpoints else _MORE_ROWS, held, feasible),
            np.random.default_rng(0),
        )
        points = feasible.interchanged(points, self._exprs)
        if not feasible.is_convex:
            small = self._fit(_FEW_ROWS, held, feasible)
            places = [self._unknowns.index(unknown) for unknown in held]
            points = np.vstack([points, _other_branches(small, points[0], places, rng)])
            points = _distinct(
                small, small.refined(points, 12, _ROUGH)[0], np.inf, _SAME_CURVE
            ).points
        found = self._ranked(fit, points)
        return found if np.isfinite(fit.refined(found.points[:1], 0, _ROUGH)[1][0]) else None

    def _ranked(self, fit: SeparableFit, points: Array) -> Ranked:
        points, sums = fit.refined(points[:_MOST_RANKED], 3, _ROUGH)
        near = ~(fit.rows * np.log(sums / sums[0]) > 3 * margin(fit.rows))
        points, sums = fit.refined(points[near], 20 if fit.feasible else 60, _FINE)
        if self._breakpoints:
            scales = fit.scales(points[:1])[0] / np.sqrt(sums[0] / fit.rows)
            offsets = np.outer([1, -1], np.linspace(0.5, 15, 30)).ravel()
            nearby = {k: offsets / scales[k] for k in self._breakpoints}
            points = _swept(
                fit, points, sums, lambda k, x: x + nearby.get(k, offsets[:0]), 1, 4, _FINE
            )
        same = _SAME_BROKEN_LINE if self._breakpoints else _SAME_CURVE
        return _distinct(fit, points, margin(fit.rows), same)


def _swept(
    fit: SeparableFit,
    points: Array,
    sums: Array,
    values: Callable[[int, float], Array],
    leaders: int,
    kept: int,
    least_gain: float = _ROUGH,
) -> Array:
    """Gives each unknown of the best points other `values` in turn, and refines the best `kept`."""
    for _ in range(_MOST_SWEEPS):
        proposals = []
        for leader in _distinct(fit, points, np.inf, _SAME_CURVE).points[:leaders]:
            for k in np.flatnonzero(~fit.is_linear).tolist():
                line = np.unique(np.clip(values(k, leader[k]), fit.bounds[0][k], fit.bounds[1][k]))
                trials = np.tile(leader, (len(line), 1))
                trials[:, k] = line
                trials, reached = fit.profiled(trials)
                padded = np.pad(reached, 1, constant_values=np.inf)
                minima = np.flatnonzero((reached < padded[:-2]) & (reached <= padded[2:]))
                proposals.append(trials[minima[np.argsort(reached[minima])[:kept]]])
        if not len(trials := np.vstack(proposals)):
            break
        before = sums[0]
        trials, reached = fit.refined(trials, 15, least_gain)
        order = np.argsort(np.append(sums, reached), kind="stable")
        points, sums = np.vstack([points, trials])[order], np.append(sums, reached)[order]
        if not fit.rows * np.log(before / sums[0]) > 10 * least_gain:
            break
    return points


def _other_branches(
    fit: SeparableFit, point: Array, places: list[int], rng: np.random.Generator
) -> Array:
    """The point with each of these unknowns reversed, and all but zero; and with all at random."""
    factors = np.ones((2 * len(places) + 9, len(point)))
    for row, k in enumerate(places):
        factors[2 * row : 2 * row + 2, k] = -1, 1e-3
    factors[-9, places] = -1
    factors[-8:, places] = rng.normal(size=(8, len(places)))
    points = point * factors
    # An estimate of 0, as of an equation without a fixed coefficient, has no direction to vary.
    usual = np.sqrt(fit.rows) / fit.scales(point[None])[0]
    points[-4:, places] += rng.normal(size=(4, len(places))) * usual[places]
    return points


def _distinct(fit: SeparableFit, points: Array, largest_gap: float, same: float) -> Ranked:
    """By their fitted values, so that a symmetry of the model counts once."""
    residuals = fit.residuals(points)
    if fit.has_distances:
        # Where a function is steep, its distance looks short even if it is 0 far from all cases.
        is_near = np.minimum((residuals > 0).mean(axis=1), (residuals < 0).mean(axis=1)) > _OUTSIDE
        is_near |= not is_near.any()
        points, residuals = points[is_near], np.abs(residuals[is_near])
    sums = np.nan_to_num((residuals**2).sum(axis=1), nan=np.inf)
    gaps, kept = fit.rows * np.log(sums / sums[0]), [0]
    for k in np.flatnonzero(gaps < largest_gap).tolist():
        if (((residuals[kept] - residuals[k]) ** 2).sum(axis=1) > same * sums[0] / fit.rows).all():
            kept.append(k)
    return Ranked(points[kept], np.nan_to_num(gaps[kept]))
