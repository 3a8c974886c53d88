"""A slope against a moderator, with the region where it differs from 0 (Johnson and Neyman)."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.special import ndtri

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import ModelError
from pyomo_sem.inference.effects import Points
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.language.spec import Equation, Spec
from pyomo_sem.language.splines import shape_constraints
from pyomo_sem.language.structure import (
    changes_slope,
    chosen_equation,
    chosen_groups,
    chosen_levels,
    chosen_predictor,
    moderations,
    relations,
)
from pyomo_sem.report import drawing as d
from pyomo_sem.report.curves import (
    FEW_VALUES,
    band_entry,
    cross_sections,
    draw_band,
    held_text,
    others_of,
    outcome_text,
)
from pyomo_sem.report.effects import check_explicit

# Halvings of a step of the grid, which place a boundary to about 1e-9 of the range.
_HALVINGS = 22
_REGION = {"color": d.colour(4), "alpha": 0.16, "linewidth": 0}


def _pair(spec: Spec, equation: Equation, x: object, moderator: object) -> tuple[Expr, Expr]:
    """What is not named comes from the first pair that suits in which the slope changes."""
    along, by = (None if n is None else chosen_predictor(spec, equation, n) for n in (x, moderator))
    if along is not None and by is not None:
        return along, by
    for first, second in moderations(equation, both_ways=True):
        if along in (None, first) and by in (None, second):
            return first, second
    cause = "no variable changes" if by is None else f"{by.name} does not change"
    slope = "the slopes" if along is None else f"the slope in {along.name}"
    raise ModelError(
        f"In the equation '{equation.label}', {cause} {slope}. Choose another equation or other "
        "variables; fit.effect gives a constant slope with its interval."
    )


def regions(side: Callable[[Array], Array], grid: Array) -> list[tuple[float, float]]:
    """The stretches of the grid's range on which `side` keeps one value other than 0."""
    sides = side(grid)
    changes = np.flatnonzero(np.diff(sides))
    # A steep slope can pass through its whole band within a step, so each end is found alone.
    ends = []
    for inner, outer in ((changes, changes + 1), (changes + 1, changes)):
        inside, outside = grid[inner], grid[outer]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            stays = side(middle) == sides[inner]
            inside, outside = np.where(stays, middle, inside), np.where(stays, outside, middle)
        ends.append(inside)
    stretches = zip(
        [grid[0], *ends[1]], [*ends[0], grid[-1]], sides[[0, *(changes + 1)]], strict=True
    )
    found: list[tuple[float, float]] = []
    for low, high, value in stretches:
        # A corner has no slope, but does not interrupt a region.
        if value and found and low - found[-1][1] < 1e-6 * (grid[-1] - grid[0]):
            found[-1] = found[-1][0], high
        elif value:
            found.append((low, high))
    return found


def _region_text(found: Sequence[tuple[float, float]], grid: Array, name: str) -> str:
    def stretch(low: float, high: float) -> str:
        if low == grid[0]:
            return f"{name} < {d.short(high)}"
        above = f"{name} > {d.short(low)}"
        return above if high == grid[-1] else f"{d.short(low)} < {name} < {d.short(high)}"

    if found == [(grid[0], grid[-1])]:
        return "differs from 0 over the whole range"
    return f"differs from 0 where {' or '.join(stretch(*ends) for ends in found)}"


def _has_binding_shape(results: Results, equation: Equation) -> bool:
    own = (spline for spline in results.spec.splines if spline.label == equation.label)
    return any(results.constraints["active"].get(c.name) for s in own for c in shape_constraints(s))


def draw_effect(
    ax: Axes,
    results: Results,
    inference: Inference,
    equation: object = None,
    x: object = None,
    moderator: object = None,
    group: object = None,
    level: float = 0.95,
) -> None:
    """Over the range of the moderator's cases, or at each of its values if they are few."""
    spec, shade = results.spec, d.colour(0)
    number = chosen_groups(spec, group)[0]
    if equation is None:
        equation = next((e.label for e in reversed(relations(spec)) if moderations(e)), None)
    position = chosen_equation(spec, equation)
    chosen = spec.groups[number].equations[position]
    along, by = _pair(spec, chosen, x, moderator)
    check_explicit(chosen)
    section = cross_sections(results, inference, [number], position, by)[number]

    def with_reach(points: Points) -> tuple[Array, Array]:
        slopes, errors = section.fitted.slopes(along, points)
        return slopes, ndtri((1 + level) / 2) * errors

    def side(values: Array) -> Array:
        slopes, reach = with_reach({by: values})
        return np.where((reach > 0) & (np.abs(slopes) > reach), np.sign(slopes), 0)

    ax.axhline(0, color=d.INK, linewidth=0.8, zorder=2)
    entries: list[tuple[Artist, str]]
    text = spec.categories_of(by)
    if len(grid := np.unique(section.x)) <= FEW_VALUES:
        if text:
            d.name_ticks(ax.xaxis, text.levels)
            levels, grid = chosen_levels(text).values(), np.arange(float(len(text.levels)))
            points = {v: np.array([own[v] for own in levels]) for v in spec.dummies_with(by)}
        else:
            ax.set_xticks(grid)
            points = {by: grid}
        slopes, reach = with_reach(points)
        ax.vlines(grid, slopes - reach, slopes + reach, color=shade, gid="intervals")
        (dots,) = ax.plot(grid, slopes, "o", color=shade, gid="curve")
        ax.margins(x=0.3)
        interval = f", with its {100 * level:g}% confidence interval" * bool((reach > 0).any())
        entries = [(dots, "slope" + interval)]
    else:
        grid = section.grid()
        slopes, reach = with_reach({by: grid})
        curve, has_band = draw_band(ax, grid, slopes, reach, shade)
        entries = [(curve, "slope"), *[band_entry(level, shade)] * has_band]
        found = regions(side, grid)
        for low, high in found:
            ax.axvspan(low, high, zorder=1, gid="region", **_REGION)  # type: ignore[arg-type]
        if found:
            where = _region_text(found, grid, d.clipped(by.name, 16))
            entries.append((Patch(**_REGION), where))  # type: ignore[arg-type]
        elif has_band:
            entries.append((Patch(alpha=0), "nowhere differs significantly from 0"))
        if has_band and _has_binding_shape(results, chosen):
            entries.append((Patch(alpha=0), "too narrow a band where the shape is binding"))
        ax.margins(x=0)
    others = [v for v in others_of(spec, chosen, by) if changes_slope(chosen, along, v)]
    slope = f"slope of {outcome_text(results, chosen)} in {along.name}"
    d.set_labels(ax, text.column if text else by.name, slope)
    title = f"Slope of {d.clipped(chosen.label)} in {d.clipped(along.name)}{held_text(others)}"
    d.fit_title(ax, results, [number], title)
    d.legend(ax, entries)
