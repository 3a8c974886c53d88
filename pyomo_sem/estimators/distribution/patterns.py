"""The moments of each pattern of gaps, which are all that a linear model needs of its cases."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyomo_sem.algebra.expr import ONE, Expr
from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.matrices import data_table
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.language.spec import COLUMN

# So that the work stays in the processor's cache: cases at a time, and entries of the matrices
# that a batch of patterns needs.
_CHUNK, _MOST_ENTRIES = 2048, 30_000
# Of standardised predictors: a smaller singular value means that one repeats the others.
_DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Patterns:
    """A batch of patterns, which come first in each array.

    A pattern's rows have the sums of squares and products of its weighted cases. They are a
    triangular root of those sums, so no digits are lost to squaring, and the constant among their
    predictors is not 1.
    """

    present: Mask
    # The sums of the cases' weights.
    counts: Array
    # By pattern, row and column. An outcome that is absent is 0.
    predictors: Array
    outcomes: Array


class GroupMoments:
    """Of one group's given predictors, the constant first, and its outcomes, as columns."""

    def __init__(
        self, predictors: Iterable[Array], outcomes: Iterable[Array], weights: Array
    ) -> None:
        self.predictors, self.outcomes = [*predictors], [*outcomes]
        self._columns, self._given = self.predictors + self.outcomes, len(self.predictors)
        self.varies: Mask = np.array([np.ptp(column) > 0 for column in self.predictors])
        self.batches: list[Patterns] = []
        # For each batch: its cases, and each one's pattern.
        self._members: list[tuple[Indices, Indices]] = []
        self._gather(weights)
        self.n = float(sum(batch.counts.sum() for batch in self.batches))
        self.has_gaps = not all(batch.present.all() for batch in self.batches)

    def _table(self, rows: Indices | slice) -> Array:
        """The predictors and outcomes of these cases, with NaN for a gap."""
        return np.array([column[rows] for column in self._columns]).T

    def _root(self, rows: Indices, weights: Array) -> Array:
        roots = []
        for first in range(0, len(rows), _CHUNK):
            own = _as_slice(rows[first : first + _CHUNK])
            table = self._table(own) * np.sqrt(weights[own])[:, None]
            table[:, np.isnan(table[0])] = 0.0
            roots.append(_triangle(table))
        return roots[0] if len(roots) == 1 else _triangle(np.vstack(roots))

    def _gather(self, weights: Array) -> None:
        """Batches the patterns that have about as many rows."""
        width = len(self._columns)
        by_height: dict[int, list[Indices]] = defaultdict(list)
        for rows in _alike(self.outcomes):
            by_height[min(1 << (len(rows) - 1).bit_length(), width)].append(rows)
        most = _MOST_ENTRIES // width**2 + 1
        for height, every in by_height.items():
            for members in (every[first : first + most] for first in range(0, len(every), most)):
                sizes = np.array([len(rows) for rows in members])
                starts, rows = np.cumsum(sizes) - sizes, np.concatenate(members)
                pattern = np.repeat(np.arange(len(members)), sizes)
                roots = np.zeros((len(members), height, width))
                # So few cases are their own root.
                few = np.flatnonzero(np.repeat(sizes <= height, sizes))
                own = np.nan_to_num(self._table(rows[few])) * np.sqrt(weights[rows[few], None])
                roots[pattern[few], few - starts[pattern[few]]] = own
                for k in np.flatnonzero(sizes > height):
                    roots[k] = self._root(members[k], weights)
                present = ~np.isnan(self._table(rows[starts])[:, self._given :])
                counts = np.bincount(pattern, weights[rows]).astype(float)
                self.batches.append(Patterns(present, counts, *np.split(roots, [self._given], 2)))
                self._members.append((rows, pattern))

    def cases_of(self, batch: int) -> Iterator[tuple[Indices | slice, Indices, Array]]:
        """A chunk at a time: the cases, their patterns, and their predictors and outcomes."""
        rows, pattern = self._members[batch]
        for first in range(0, len(rows), _CHUNK):
            table = self._table(own := _as_slice(rows[first : first + _CHUNK]))
            if not self.batches[batch].present.all():
                table = np.nan_to_num(table)
            yield own, pattern[first : first + _CHUNK], table

    @cached_property
    def _predictor_root(self) -> Array:
        """Its first row has the predictors' means, and the others a root of their covariances."""
        rows = np.vstack([batch.predictors.reshape(-1, self._given) for batch in self.batches])
        root = _triangle(rows)
        root[1:, ~self.varies] = 0.0
        return root / root[0, 0]

    @property
    def predictor_means(self) -> Array:
        return self._predictor_root[0]

    @cached_property
    def whitening(self) -> Array:
        """Turns the predictors into the constant and uncorrelated ones with mean 0 and sd 1.

        It has a column for each that does not repeat the others.
        """
        root = self._predictor_root[1:, self.varies]
        sds = np.linalg.norm(root, axis=0)
        _, sizes, axes = np.linalg.svd(root / sds, full_matrices=False)
        kept = sizes > _DEPENDENT
        whitening = np.zeros((self._given, 1 + kept.sum()))
        whitening[self.varies, 1:] = axes[kept].T / sizes[kept] / sds[:, None]
        whitening[0] = np.append(1.0, -self.predictor_means @ whitening[:, 1:])
        return whitening

    @cached_property
    def by_outcome(self) -> tuple[Array, Array, Array]:
        """Each outcome's count, mean and variance, over the cases that have it."""
        counts = sum(batch.counts @ batch.present for batch in self.batches)
        sums = sum((b.predictors[..., :1] * b.outcomes).sum(axis=(0, 1)) for b in self.batches)
        means = np.asarray(sums / counts)
        squares = sum((centred(batch, means) ** 2).sum(axis=(0, 1)) for batch in self.batches)
        return np.asarray(counts), means, np.asarray(squares / counts)

    def joint(self, coefficients: Array, covariance: Array) -> tuple[Array, Array]:
        """The means and covariances of variables and then of the predictors, the constant too.

        `coefficients` are by predictor and variable, and `covariance` is given the predictors.
        """
        paths = self._predictor_root @ np.hstack([coefficients, np.eye(self._given)])
        joint = paths[1:].T @ paths[1:]
        joint[: len(covariance), : len(covariance)] += covariance
        return paths[0], joint


def centred(batch: Patterns, means: Array) -> Array:
    """The outcomes less these means, and 0 where they are absent."""
    return batch.outcomes - batch.predictors[..., :1] * (means * batch.present)[:, None]


def _triangle(rows: Array) -> Array:
    """With the same sums of squares and products."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _as_slice(rows: Indices) -> Indices | slice:
    """Rows that follow each other are read without a copy."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if is_run else rows


def _column(expr: Expr, dataset: Dataset, cases: Indices) -> Array:
    if expr is ONE:
        return np.broadcast_to(1.0, len(cases))
    if expr.kind == COLUMN:
        column = dataset.columns[expr.name]
        return column if len(cases) == len(column) else column[cases]
    return data_table((expr,), dataset, cases)[:, 0]


def _alike(columns: Sequence[Array]) -> list[Indices]:
    """The rows that have each pattern of gaps."""
    gaps = [gap for gap in map(np.isnan, columns) if gap.any()]
    if not gaps:
        return [np.arange(len(columns[0]))]
    keys = np.packbits(gaps, axis=0)
    order = np.lexsort(keys)
    keys = keys[:, order]
    return np.split(order, 1 + np.flatnonzero((keys[:, 1:] != keys[:, :-1]).any(axis=0)))


def group_moments(statement: Statement, dataset: Dataset, group: int) -> GroupMoments:
    """Only the first call passes over the cases."""
    system = statement.systems[group]
    outcomes, predictors = system.variables[len(statement.spec.latents) :], system.predictors

    def gathered() -> GroupMoments:
        cases = dataset.cases_in(group)
        read = partial(_column, dataset=dataset, cases=cases)
        return GroupMoments(map(read, predictors), map(read, outcomes), dataset.weights_of(cases))

    return dataset.remembered((outcomes, predictors, group), gathered)
