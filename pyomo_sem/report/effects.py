"""The table of `Fit.effect`: an equation's slopes at chosen values, and what to know of them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from numbers import Real

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.arguments import check_level
from pyomo_sem.data.dataset import needs_cases
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.inference.effects import FittedEquation
from pyomo_sem.inference.results import Inference, Results, estimate_table
from pyomo_sem.inference.standardise import path_factor, sd_in
from pyomo_sem.language.spec import Equation
from pyomo_sem.report.coefficients import spread_of
from pyomo_sem.report.grid import Table, estimate_cells, p_value, three_decimals, z_value
from pyomo_sem.report.structure import chosen_equation, chosen_groups, chosen_predictor, has_outcome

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


def _grid(equation: Equation, at: object) -> dict[Expr, Array]:
    """Every combination of the values, with the last variable's changing fastest."""
    if not isinstance(at, Mapping | None):
        raise ModelError(f"at must name variables and their values, {_EXAMPLE}, not {at!r}.")
    values = {}
    for name, given in (at or {}).items():
        variable = chosen_predictor(equation, str(name))
        values[variable] = finite_numbers(given)
        if not values[variable]:
            raise ModelError(
                f"at must give finite numbers for '{name}', {_EXAMPLE}, not {given!r}."
            )
    if np.prod([len(own) for own in values.values()], dtype=float) > _MOST_POINTS:
        raise ModelError(
            f"at takes every combination of its values, and these are more than {_MOST_POINTS:,}. "
            "Give fewer values."
        )
    return dict(zip(values, np.array([*product(*values.values())]).T, strict=True))


def _where(grid: Mapping[Expr, Array], marked: Mask) -> str:
    points = (
        " and ".join(f"{variable.name} = {values[k]:g}" for variable, values in grid.items())
        for k in np.flatnonzero(marked)
    )
    return listing(points, 3) if grid else "the means"


def _notes(
    results: Results, group: int, fitted: FittedEquation, x: Expr, grid: Mapping[Expr, Array]
) -> Iterator[str]:
    name = results.spec.groups[group].name
    subject = f"The slope of {fitted.equation.label} in {x.name}" + f" in group {name}" * bool(name)
    if (undefined := np.isnan(fitted.slopes(x, grid)[0])).any():
        yield (
            f"{subject} does not exist at {_where(grid, undefined)}: the curve has a corner or no "
            "value there. Choose other values with at= (--at)."
        )
    if (near := fitted.near_a_corner(x, grid, reach=2) & ~undefined).any():
        yield (
            f"{subject} is uncertain at {_where(grid, near)}, which is within two standard errors "
            "of an estimated breakpoint. Its interval does not allow for the breakpoint lying on "
            "the other side. Choose values further from it with at= (--at)."
        )
    for variable, values in grid.items():
        cases = results.sample.values(group, variable)
        low, high = np.fmin.reduce(cases), np.fmax.reduce(cases)
        if (outside := np.unique(values[(values < low) | (values > high)])).size:
            yield (
                f"{subject} is extrapolated at {variable.name} = "
                f"{listing((f'{value:g}' for value in outside), 3)}: the cases run from {low:.3g} "
                f"to {high:.3g}. The values are in the variable's own units, not in sds."
            )


def _index(groups: Sequence[str], grid: Mapping[Expr, Array], x: Expr) -> pd.Index:
    count = max(map(len, grid.values()), default=1)
    levels = [pd.Index(np.repeat(groups, count), name="group")] if groups[0] else []
    levels += [pd.Index(np.tile(values, len(groups)), name=v.name) for v, values in grid.items()]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels)
    return levels[0] if levels else pd.Index([x.name])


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
    along, grid = chosen_predictor(first, x), _grid(first, at)
    check_explicit(first)
    parts, notes = [], list(inference.notes)
    if results.edited and inference.r_squared.isna().all():
        notes.append(
            "These are the slopes of the equations in the model text. You replaced the objective, "
            "so check that those are the equations that you fitted."
        )
    for number in groups:
        fitted = FittedEquation(results, inference.covariance, number, position)
        slopes, errors = fitted.slopes(along, grid)
        factor = path_factor(fitted.equation.left, along, sd_in(number, spread))
        parts.append(np.column_stack([slopes, errors, slopes * factor]))
        notes += _notes(results, number, fitted, along, grid)
    slopes, errors, standardised = np.vstack(parts).T
    standardised[np.isinf(standardised)] = np.nan
    table = estimate_table(pd.Series(slopes), pd.Series(errors), pd.Series(standardised), level)
    return table.set_axis(_index([spec.groups[k].name for k in groups], grid, along)), notes


def shown_effect(equation: str, x: str, table: pd.DataFrame, level: float) -> Table:
    rows = []
    for point, row in zip(table.index.to_frame().to_numpy(), table.itertuples(), strict=True):
        parts = [
            f"{name} {value}" if isinstance(value, str) else f"{name} = {value:g}"
            for name, value in zip(table.index.names, point, strict=True)
            if name is not None
        ]
        estimate, se, *interval = estimate_cells(row)
        tests = z_value(row.z), p_value(row.p)  # type: ignore[arg-type]
        std = three_decimals(row.std)  # type: ignore[arg-type]
        rows.append((", ".join(parts) or "at the means", estimate, se, *tests, *interval, std))
    ends = (f"{100 * level:g}% {end}" for end in ("low", "high"))
    return Table(f"Slope of {equation} in {x}", ["estimate", "se", "z", "p", *ends, "std"], rows)
