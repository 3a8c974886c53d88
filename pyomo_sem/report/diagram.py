"""The path diagram. One unit of its axes is one point at its natural size."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Ellipse, FancyBboxPatch, PathPatch, Polygon, Rectangle
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.language.spec import COLUMN, LATENT
from pyomo_sem.language.structure import chosen_groups
from pyomo_sem.report import drawing as d
from pyomo_sem.report.layout import Edge, Size, Slot, lay_out
from pyomo_sem.report.paths import Arrow, Paths, read_paths

_NAME_POINTS, _VALUE_POINTS = 9.5, 8.5
_LINE_SPACING = 1.3
_HEAD_LENGTH, _HEAD_WIDTH = 6.0, 4.4
_PORT_SPACING = 6.5
_MARGIN = 4.0
_LEAST_WIDTH = 300.0
_MOST_COVARIANCES = 30


class _ScaledText(Text):
    """Grows and shrinks with its axes, so that the layout holds in axes of any size."""

    points = _NAME_POINTS

    def _rescale(self) -> None:
        scale = abs(self.get_transform().get_matrix()[0, 0]) * 72 / self.figure.dpi
        self.get_fontproperties().set_size(self.points * scale)

    def draw(self, renderer: Any) -> None:
        self._rescale()
        super().draw(renderer)

    def get_window_extent(self, *args: Any, **kwargs: Any) -> Any:
        self._rescale()
        return super().get_window_extent(*args, **kwargs)


def _write(ax: Axes, x: float, y: float, content: str, points: float, **style: Any) -> None:
    text = _ScaledText(x, y, content, **{"ha": "center", "va": "center", "color": d.INK, **style})
    text.points = points
    ax.add_artist(d.literal(text)).set(in_layout=False, clip_on=False)


def _extent(text: str, points: float) -> Size:
    """A wide letter counts as a square, whichever font will draw it."""
    font, widths = FontProperties(size=points), []
    for line in text.split("\n"):
        # Letters beyond Cyrillic may be missing from the font, which would warn.
        known = "".join(c for c in line if c < "\u0530" or c in "−…")
        others = [unicodedata.east_asian_width(c) in "WF" for c in line if c not in known]
        width = text_to_path.get_text_width_height_descent(known or " ", font, False)[0]
        widths.append(1.05 * width + points * sum(1.15 if wide else 1.0 for wide in others))
    return max(widths), len(widths) * points * _LINE_SPACING


def _value_text(arrow: Arrow) -> str:
    if arrow.value is None:
        return ""
    if np.isnan(arrow.value):
        return "n/a"
    return f"{arrow.value:g}".replace("-", "−") if arrow.is_fixed else d.short(arrow.value)


def _left_indicators(paths: Paths) -> set[Expr]:
    """Those of latents that nothing explains, unless nothing else would stand on the right."""
    tails, heads = {a.tail for a in paths.arrows}, {a.head for a in paths.arrows}
    barred = {a.head for a in paths.arrows if not a.is_loading or a.tail in heads}
    left = heads - tails - barred
    return left if left != heads else set()


class Diagram:
    """Laid out before it is drawn, so that a figure can be made in its size."""

    def __init__(
        self, results: Results, inference: Inference, standardised: bool, group: object
    ) -> None:
        self._results, self._group = results, chosen_groups(results.spec, group)[0]
        self._title = "Standardised estimates" if standardised else "Estimates"
        self._paths = paths = read_paths(results, inference, self._group, standardised)
        self._texts = {node: self._text(node) for node in paths.nodes}
        left = _left_indicators(paths)
        entering = Counter(arrow.head for arrow in paths.arrows)
        self._sizes = {node: self._size(node, entering[node]) for node in paths.nodes}
        edges = []
        for arrow in paths.arrows:
            width, height = _extent(text := _value_text(arrow), _VALUE_POINTS)
            size = (width + 6, height + (-2 if arrow.is_loading else 6)) if text else (0.0, 0.0)
            edges.append(Edge(arrow.tail, arrow.head, size, arrow.head in left))
        # Arrowheads need room beside a node, and an ellipse stands clear of others' indicators.
        room = {}
        for node, (width, height) in self._sizes.items():
            for_heads = 2 * _HEAD_LENGTH * (node in entering)
            room[node] = width + for_heads, height + 12 * (node.kind == LATENT)
        self._layout = lay_out(room, edges)
        self._width = max(self._layout.size[0], _LEAST_WIDTH)
        self._footnote = self._covariance_lines("Correlations" if standardised else "Covariances")
        below = _extent(self._footnote, _VALUE_POINTS)[1] + 10 if self._footnote else 0
        self._height = self._layout.size[1] + below

    @property
    def inches(self) -> Size:
        return (self._width + 2 * _MARGIN) / 72 + 0.1, (self._height + 2 * _MARGIN) / 72 + 0.5

    def _text(self, node: Expr) -> str:
        if node.op == "sym":
            return d.wrapped(node.name, 20, lines=4)
        text = d.formula(node, self._results.params) + " = 0" * (node in self._paths.implicit)
        return d.wrapped(text, 24, lines=4)

    def _size(self, node: Expr, entering: int) -> Size:
        width, height = _extent(self._texts[node], _NAME_POINTS)
        ports = _PORT_SPACING * entering
        if node.kind == LATENT:
            return max(1.42 * width + 8, 46), max(1.42 * height + 4, 30, 1.2 * ports)
        return max(width + 10, 30), max(height + 4, ports + 3)

    def _covariance_lines(self, heading: str) -> str:
        pairs = [f"{d.clipped(k, 40)} {d.short(v)}" for k, v in self._paths.covariances.items()]
        if (rest := len(pairs) - _MOST_COVARIANCES) > 0:
            pairs[_MOST_COVARIANCES:] = [f"and {rest} more"]
        lines = [f"{heading}:"] if pairs else []
        for pair in pairs:
            if _extent(f"{lines[-1]}  {pair},", _VALUE_POINTS)[0] < self._width:
                lines[-1] += f"  {pair},"
            else:
                lines.append(f"{pair},")
        return "\n".join(lines).removesuffix(",")

    def _ports(self) -> dict[tuple[int, bool], tuple[float, float]]:
        """Where each arrow meets its tail (False) and its head (True). No two heads coincide."""
        sides: dict[tuple[Expr, float], list[tuple[float, int, bool]]] = defaultdict(list)
        for k, arrow in enumerate(self._paths.arrows):
            route = self._layout.routes[k]
            meetings = (arrow.tail, route[0], route[1]), (arrow.head, route[-1], route[-2])
            for node, own, near in meetings:
                sides[node, np.sign(near.x - own.x)].append((near.y, k, node is arrow.head))
        ports = {}
        for (node, side), ends in sides.items():
            slot, (width, height) = self._layout.nodes[node], self._sizes[node]
            spacing = min(_PORT_SPACING, 0.8 * height / len(ends)) * any(e[2] for e in ends)
            for place, (_, k, is_head) in enumerate(sorted(ends)):
                offset = spacing * (place - (len(ends) - 1) / 2)
                reach = np.sqrt(1 - (2 * offset / height) ** 2) if node.kind == LATENT else 1
                ports[k, is_head] = slot.x + side * reach * width / 2, slot.y + offset
        return ports

    def draw(self, ax: Axes) -> None:
        ax.set_axis_off()
        ax.set_aspect("equal", anchor="N")
        indent = (self._width - self._layout.size[0]) / 2
        ax.set_xlim(-indent - _MARGIN, self._width - indent + _MARGIN)
        ax.set_ylim(self._height + _MARGIN, -_MARGIN)
        ports = self._ports()
        for k, arrow in enumerate(self._paths.arrows):
            _draw_arrow(ax, arrow, self._layout.routes[k], ports[k, False], ports[k, True])
        for node, text in self._texts.items():
            slot = self._layout.nodes[node]
            ax.add_artist(_shape(node, slot, *self._sizes[node])).set(in_layout=False, gid="node")
            _write(ax, slot.x, slot.y, text, _NAME_POINTS)
        if self._footnote:
            top = self._layout.size[1] + 10
            _write(ax, -indent, top, self._footnote, _VALUE_POINTS, ha="left", va="top")
        d.fit_title(ax, self._results, [self._group], self._title)


def _shape(node: Expr, slot: Slot, width: float, height: float) -> Any:
    corner = slot.x - width / 2, slot.y - height / 2
    if node.kind == LATENT:
        return Ellipse((slot.x, slot.y), width, height, fc="#dcebf5", ec=d.colour(0), lw=1.1)
    if node.kind == COLUMN:
        return Rectangle(corner, width, height, fc="white", ec=d.INK, lw=0.8)
    style = "round,pad=0,rounding_size=4"
    return FancyBboxPatch(corner, width, height, style, fc="#fdeee2", ec=d.colour(1), lw=0.8)


def _draw_arrow(ax: Axes, arrow: Arrow, route: Sequence[Slot], start: Size, tip: Size) -> None:
    """Level within each column, and curved between them."""
    way = np.sign(route[-1].x - route[0].x)
    label, text = route[-2], _value_text(arrow)
    depths = [start[1], *(slot.y for slot in route[1:-1]), tip[1]]
    base = tip[0] - way * _HEAD_LENGTH * bool(text)
    points, codes = [start], [Path.MOVETO]
    for (here, there), (y0, y1) in zip(pairwise(route), pairwise(depths), strict=True):
        x0, x1 = here.x + way * here.column_width / 2, there.x - way * there.column_width / 2
        x1 = way * min(way * x1, way * base)
        points += [(x0, y0), (0.6 * x0 + 0.4 * x1, y0), (0.4 * x0 + 0.6 * x1, y1), (x1, y1)]
        codes += [Path.LINETO, *[Path.CURVE4] * 3]
        if there is label and text:
            half = _extent(text, _VALUE_POINTS)[0] / 2 + 1.5
            points += [(label.x - way * half, y1), (label.x + way * half, y1)]
            codes += [Path.LINETO, Path.MOVETO]
    shade = d.colour(1) if not text else d.GREY if arrow.is_loading else d.INK
    line = PathPatch(Path([*points, (base, tip[1])], [*codes, Path.LINETO]), fill=False, ec=shade)
    line.set(linewidth=1.1 if shade == d.INK else 0.8, linestyle="-" if text else (0, (3, 2)))
    ax.add_artist(line).set(in_layout=False, gid="arrow")
    if text:
        head = [tip, (base, tip[1] - _HEAD_WIDTH / 2), (base, tip[1] + _HEAD_WIDTH / 2)]
        ax.add_artist(Polygon(head, color=shade, linewidth=0)).set_in_layout(False)
        _write(ax, label.x, label.y, text, _VALUE_POINTS, va="center_baseline")
