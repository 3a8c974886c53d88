"""Lays out a directed graph in columns, from left to right. Lengths are in points.

Nodes stand in every other column. An edge has its own slot in each column that it passes, one of
them as large as its label, and bends only between columns. So no line or text can meet a text.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import nnls

Size = tuple[float, float]
Links = Sequence[tuple[int, int]]
_SWEEPS = 8
_CLEARANCE = 6.0


@dataclass(frozen=True)
class Edge:
    tail: Hashable
    head: Hashable
    label: Size = (0.0, 0.0)
    # Whether the head is to stand left of the tail.
    backward: bool = False


@dataclass(frozen=True)
class Slot:
    x: float
    y: float
    column_width: float


@dataclass(frozen=True)
class NodePositions:
    nodes: Mapping[Hashable, Slot]
    # For each edge, from its tail's slot to its head's. The last but one holds the label.
    routes: Sequence[Sequence[Slot]]
    size: Size


def _ranks(nodes: Sequence[Hashable], edges: Sequence[Edge]) -> dict[Hashable, int]:
    """Each node comes after all that lead to it; a cycle is cut at its first node."""
    behind = {edge.head for edge in edges if edge.backward}
    ranks = dict.fromkeys(behind, -1)
    waiting: dict[Hashable, set[Hashable]] = {n: set() for n in nodes if n not in behind}
    neighbours: dict[Hashable, set[Hashable]] = {node: set() for node in nodes}
    for edge in edges:
        neighbours[edge.head].add(edge.tail)
        neighbours[edge.tail].add(edge.head)
        if not edge.backward:
            waiting[edge.head].add(edge.tail)

    def first_on_a_cycle() -> Hashable:
        node, walk = next(iter(waiting)), []
        while node not in walk:
            walk.append(node)
            node = next(other for other in waiting if other in waiting[node])
        return min(walk[walk.index(node) :], key=nodes.index)

    while waiting:
        free = [node for node, tails in waiting.items() if tails.isdisjoint(waiting)]
        for node in free or [first_on_a_cycle()]:
            ranks[node] = 1 + max((ranks.get(n, -1) for n in neighbours[node]), default=-1)
            del waiting[node]
    return {node: rank + bool(behind) for node, rank in ranks.items()}


def _order(column_of: Sequence[int], links: Links) -> list[list[int]]:
    """Each column's items from the top, sorted by their neighbours' places to lessen crossings."""
    columns: list[list[int]] = [[] for _ in range(max(column_of) + 1)]
    for item, column in enumerate(column_of):
        columns[column].append(item)
    neighbours: list[list[int]] = [[] for _ in column_of]
    for left, right in links:
        neighbours[left].append(right)
        neighbours[right].append(left)
    place = np.zeros(len(column_of))
    for items in columns:
        place[items] = (np.arange(len(items)) + 0.5) / max(len(items), 1)
    lefts, rights = np.array(links, dtype=int).reshape(-1, 2).T
    together = np.equal.outer(*[np.array(column_of)[lefts]] * 2)

    def crossings() -> int:
        above, below = (np.subtract.outer(place[ends], place[ends]) for ends in (lefts, rights))
        return int((together & (above * below < 0)).sum())

    best, fewest = [], np.inf
    for sweep in range(_SWEEPS):
        for items in columns[:: -1 if sweep % 2 else 1]:
            side = 1 if sweep % 2 else -1
            beside = {
                item: [place[n] for n in neighbours[item] if column_of[n] == column_of[item] + side]
                for item in items
            }
            # An item without a neighbour on that side keeps its position.
            ordered = iter(sorted(filter(beside.get, items), key=lambda i: np.mean(beside[i])))
            items[:] = [next(ordered) if beside[item] else item for item in items]
            place[items] = (np.arange(len(items)) + 0.5) / max(len(items), 1)
        if (count := crossings()) < fewest:
            best, fewest = [list(items) for items in columns], count
    return best


def _follow_heads(columns: list[list[int]], chains: Sequence[Sequence[int]]) -> None:
    """Lets edges cross before their labels, so that a label stands by the node it points to."""
    place = {item: k for items in columns for k, item in enumerate(items)}
    ends = {
        item: (place[after], place[before])
        for chain in chains
        for before, item, after in zip(chain[:-2:2], chain[1::2], chain[2::2], strict=True)
    }
    for items in columns[1::2]:
        items.sort(key=ends.__getitem__)


def _depths(
    columns: Sequence[Sequence[int]], heights: np.ndarray, links: Links, weights: Sequence[float]
) -> np.ndarray:
    """The most level links that keep the order: least squares in the spare room above each item."""
    above, packed = np.zeros((len(heights),) * 2), np.zeros(len(heights))
    for items in columns:
        above[np.ix_(items, items)] = np.tri(len(items))
        packed[items] = np.cumsum(heights[items] + _CLEARANCE) - heights[items] / 2
    # A small penalty on leaving a common level keeps unconnected parts together.
    identity = np.eye(len(heights))
    rises = [w * (identity[a] - identity[b]) for (a, b), w in zip(links, weights, strict=True)]
    design = np.vstack([0.02 * (identity - 1 / len(heights)), *rises])
    spare = nnls(design @ above, -design @ packed, maxiter=50 * len(heights))[0]
    depths = packed + above @ spare
    return depths - (depths - heights / 2).min()


def lay_out(nodes: Mapping[Any, Size], edges: Sequence[Edge]) -> NodePositions:
    """The origin is at the top left, and y grows downwards. No edge may be a loop."""
    ranks = _ranks(list(nodes), edges)
    number = {node: item for item, node in enumerate(nodes)}
    column_of, sizes = [2 * ranks[node] for node in nodes], list(nodes.values())
    chains = []
    for edge in edges:
        start, end = 2 * ranks[edge.tail], 2 * ranks[edge.head]
        passed = range(start, end, 1 if end > start else -1)[1:]
        between = range(len(sizes), len(sizes) + len(passed))
        chains.append([number[edge.tail], *between, number[edge.head]])
        column_of += passed
        sizes += [(0.0, _CLEARANCE)] * (len(passed) - 1) + [edge.label]
    links = [
        (a, b) if column_of[a] < column_of[b] else (b, a)
        for chain in chains
        for a, b in pairwise(chain)
    ]
    rightward, leftward = (Counter(link[end] for link in links) for end in (0, 1))
    # A link that neither forks nor joins runs straight.
    weights = [30.0 if rightward[a] == leftward[b] == 1 else 1.0 for a, b in links]
    columns = _order(column_of, links)
    _follow_heads(columns, chains)
    widths, heights = np.array(sizes).T
    depths = _depths(columns, heights, links, weights)

    rises = np.zeros(len(columns))
    for left, right in links:
        rises[column_of[right]] = max(rises[column_of[right]], abs(depths[left] - depths[right]))
    gaps = np.minimum(6 + 2.5 * np.sqrt(rises), 50) * (np.arange(len(columns)) > 0)
    spans = np.array([widths[items].max(initial=0) for items in columns])
    rights = np.cumsum(gaps + spans)
    slots = [
        Slot(rights[column] - spans[column] / 2, depth, spans[column])
        for column, depth in zip(column_of, depths, strict=True)
    ]
    return NodePositions(
        {node: slots[item] for node, item in number.items()},
        [[slots[item] for item in chain] for chain in chains],
        (rights[-1], (depths + heights / 2).max()),
    )
