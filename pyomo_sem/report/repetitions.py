"""Plots of many fits: a bootstrap, a profile, a permutation test, a study, solvers compared."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from pyomo_sem.algebra.tape import Array
from pyomo_sem.arguments import choose
from pyomo_sem.errors import DataError
from pyomo_sem.report import drawing as d
from pyomo_sem.resampling.bootstrap import Bootstrap
from pyomo_sem.resampling.profile import ProfileInterval

# Below this, a relative difference of objectives is rounding.
_FLOOR = 1e-14


def _histogram(ax: Axes, values: Array, what: str, span: Sequence[float] = ()) -> Artist:
    values = values[np.isfinite(values)]
    if not len(values):
        raise DataError(f"None of the {what} gave a value, so there is nothing to draw.")
    low, high = values.min(), values.max()
    # What the model fixes varies by rounding alone; a null far off must not be a hairline.
    least = max(1e-6 * max(abs(low), abs(high)), 0.02 * np.ptp([low, high, *span])) or 1e-6
    bins = int(np.clip(np.sqrt(len(values)) * 1.3, 5, 40)) if high - low > least else 1
    pad = max(least - (high - low), 0) / 2
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    heights, edges = np.histogram(values, bins, (low - pad, high + pad))
    return ax.stairs(heights, edges, fill=True, color="#9cc3de")


def _failed(failures: int, total: int, what: str) -> str:
    return f"{failures} of {total} {what} failed" if failures else ""


def draw_bootstrap(ax: Axes, result: Bootstrap, parameter: object, level: float) -> None:
    estimates, table, failures = result.estimates, result.table(level), result.failures
    row = table.iloc[choose("parameter", parameter, list(table.index))]
    bars = _histogram(ax, estimates[row.name].to_numpy(), "bootstrap replicates")
    estimate = row["estimate"]
    line = ax.axvline(estimate, color=d.INK, gid="estimate")
    entries = [(bars, f"{len(estimates):,} replicates"), (line, f"estimate {d.short(estimate)}")]
    ends = row[["ci_low", "ci_high"]].dropna().tolist()
    marks = [ax.axvline(end, color=d.colour(1), linestyle="--", gid="interval") for end in ends]
    if marks:
        entries.append((marks[0], f"{100 * level:g}%: {' to '.join(map(d.short, ends))}"))
    d.set_labels(ax, str(row.name), "replicates")
    alarm = _failed(failures, failures + len(estimates), "replicates")
    d.set_title(ax, f"Bootstrap distribution of {d.clipped(row.name)}", alarm)
    d.legend(ax, entries, columns=2)


def draw_profile(ax: Axes, profile: ProfileInterval) -> None:
    """The curve is interpolated in the statistic's signed root, which is nearly straight."""
    from scipy.interpolate import PchipInterpolator

    chi2, estimate, threshold = profile.table().iloc[:, 0], profile.estimate, profile._threshold
    values, ends = chi2.index.to_numpy(), np.array([profile.low, profile.high])
    if len(values) < 2:
        raise DataError(f"No refit with {profile.name} held converged, so there is no profile.")
    root = PchipInterpolator(values, np.sign(values - estimate) * np.sqrt(chi2))
    grid = np.unique(np.linspace(values[:-1], values[1:], 20))
    curve = ax.plot(grid, root(grid) ** 2, color=d.colour(0), gid="profile")[0]
    ax.plot(values, chi2, "o", color=d.colour(0), markersize=3, gid="refits")
    line = ax.axhline(threshold, color=d.colour(1), linestyle="--", gid="threshold")
    for end in ends[np.isfinite(ends)]:
        ax.plot([end, end], [0, threshold], color=d.colour(1), linestyle="--", gid="interval")
    limits = " to ".join("?" if np.isnan(end) else d.short(end) for end in ends)
    entries = [(curve, "profile"), (line, f"{100 * profile.level:g}%: {limits}")]
    if profile._standard_error > 0:
        normal = ((grid - estimate) / profile._standard_error) ** 2
        entries.append((ax.plot(grid, normal, ":", color=d.INK)[0], "by the standard error"))
    ax.set_ylim(0, 1.5 * threshold)
    d.set_labels(ax, profile.name, "likelihood-ratio χ²")
    alarm = "a limit was not found" * bool(np.isnan(ends).any())
    d.set_title(ax, f"Profile of {d.clipped(profile.name)}", alarm)
    d.legend(ax, entries, columns=2)


def draw_permutation(ax: Axes, null: pd.Series, observed: float, p_value: float) -> None:
    bars = _histogram(ax, null.to_numpy(), "fits to shuffled data", [observed])
    line = ax.axvline(observed, color=d.colour(1), gid="observed")
    d.set_labels(ax, "least objective", "shuffled data sets")
    alarm = _failed(int(null.isna().sum()), len(null), "fits")
    d.set_title(ax, f"Permutation test: p = {p_value:.3g}", alarm)
    entries = [(line, f"the data: {d.short(observed)}"), (bars, f"{null.count():,} shuffled sets")]
    d.legend(ax, entries, columns=2)


def draw_study_errors(
    ax: Axes, estimates: pd.DataFrame, fits: pd.DataFrame, parameter: object, n: object
) -> None:
    """Without a parameter, all of them at one sample size; with one, it at every size."""
    sizes = sorted(fits["n"].unique())
    if n is not None:
        sizes = [sizes[choose("sample size", n, [*map(str, sizes)])]]
    rows = estimates.assign(error=estimates["estimate"] - estimates["true"])
    if parameter is None or rows.empty:
        sizes, across, title = sizes[-1:], "parameter", f"Errors at n = {sizes[-1]}"
        places = list(rows["parameter"].unique())
    else:
        known = list(rows["parameter"].unique())
        rows = rows[rows["parameter"] == known[choose("parameter", parameter, known)]]
        across, places, title = "n", sizes, f"Errors of {d.clipped(parameter)}"
    rows, fits = rows[rows["n"].isin(sizes) & rows["error"].notna()], fits[fits["n"].isin(sizes)]
    if rows.empty:
        raise DataError(
            "There are no errors to draw: every fit failed, or the design gives no true value. "
            "See the study's failures and table."
        )
    methods = list(fits["method"].unique())
    width, entries = 0.8 / len(methods), []
    for k, method in enumerate(methods):
        own, shade = rows[rows["method"] == method], d.colour(k)
        ax.boxplot(
            [own["error"][own[across] == place].to_numpy() for place in places],
            positions=np.arange(len(places)) - 0.4 + (k + 0.5) * width,
            widths=0.8 * width,
            patch_artist=True,
            manage_ticks=False,
            showcaps=False,
            boxprops={"facecolor": (shade, 0.35), "edgecolor": shade},
            whiskerprops={"color": shade},
            medianprops={"color": shade, "linewidth": 1.6, "gid": f"median {method}"},
            flierprops={"marker": ".", "markersize": 3, "markeredgecolor": shade},
        )
        entries.append((Patch(facecolor=(shade, 0.35), edgecolor=shade), str(method)))
    ax.axhline(0, color=d.INK, linewidth=0.7)
    ax.set_xlim(-0.5, len(places) - 0.5)
    crowded = len(places) * max(len(d.clipped(place)) + 1 for place in places) > 42
    d.name_ticks(ax.xaxis, places, rotation=90 * crowded)
    d.set_labels(ax, "sample size" if across == "n" else "parameter", "estimate − true value")
    d.set_title(ax, title, _failed(int(fits["failed"].sum()), len(fits), "fits"))
    d.legend(ax, entries, columns=len(methods))


def draw_convergence(
    ax: Axes, histories: Mapping[str, Sequence[float]], table: pd.DataFrame, best: str | None
) -> None:
    """The distance is absolute: an iterate that breaks a constraint can lie below the optimum."""
    objectives = table["objective"]
    if not any(map(len, histories.values())):
        raise DataError(
            "None of these solvers reported its iterations. Add one that does, such as ipopt."
        )
    target = objectives.min() if best is None else objectives[best]
    entries: list[tuple[Artist, str]] = []
    for k, (solver, status) in enumerate(table["status"].items()):
        history = np.array(histories.get(str(solver), ()), dtype=float)
        gaps = np.maximum(np.abs(history - target) / (abs(target) or 1.0), _FLOOR)
        line = ax.plot(
            gaps,
            color=d.colour(k),
            linestyle=("-", "--", "-.", ":")[k % 4] if len(gaps) else "",
            marker="o" if len(gaps) else "",
            markersize=4,
            markevery=[len(gaps) - 1] if len(gaps) else None,
        )[0]
        remark = "" if len(gaps) or solver not in histories else ", no record"
        entries.append((line, f"{d.clipped(solver)}: {status}{remark}"))
    ax.set_yscale("log")
    if max(map(len, histories.values())) > 50:
        ax.set_xscale("symlog", linthresh=10)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xlim(left=0)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    d.set_labels(ax, "iteration", "|objective − best| / best")
    d.set_title(ax, "Convergence", "NO SOLVER CONVERGED" * (best is None))
    d.legend(ax, entries, columns=2)
