"""An equation as a curve over the cases, with its confidence band; simple slopes."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.optimize import brentq
from scipy.special import ndtri

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.functions import kink_arguments
from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.inference.effects import FittedEquation
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.language.spec import LATENT, Equation, Spec, variables_in
from pyomo_sem.language.statements import COUNT
from pyomo_sem.language.structure import (
    chosen_equation,
    chosen_groups,
    chosen_levels,
    chosen_predictor,
    interactions,
)
from pyomo_sem.report import drawing as d
from pyomo_sem.report.diagnostics import telling_residuals
from pyomo_sem.report.effects import finite_numbers
from pyomo_sem.report.outcomes import scale_of

_GRID = 201
# A moderator with at most so many values is shown at each of them.
FEW_VALUES = 3


class CrossSection:
    """One group's equation along one variable, with the others held at their means."""

    def __init__(
        self, results: Results, inference: Inference, group: int, position: int, along: Expr
    ) -> None:
        self.fitted = FittedEquation(results, inference.covariance, group, position)
        self.equation, self.held, self._along = self.fitted.equation, self.fitted.held, along
        sample, own = results.sample, results.dataset.group_of_case == group
        values = {v: sample.values(group, v) for v in variables_in(self.equation.right)}
        self.residuals: Array = telling_residuals(results, self.equation.label)[own]
        self.used = np.isfinite([self.residuals, *values.values()]).all(axis=0)
        self.residuals = self.residuals[self.used]
        self.cases = {variable: column[self.used] for variable, column in values.items()}
        self.x = self.cases[along]

    def values(self, expr: Expr, x: Array | float) -> Array:
        return self.fitted.values(expr, {self._along: x})

    def errors(self, expr: Expr, x: Array) -> Array:
        return self.fitted.errors(expr, {self._along: x})

    def breakpoints(self) -> list[float]:
        """Where a pos, abs, min or max changes sides, within the range of the cases."""
        grid, found = np.linspace(self.x.min(), self.x.max(), _GRID), []
        for side in kink_arguments(self.equation.right):
            heights = self.values(side, grid)
            signed = np.isfinite(heights) & (heights != 0)
            ends, signs = grid[signed], np.sign(heights[signed])
            for k in np.flatnonzero(np.diff(signs)):
                found.append(brentq(lambda x, h=side: float(self.values(h, x)), *ends[k : k + 2]))
        found.sort()
        step = 1e-6 * (grid[-1] - grid[0])
        return [x for k, x in enumerate(found) if k == 0 or x - found[k - 1] > step]

    def grid(self) -> Array:
        low, high, breakpoints = self.x.min(), self.x.max(), np.array(self.breakpoints())
        # A band and a slope jump at a breakpoint, so the grid has a point on either side.
        near = np.add.outer(breakpoints, np.array([-1e-7, 0, 1e-7]) * (high - low)).ravel()
        return np.union1d(np.linspace(low, high, _GRID), near)

    def draw(self, ax: Axes, level: float, shade: str) -> tuple[Artist, bool]:
        grid, right = self.grid(), self.equation.right
        reach = ndtri((1 + level) / 2) * self.errors(right, grid)
        return draw_band(ax, grid, self.values(right, grid), reach, shade)


def draw_band(ax: Axes, x: Array, y: Array, reach: Array, shade: str) -> tuple[Artist, bool]:
    """The curve, and whether it got a band."""
    if has_band := bool((reach > 0).any()):
        style = {"color": shade, "alpha": 0.22, "linewidth": 0, "zorder": 2.5, "gid": "band"}
        ax.fill_between(x, y - reach, y + reach, **style)  # type: ignore[arg-type]
    return ax.plot(x, y, color=shade, linewidth=1.6, zorder=3, gid="curve")[0], has_band


def cross_sections(
    results: Results, inference: Inference, groups: Sequence[int], position: int, along: Expr
) -> dict[int, CrossSection]:
    sections = {group: CrossSection(results, inference, group, position, along) for group in groups}
    if not any(section.used.any() for section in sections.values()):
        raise DataError(
            f"No case has all the values of the equation '{results.spec.labels[position]}', so "
            "there is nothing to draw. See fit.warnings, or choose another group."
        )
    return {group: section for group, section in sections.items() if section.used.any()}


def outcome_text(results: Results, equation: Equation) -> str:
    return scale_of(results.spec, equation.label) or d.formula(equation.left, results.params)


def others_of(spec: Spec, equation: Equation, *shown: Expr) -> list[Expr]:
    """The variables that a plot holds at their means."""
    apart = {*shown, *(dummy for variable in shown for dummy in spec.dummies_with(variable))}
    return [variable for variable in variables_in(equation.right) if variable not in apart]


def held_text(others: Sequence[Expr]) -> str:
    if len(others) == 1:
        return f" ({d.clipped(others[0].name)} at its mean)"
    return " (the rest at their means)" if others else ""


def band_entry(level: float, shade: str) -> tuple[Artist, str]:
    return Patch(color=shade, alpha=0.22, linewidth=0), f"{100 * level:g}% confidence band"


def draw_relation(
    ax: Axes,
    results: Results,
    inference: Inference,
    equation: object = None,
    x: object = None,
    group: object = None,
    level: float = 0.95,
) -> None:
    """A case stands at the curve plus its residual, which takes out the other predictors."""
    spec = results.spec
    position, groups = chosen_equation(spec, equation), chosen_groups(spec, group)
    first = spec.groups[groups[0]].equations[position]
    along, colours = chosen_predictor(spec, first, x), d.group_colours(groups)
    entries: list[tuple[Artist, str]] = []
    counts, bands = [], []
    # A count's residuals are not on the scale of its equation.
    has_cases = not any((o.label, o.kind) == (first.label, COUNT) for o in spec.outcomes)
    for number, section in cross_sections(results, inference, groups, position, along).items():
        adjusted = section.values(section.equation.right, section.x) + section.residuals
        shade = colours.get(number, d.GREY)
        if has_cases:
            counts.append(d.cloud(ax, section.x, adjusted, section.residuals, shade))
        curve, has_band = section.draw(ax, level, colours.get(number, d.colour(0)))
        bands.append(has_band)
        breakpoints, shade = section.breakpoints(), colours.get(number, d.colour(1))
        marks = [ax.axvline(at, c=shade, ls="--", lw=1, gid="breakpoint") for at in breakpoints]
        where = f"breakpoint at {', '.join(map(d.short, breakpoints))}"
        if colours:
            name = d.clipped(spec.groups[number].name)
            entries.append((curve, name + f", {where}" * bool(marks)))
        elif len(groups) > 1:
            entries = [(curve, f"{len(groups)} groups' curves")]
            entries += [(mark, "their breakpoints") for mark in marks[:1]]
        else:
            entries = [(curve, "fitted curve"), *((mark, where) for mark in marks[:1])]
    entries += [band_entry(level, d.GREY if colours else d.colour(0))] * any(bands)
    entries += [(d.dot(d.GREY), d.cases_text(counts))] if has_cases else []
    others, outcome = others_of(spec, first, along), outcome_text(results, first)
    d.set_labels(ax, along.name, outcome + ", adjusted" * (bool(others) and has_cases))
    title = f"{d.clipped(first.label)} against {d.clipped(along.name)}{held_text(others)}"
    d.fit_title(ax, results, groups, title)
    d.legend(ax, entries, columns=2)


def _pair(spec: Spec, equation: Equation, x: object, moderator: object) -> tuple[Expr, Expr]:
    """What is not named comes from the equation's first interaction that suits."""
    named = [None if n is None else chosen_predictor(spec, equation, n) for n in (x, moderator)]
    if named[0] is not None and named[1] is not None and named[0] is not named[1]:
        return named[0], named[1]
    for pair in interactions(equation):
        for first, second in (pair, pair[::-1]):
            if named[0] in (None, first) and named[1] in (None, second):
                return first, second
    raise ModelError(
        f"The equation '{equation.label}' has no such interaction. Name two different predictors "
        "of it as x and moderator, or draw it with plots.relation."
    )


def _moderator_values(
    results: Results, group: int, section: CrossSection, moderator: Expr, at: object
) -> Mapping[float, str]:
    if at is not None:
        if not (given := finite_numbers(at)):
            raise ModelError(f"at must be values of the moderator, such as [-1, 0, 1], not {at!r}.")
        return dict.fromkeys(given, "")
    values, sd = section.cases[moderator], results.sample.spread(group, moderator)
    if len(distinct := np.unique(values)) <= FEW_VALUES:
        return dict.fromkeys(distinct, "")
    if results.score_sds is not None and moderator.kind == LATENT:
        # Posterior means vary less than the latent does, by the posterior variance.
        cases = results.dataset.cases_in(group)[section.used]
        sds = results.score_sds[moderator.name].to_numpy()[cases]
        sd = np.sqrt(sd**2 + np.average(sds**2, weights=results.dataset.weights_of(cases)))
    # A centred column's mean is 0 but for rounding.
    mean = section.held[moderator] if abs(section.held[moderator]) > 1e-5 * sd else 0.0
    return {mean - sd: " (−1 sd)", mean: " (mean)", mean + sd: " (+1 sd)"}


def _moderator_points(
    results: Results, group: int, section: CrossSection, by: Expr, at: object
) -> list[tuple[str, Mapping[Expr, float]]]:
    """Each with its name in the legend."""
    if (text := results.spec.categories_of(by)) and not finite_numbers(at):
        levels = chosen_levels(text, at).items()
        return [(f"{d.clipped(text.column)} = {d.clipped(name)}", own) for name, own in levels]
    zeros = dict.fromkeys(results.spec.dummies_with(by), 0.0)
    return [
        (f"{d.clipped(by.name)} = {d.short(value)}{remark}", zeros | {by: value})
        for value, remark in _moderator_values(results, group, section, by, at).items()
    ]


def draw_simple_slopes(
    ax: Axes,
    results: Results,
    inference: Inference,
    equation: object = None,
    x: object = None,
    moderator: object = None,
    at: object = None,
    group: object = None,
    level: float = 0.95,
) -> None:
    """The legend gives each curve's slope at the mean of `x`, with its standard error."""
    spec = results.spec
    number = chosen_groups(spec, group)[0]
    equations = spec.groups[number].equations
    if equation is None:
        equation = next((e.label for e in reversed(equations) if interactions(e)), None)
    position = chosen_equation(spec, equation)
    chosen = equations[position]
    along, by = _pair(spec, chosen, x, moderator)
    section = cross_sections(results, inference, [number], position, along)[number]
    slope, centre = section.fitted.slope_in(along), np.array([section.held[along]])
    entries, bands = [], []
    for k, (name, point) in enumerate(_moderator_points(results, number, section, by, at)):
        section.held.update(point)
        curve, has_band = section.draw(ax, level, d.colour(k))
        bands.append(has_band)
        se = section.errors(slope, centre)[0]
        text = f"slope {d.short(section.values(slope, centre)[0])}"
        text += f" (se {d.short(se)})" if se > 0 else ""
        entries.append((curve, f"{name}: {text}"))
    entries += [band_entry(level, d.GREY)] * any(bands)
    is_curved = along in variables_in(slope) or bool(kink_arguments(chosen.right))
    where = " (slopes are at its mean)" * is_curved
    d.set_labels(ax, along.name + where, outcome_text(results, chosen))
    others = others_of(spec, chosen, along, by)
    title = f"Simple slopes of {d.clipped(chosen.label)}{held_text(others)}"
    d.fit_title(ax, results, [number], title)
    d.legend(ax, entries)
