"""What the residuals say: against fitted values, against the normal, by pair and by case."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy.special import ndtri

from pyomo_sem.algebra.expr import summands
from pyomo_sem.algebra.tape import Array
from pyomo_sem.arguments import check_count
from pyomo_sem.errors import DataError
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import variables_in, varies_by_case
from pyomo_sem.language.structure import chosen_equation, chosen_groups
from pyomo_sem.report import drawing as d

# Residuals this small beside the equation's terms are the solver's tolerance, and mean nothing.
_EXACT = 1e-6
# Likewise one residual beside its equation's others.
_ABSORBED = 1e-4
_MOST_NUMBERED = 13
_QQ_POINTS, _QQ_TAIL = 400, 50


def telling_residuals(results: Results, label: str) -> Array:
    """NaN where a case has so few values left that its scores meet the equation exactly."""
    sizes, residuals = results.residuals[label].abs(), results.residuals[label].to_numpy(copy=True)
    tiny = np.flatnonzero(sizes < _ABSORBED * sizes.mean())
    for column in results.dataset.columns.values():
        residuals[tiny[np.isnan(column[tiny])]] = np.nan
    return residuals


def standard_residuals(results: Results, groups: list[int]) -> pd.DataFrame:
    """With mean 0 and sd 1 in each group. NaN for an equation that is met exactly."""
    columns = {label: telling_residuals(results, label) for label in results.spec.labels}
    residuals, sample, parts = pd.DataFrame(columns, results.residuals.index), results.sample, []
    for number in groups:
        own = residuals[results.dataset.group_of_case == number]
        own = own.where(np.isfinite(own))
        sizes = [
            np.fmax.reduce([sample.spread(number, term) for term in summands(equation.residual)])
            for equation in results.spec.groups[number].equations
        ]
        sds = own.std(ddof=0)
        parts.append((own - own.mean()) / sds.where(sds > _EXACT * np.array(sizes)))
    return pd.concat(parts)


def _trend(x: Array, y: Array) -> tuple[Array, Array]:
    """The means of up to 8 slices with equally many cases, and at least 25 in each."""
    present = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    count = min(len(present) // 25, 8, len(np.unique(x[present])))
    slices = np.array_split(present[np.argsort(x[present])], count) if count > 2 else []
    return np.array([x[s].mean() for s in slices]), np.array([y[s].mean() for s in slices])


def draw_residuals(
    ax: Axes, results: Results, equation: object = None, group: object = None
) -> None:
    spec, sample = results.spec, results.sample
    position, groups = chosen_equation(spec, equation), chosen_groups(spec, group)
    label, colours = spec.labels[position], d.group_colours(groups)
    residuals = telling_residuals(results, label)
    entries, counts = [], []
    for number in groups:
        own = spec.groups[number].equations[position]
        # An equation such as `y - f(x) = 0` has no fitted value.
        is_fitted = varies_by_case(own.right) or own.left.op == "sym"
        along = own.right if is_fitted else variables_in(own.left)[-1]
        fitted = sample.values(number, along)
        errors = residuals[results.dataset.group_of_case == number]
        counts.append(d.cloud(ax, fitted, errors, errors, colours.get(number, d.GREY)))
        trend, shade = _trend(fitted, errors), colours.get(number, d.colour(0))
        line = ax.plot(*trend, color=shade, linewidth=1.4, gid="trend")[0]
        if colours:
            entries.append((line, spec.groups[number].name))
        elif len(trend[0]):
            entries = [(line, "local mean" + " of a group" * (len(groups) > 1))]
    ax.axhline(0, color=d.INK, linewidth=0.7)
    d.set_labels(ax, "fitted value" if is_fitted else along.name, "residual")
    d.fit_title(ax, results, groups, f"Residuals of {d.clipped(label)}")
    d.legend(ax, [*entries, (d.dot(d.GREY), d.cases_text(counts))], columns=2)


def draw_qq(ax: Axes, results: Results, equation: object = None, group: object = None) -> None:
    spec = results.spec
    label, groups = spec.labels[chosen_equation(spec, equation)], chosen_groups(spec, group)
    if label in [outcome.label for outcome in spec.outcomes]:
        raise DataError(
            f"'{label}' is not continuous, so its residuals are not normal even if the model is "
            "right. Draw it with plots.response_curves."
        )
    values = np.sort(standard_residuals(results, groups)[label].dropna().to_numpy())
    if not (n := len(values)):
        raise DataError(
            f"The residuals of '{label}' are all zero or missing, so they have no distribution. "
            "Choose another equation."
        )
    tail = np.arange(min(n, _QQ_TAIL))
    ranks = np.unique([*tail, *(n - 1 - tail), *np.linspace(0, n - 1, _QQ_POINTS).astype(int)])
    normal = ndtri((ranks + 0.5) / n)
    style = {"markersize": 3.5, "markeredgewidth": 0, "alpha": 0.7, "color": d.colour(0)}
    ax.plot(normal, values[ranks], "o", gid="cases", rasterized=n > 200, **style)  # type: ignore[arg-type]
    line = ax.plot(normal[[0, -1]], normal[[0, -1]], color=d.INK, linewidth=0.7)[0]
    d.set_labels(ax, "normal quantile", "standardised residual")
    d.fit_title(ax, results, groups, f"Q-Q plot of {d.clipped(label)}")
    d.legend(ax, [(line, "normal"), (d.dot(d.colour(0)), f"quantiles of {n:,} cases")], columns=2)


def _label_inches(labels: list[str]) -> float:
    return 0.08 * max((len(d.clipped(label)) for label in labels), default=0)


def correlations_size(results: Results) -> tuple[float, float]:
    labels = list(results.spec.labels)
    side = max(2.6, min(0.36 * len(labels), 4.7), 0.17 * len(labels)) + _label_inches(labels)
    return side + 1.3, side + 0.8


def draw_error_correlations(ax: Axes, results: Results, group: object = None) -> None:
    groups, labels = chosen_groups(results.spec, group), results.spec.labels
    matrix = standard_residuals(results, groups).corr(min_periods=3).to_numpy(copy=True)
    np.fill_diagonal(matrix, np.nan)
    shades = colormaps["RdBu_r"].with_extremes(bad="#c9ced4")
    image = ax.imshow(matrix, cmap=shades, vmin=-1, vmax=1, interpolation="none")
    if len(labels) <= _MOST_NUMBERED:
        for row, column in np.argwhere(np.isfinite(matrix)):
            value = matrix[row, column]
            text = f"{round(value, 2) + 0:.2f}".replace("0.", ".").replace("-", "−")
            ink = "white" if abs(value) > 0.6 else d.INK
            ax.text(column, row, text, ha="center", va="center", fontsize="x-small", color=ink)
    upright = max(map(len, labels)) <= 3 and len(labels) <= _MOST_NUMBERED
    d.name_ticks(ax.xaxis, labels, rotation=0 if upright else 90, fontsize="small")
    d.name_ticks(ax.yaxis, labels, fontsize="small")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), ticks=[-1, 0, 1])
    bar.ax.spines[:].set_visible(False)
    d.fit_title(ax, results, groups, "Correlations of the residuals")


def worst_cases_size(results: Results, count: int) -> tuple[float, float]:
    check_count("count", count)
    return d.PANEL[0], 1.4 + 0.23 * max(min(count, results.dataset.n), 6)


def worst_cases(results: Results, groups: list[int], count: int) -> pd.DataFrame:
    """A case's misfit is the weighted sum of its squared residuals, over that of the average case.

    `largest` is the part of it that `equation` gives. Without any misfit there are no rows.
    """
    spec, group_of_case = results.spec, results.dataset.group_of_case
    weights = np.array([[results.weights[k + g.suffix] for k in spec.labels] for g in spec.groups])
    rows = np.flatnonzero(np.isin(group_of_case, groups))
    squares = results.residuals.to_numpy()[rows] ** 2 * weights[group_of_case[rows]]
    misfit = np.nansum(squares, axis=1)
    is_exact = standard_residuals(results, groups).isna().to_numpy().all()
    has_misfit = 0 < misfit.mean() < np.inf and not is_exact
    worst = np.argsort(-misfit, kind="stable")[: count if has_misfit else 0]
    parts = np.nan_to_num(squares[worst]) / misfit.mean()
    columns = {
        "misfit": parts.sum(axis=1),
        "equation": [spec.labels[k] for k in parts.argmax(axis=1)],
        "largest": parts.max(axis=1),
    }
    index = results.dataset.index[rows[worst]]
    levels = [index.get_level_values(k).astype(str) for k in range(index.nlevels)]
    return pd.DataFrame(columns, [", ".join(map(str, case)) for case in zip(*levels, strict=True)])


def draw_worst_cases(ax: Axes, results: Results, count: int = 10, group: object = None) -> None:
    check_count("count", count)
    groups = chosen_groups(results.spec, group)
    worst = worst_cases(results, groups, count)
    if worst.empty:
        raise DataError(
            "The residuals are all zero or not numbers, so no case fits worse than another. "
            "See fit.warnings."
        )
    whole = ax.barh(range(len(worst)), worst["misfit"], 0.7, color="#b7d4e8")
    largest = ax.barh(range(len(worst)), worst["largest"], 0.7, color=d.colour(0))
    culprits = [d.clipped(label, 14) for label in worst["equation"]]
    for text in ax.bar_label(whole, culprits, padding=3, fontsize="small"):
        d.literal(text)
    ax.set_xlim(0, worst["misfit"].max() * (1.06 + 0.05 * max(map(len, culprits))))
    ax.set_ylim(len(worst) - 0.4, -0.6)
    d.name_ticks(ax.yaxis, worst.index.tolist(), fontsize="small")
    d.set_labels(ax, "misfit (the average case has 1)", "case")
    d.fit_title(ax, results, groups, "The cases that fit worst")
    d.legend(ax, [(largest[0], "the equation named"), (whole[0], "all others")], columns=2)
