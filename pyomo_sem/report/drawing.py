"""What all plots share: colours, clouds of cases, and text that stays text."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator, ScalarFormatter
from matplotlib.transforms import ScaledTranslation

from pyomo_sem.algebra.expr import Expr, num, substitute, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.inference.results import Results
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import PARAM
from pyomo_sem.report.facts import flaw

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
INK, GREY, ALARM = "#1f2933", "#7b8794", "#b3261e"
PANEL = (4.8, 3.7)
MOST_POINTS = 3000
_EXTREMES = 20
_SIGNS = {"*": "·", "-": "−", "^2": "²", "^3": "³"}


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def group_colours(groups: Sequence[int]) -> dict[int, str]:
    """A colour for each group; none for one group alone, or for more than can be told apart."""
    return {number: colour(number) for number in groups} if 1 < len(groups) <= len(_COLOURS) else {}


def short(value: float) -> str:
    """Two decimals, or two digits of a small number."""
    form = ".2f" if 0.1 <= abs(value) < 1e5 or value == 0 else ".2g" if abs(value) < 1 else ".3g"
    return format(value, form).replace("-", "−")


def formula(expr: Expr, params: pd.Series) -> str:
    """For the eye, with rounded estimates in place of the parameters."""
    rounded = {
        symbol: num(float(short(params[symbol.name]).replace("−", "-")))
        for symbol in symbols(expr, kind=PARAM)
    }
    text = format_expr(substitute(expr, rounded))
    return re.sub(r"`([^`]*)`|[*-]|\^[23](?![\d.])", lambda m: m[1] or _SIGNS[m[0]], text)


def printable(name: object) -> str:
    """Control characters have no glyph, and SVG forbids them."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in str(name))


def clipped(name: object, most: int = 24) -> str:
    """Long names tend to differ at their ends, so the middle goes."""
    text = printable(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def wrapped(text: str, width: int, lines: int = 3) -> str:
    return textwrap.fill(clipped(text, (width - 4) * lines), width, break_on_hyphens=False)


@cache
def _has_glyph(font_file: str, letter: str) -> bool:
    try:
        return FT2Font(font_file).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # Matplotlib's list of fonts can be out of date.
        return False


@cache
def _family_with(letter: str) -> str | None:
    fonts = (f for f in font_manager.fontManager.ttflist if "Last Resort" not in f.name)
    return next((font.name for font in fonts if _has_glyph(font.fname, letter)), None)


def literal(text: Text) -> Text:
    """Neither mathtext nor TeX, and with an installed font for letters that the usual one lacks."""
    text.set(parse_math=False, usetex=False)
    usual = str(font_manager.findfont(text.get_fontproperties()))
    lacking = {c for c in text.get_text() if not c.isascii() and not _has_glyph(usual, c)}
    if others := sorted({family for c in lacking if (family := _family_with(c))}):
        text.set_fontfamily([*rcParams["font.family"], *others])
    return text


def name_ticks(axis: Axis, names: Sequence[object], **style: Any) -> None:
    axis.set_ticks(range(len(names)))
    for label in axis.set_ticklabels([clipped(name) for name in names], **style):
        literal(label)


def set_title(ax: Axes, title: str, alarm: str = "") -> None:
    """An alarm stands in red in the picture itself, so that no copy of it goes without."""
    lines = [wrapped(line, 46) for line in (alarm, title) if line]
    style = {"color": ALARM, "fontweight": "bold"} if alarm else {}
    literal(ax.set_title("\n".join(lines), {"fontsize": "medium", **style}, loc="left"))


def set_labels(ax: Axes, x: str, y: str) -> None:
    literal(ax.set_xlabel(wrapped(x, 48)))
    literal(ax.set_ylabel(wrapped(y, 32)))
    ax.spines[["top", "right"]].set_visible(False)
    # Matplotlib's own choice of ticks runs long numbers into each other.
    if isinstance(locator := ax.xaxis.get_major_locator(), AutoLocator):
        locator.set_params(nbins=6)
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_powerlimits((-3, 5))


def fit_title(ax: Axes, results: Results, groups: Sequence[int], title: str) -> None:
    if len(groups) < len(results.spec.groups):
        title += f", group {clipped(results.spec.groups[groups[0]].name)}"
    set_title(ax, title, flaw(results).upper())


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], columns: int = 1) -> None:
    """Below the axes, where it hides no case."""
    if not entries:
        return
    figure = ax.figure
    lines = 2.4 + 1.2 * (ax.get_xlabel().count("\n") + 1)
    drop = ScaledTranslation(0, -lines * rcParams["font.size"] / 72, figure.dpi_scale_trans)
    # Matplotlib drops a label that starts with "_", so the texts are set afterwards.
    box = ax.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + drop,
        borderaxespad=0,
        ncols=columns,
        columnspacing=1.2,
        frameon=False,
        fontsize="small",
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(wrapped(label, 58 // columns))
        literal(text)


def dot(shade: str) -> Line2D:
    """Stands for a cloud in a legend, where its own points would be too faint."""
    return Line2D([], [], linestyle="", marker="o", markersize=4, color=shade)


def cloud(ax: Axes, x: Array, y: Array, misfit: Array, shade: str) -> tuple[int, int]:
    """Draws the cases, or of many a seeded sample and the most extreme: how many, of how many."""
    present = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    shown = present
    if len(present) > MOST_POINTS:
        priority = np.random.default_rng(0).random(len(present))
        for values in (x[present], misfit[present]):
            order = np.argsort(values)
            priority[order[:_EXTREMES]] = priority[order[-_EXTREMES:]] = -1
        shown = present[np.argsort(priority)[:MOST_POINTS]]
    size, alpha = (4.0, 0.55) if len(shown) < 200 else (3.0, 0.4) if len(shown) < 1000 else (2, 0.3)
    style = {"markersize": size, "markeredgewidth": 0, "alpha": alpha, "color": shade}
    ax.plot(x[shown], y[shown], "o", rasterized=len(shown) > 200, gid="cases", **style)  # type: ignore[arg-type]
    return len(shown), len(present)


def cases_text(counts: Sequence[tuple[int, int]]) -> str:
    shown, present = np.sum(counts, axis=0)
    return f"{present:,} cases" if shown == present else f"{shown:,} of {present:,} cases"
