"""Determinants and inverses of small sparse matrices whose entries are expressions."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement, product

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, add
from pyomo_sem.estimators.distribution.system import Cells
from pyomo_sem.language.spec import varies_by_case

Vector = Mapping[int, Expr]
# Of a diagonal entry: what rounding leaves of a pivot that fixed numbers make zero.
_ZERO_PIVOT = 1e-12


def cell(j: int, k: int) -> tuple[int, int]:
    return min(j, k), max(j, k)


def grouped_sum(terms: Iterable[Expr]) -> Expr:
    """With the terms in parameters alone as one sum, which is then hoisted as a whole."""
    kinds: tuple[list[Expr], list[Expr]] = ([], [])
    for term in terms:
        kinds[varies_by_case(term)].append(term)
    return add(add(*kinds[False]), *kinds[True])


def dot(first: Vector, second: Vector) -> Expr:
    return grouped_sum(entry * second[j] for j, entry in first.items() if j in second)


class Factorisation:
    """LDL' of a symmetric matrix, with its rows in `order`. A pivot may be ZERO."""

    def __init__(self, cells: Cells, order: Sequence[int]) -> None:
        self._rank = {j: rank for rank, j in enumerate(order)}
        self.pivots: dict[int, Expr] = {}
        self._columns: dict[int, dict[int, Expr]] = {}
        self._inverse: dict[tuple[int, int], Expr] = {}
        left = defaultdict(list, {place: [entry] for place, entry in cells.items()})
        for rank, k in enumerate(order):
            pivot = grouped_sum(left[k, k])
            if pivot.op == "num" and abs(pivot.value) <= _ZERO_PIVOT * cells.get((k, k), ONE).value:
                pivot = ZERO
            entries = {j: grouped_sum(left.get(cell(j, k), ())) for j in order[rank + 1 :]}
            column = {j: entry for j, entry in entries.items() if entry is not ZERO}
            self.pivots[k], self._columns[k] = pivot, {j: e / pivot for j, e in column.items()}
            for i, j in combinations_with_replacement(column, 2):
                left[cell(i, j)].append(-(self._columns[k][i] * column[j]))

    def work(self, rows: Iterable[int]) -> int:
        """About the products that eliminating these rows takes."""
        return sum(len(self._columns[k]) ** 2 for k in rows)

    def inverse_entry(self, j: int, k: int) -> Expr:
        """By Takahashi's recurrence, which works out only the entries that are needed."""
        j, k = sorted((j, k), key=self._rank.__getitem__)
        if (j, k) not in self._inverse:
            later = (-(e * self.inverse_entry(i, k)) for i, e in self._columns[j].items())
            self._inverse[j, k] = grouped_sum([1 / self.pivots[j] if j == k else ZERO, *later])
        return self._inverse[j, k]

    def solve(self, vector: Vector) -> dict[int, Expr]:
        return {j: dot({k: self.inverse_entry(j, k) for k in vector}, vector) for j in self._rank}

    def decorrelating(self) -> dict[int, dict[int, Expr]]:
        """The rows of L⁻¹. Of a covariance matrix, they give variables that are uncorrelated."""
        rows = {j: {j: ONE} for j in self._rank}
        for k, column in self._columns.items():
            for (j, ratio), (i, entry) in product(column.items(), rows[k].items()):
                rows[j][i] = rows[j].get(i, ZERO) - ratio * entry
        return rows


def loop_pivots(beta: Cells, size: int) -> list[Expr]:
    """Their product is det(I − B). Without a feedback loop there are none."""
    rows: list[dict[int, Expr]] = [{} for _ in range(size)]
    for (j, k), slope in beta.items():
        rows[j][k] = slope
    pivots = []
    for k, row in enumerate(rows):
        pivots.append(1 - row.pop(k, ZERO))
        for later in (other for other in rows[k + 1 :] if k in other):
            ratio = later.pop(k) / pivots[-1]
            for i, entry in row.items():
                later[i] = later.get(i, ZERO) + ratio * entry
    return [pivot for pivot in pivots if pivot is not ONE]
