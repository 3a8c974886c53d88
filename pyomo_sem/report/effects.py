"""The table of `Fit.effect`: an equation's slopes at chosen values, and what to know of them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.arguments import check_level
from pyomo_sem.categories import Categories
from pyomo_sem.data.dataset import needs_cases
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.inference.effects import FittedEquation
from pyomo_sem.inference.results import Inference, Results, estimate_table
from pyomo_sem.inference.standardise import path_factor, sd_in
from pyomo_sem.language.spec import Equation, Spec
from pyomo_sem.language.structure import (
    chosen_equation,
    chosen_groups,
    chosen_levels,
    chosen_predictor,
    has_outcome,
    predictors,
)
from pyomo_sem.report.coefficients import spread_of
from pyomo_sem.report.grid import Table, estimate_cells, p_value, three_decimals, z_value
from pyomo_sem.report.outcomes import scale_of

# Far above real use, so that a column given by mistake for two variables is refused at once.
_MOST_POINTS = 1_000_000
_EXAMPLE = "such as at={'Z': [-1, 0, 1]}"


def finite_numbers(given: object) -> list[float]:
    """One number or several, in their order. Empty if there is anything else among them."""
    values = np.ravel(np.array(given, dtype=object))
    are_numbers = all(isinstance(v, Real) and np.isfinite(float(v)) for v in values)
    return [*map(float, values)] if are_numbers else []


def check_explicit(equation: Equation) -> None:
    if not has_outcome(equation):
        raise ModelError(
            f"The equation '{equation.label}' has a variable on both sides, so the slope of its "
            "right side is not that of its outcome. Solve it for the outcome, and fit that."
        )


class _Grid(NamedTuple):
    """Every combination of the values of `at`, with the last variable's changing fastest."""

    points: dict[Expr, Array]
    # The same by the names in `at`, with levels in place of their dummies.
    shown: dict[str, list[float | str]]

    def where(self, marked: Mask) -> str:
        points = (
            " and ".join(_setting(name, values[k]) for name, values in self.shown.items())
            for k in np.flatnonzero(marked)
        )
        return listing(points, 3) if self.shown else "the means"


def _setting(name: object, value: float | str) -> str:
    return f"{name} {value}" if isinstance(value, str) else f"{name} = {value:g}"


def _text_named(spec: Spec, variable: Expr, name: object) -> Categories | None:
    """If `name` is that of the whole text predictor, and not of its dummy `variable`."""
    return None if name in (None, variable.name) else spec.categories_of(variable)


def _settings(
    spec: Spec, equation: Equation, name: str, given: object
) -> Sequence[tuple[float | str, Mapping[Expr, float]]]:
    variable = chosen_predictor(spec, equation, name)
    if text := _text_named(spec, variable, name):
        return [*chosen_levels(text, given).items()]
    if not (numbers := finite_numbers(given)):
        raise ModelError(f"at must give finite numbers for '{name}', {_EXAMPLE}, not {given!r}.")
    return [(number, {variable: number}) for number in numbers]


def _grid(spec: Spec, equation: Equation, at: object) -> _Grid:
    if not isinstance(at, Mapping | None):
        raise ModelError(f"at must name variables and their values, {_EXAMPLE}, not {at!r}.")
    axes = {str(k): _settings(spec, equation, str(k), given) for k, given in (at or {}).items()}
    sizes = [len(axis) for axis in axes.values()]
    if np.prod(sizes, dtype=float) > _MOST_POINTS:
        raise ModelError(
            f"at takes every combination of its values, and these are more than {_MOST_POINTS:,}. "
            "Give fewer values."
        )
    grid = _Grid({}, {})
    for (name, axis), picks in zip(axes.items(), np.indices(sizes), strict=True):
        grid.shown[name] = [axis[k][0] for k in picks.ravel()]
        for variable in axis[0][1]:
            if variable in grid.points:
                raise ModelError(f"at sets {variable.name} twice. Give only the level's name.")
            grid.points[variable] = np.array([own[variable] for _, own in axis])[picks.ravel()]
    return grid


def _notes(
    results: Results, group: int, fitted: FittedEquation, x: Expr, grid: _Grid, slopes: Array
) -> Iterator[str]:
    name = results.spec.groups[group].name
    subject = f"The slope of {fitted.equation.label} in {x.name}" + f" in group {name}" * bool(name)
    if (undefined := np.isnan(slopes)).any():
        yield (
            f"{subject} does not exist at {grid.where(undefined)}: the curve has a corner or no "
            "value there. Choose other values with at= (--at)."
        )
    if (near := fitted.near_a_corner(x, grid.points, reach=2) & ~undefined).any():
        yield (
            f"{subject} is uncertain at {grid.where(near)}, which is within two standard errors "
            "of an estimated breakpoint. Its interval does not allow for the breakpoint lying on "
            "the other side. Choose values further from it with at= (--at)."
        )
    for variable, values in grid.points.items():
        if variable.name not in (*results.spec.columns, *results.spec.latents):
            continue  # the dummy of a level that the model does not name
        cases = results.sample.values(group, variable)
        low, high = np.fmin.reduce(cases), np.fmax.reduce(cases)
        if (outside := np.unique(values[(values < low) | (values > high)])).size:
            yield (
                f"{subject} is extrapolated at {variable.name} = "
                f"{listing((f'{value:g}' for value in outside), 3)}: the cases run from {low:.3g} "
                f"to {high:.3g}. The values are in the variable's own units, not in sds."
            )


def _index(outer: Mapping[str, Sequence[str]], grid: _Grid, x: Expr) -> pd.Index:
    """`outer` has what each copy of the grid stands for: its group, its level."""
    count = max(map(len, grid.shown.values()), default=1)
    copies = max(map(len, outer.values()), default=1)
    levels = [pd.Index(np.repeat(values, count), name=name) for name, values in outer.items()]
    levels += [pd.Index(values * copies, name=name) for name, values in grid.shown.items()]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels)
    return levels[0] if levels else pd.Index([x.name])


def _slopes_asked(
    spec: Spec, equation: Equation, x: object, grid: _Grid
) -> tuple[str, dict[Expr, str]]:
    """One variable; or a text predictor's name, and its dummies with their levels."""
    along = chosen_predictor(spec, equation, x)
    if not (text := _text_named(spec, along, x)):
        return "", {along: ""}
    if along in grid.points:
        raise ModelError(
            f"The effect of {text.column} compares each level with {text.reference}, so at cannot "
            "set its level. Leave it out of at."
        )
    levels = zip(spec.dummies_with(along), text.levels[1:], strict=True)
    return text.column, {dummy: level for dummy, level in levels if dummy in predictors(equation)}


@np.errstate(all="ignore")
def effect_table(
    results: Results,
    inference: Inference,
    equation: object,
    x: object,
    at: object,
    group: object,
    level: float,
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the warnings that go with it."""
    check_level(level)
    if results.dataset.summaries:
        raise needs_cases("fit.effect", "A linear model's slopes are its estimates in fit.table().")
    spec, spread = results.spec, spread_of(results, inference)
    position, groups = chosen_equation(spec, equation), chosen_groups(spec, group)
    first = spec.groups[groups[0]].equations[position]
    grid = _grid(spec, first, at)
    text, asked = _slopes_asked(spec, first, x, grid)
    check_explicit(first)
    parts, notes = [], list(inference.notes)
    if results.edited and inference.r_squared.isna().all():
        notes.append(
            "These are the slopes of the equations in the model text. You replaced the objective, "
            "so check that those are the equations that you fitted."
        )
    if scale := scale_of(spec, first.label):
        notes.append(f"These are slopes of the {scale}, not of its recorded values.")
    for number, along in (copies := [*product(groups, asked)]):
        fitted = FittedEquation(results, inference.covariance, number, position)
        slopes, errors = fitted.slopes(along, grid.points)
        factor = path_factor(spec.explained_by(fitted.equation), along, sd_in(number, spread))
        parts.append(np.column_stack([slopes, errors, slopes * factor]))
        notes += _notes(results, number, fitted, along, grid, slopes)
    slopes, errors, standardised = np.vstack(parts).T
    standardised[np.isinf(standardised)] = np.nan
    table = estimate_table(pd.Series(slopes), pd.Series(errors), pd.Series(standardised), level)
    outer = {"group": [spec.groups[k].name for k, _ in copies]} if spec.groups[0].name else {}
    outer |= {text: [asked[dummy] for _, dummy in copies]} if text else {}
    return table.set_axis(_index(outer, grid, along)), [*dict.fromkeys(notes)]


def shown_effect(equation: str, x: str, table: pd.DataFrame, level: float) -> Table:
    rows = []
    for point, row in zip(table.index.to_frame().to_numpy(), table.itertuples(), strict=True):
        parts = [
            _setting(name, value)
            for name, value in zip(table.index.names, point, strict=True)
            if name is not None
        ]
        estimate, se, *interval = estimate_cells(row)
        tests = z_value(row.z), p_value(row.p)  # type: ignore[arg-type]
        std = three_decimals(row.std)  # type: ignore[arg-type]
        rows.append((", ".join(parts) or "at the means", estimate, se, *tests, *interval, std))
    ends = (f"{100 * level:g}% {end}" for end in ("low", "high"))
    return Table(f"Slope of {equation} in {x}", ["estimate", "se", "z", "p", *ends, "std"], rows)
