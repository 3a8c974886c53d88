"""The precision J'Σ⁻¹J of a case's unknowns: its determinant, and traces with its inverse."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

from pyomo_sem.algebra.expr import ONE, Expr
from pyomo_sem.estimators.distribution.system import Cells
from pyomo_sem.estimators.laplace.factorisation import Factorisation, Vector, cell, dot, grouped_sum
from pyomo_sem.language.spec import varies_by_case


class Slopes(NamedTuple):
    """One error's gradient by the unknowns, its variance, and 0 for a case that lacks it."""

    gradient: Vector
    variance: Expr
    presence: Expr

    @property
    def varies(self) -> bool:
        return any(map(varies_by_case, (self.presence, *self.gradient.values())))


def outer(vector: Vector) -> dict[tuple[int, int], Expr]:
    pairs = combinations_with_replacement(vector.items(), 2)
    return {cell(j, k): a * b for (j, a), (k, b) in pairs}


def _determine_all(rows: Sequence[Slopes], size: int) -> bool:
    """Whether they pin the unknowns down one after another, so that their sum has an inverse."""
    left = set(range(size))
    while pinned := {min(own) for r in rows if len(own := left.intersection(r.gradient)) == 1}:
        left -= pinned
    return not left


class Posterior:
    """`is_unknown` holds a 0/1 column for each of the `size` unknowns that some cases know.

    Where few errors have slopes that vary by case, the others' sum is inverted once for all
    cases, and those few update the inverse by Sherman and Morrison's formula.
    """

    def __init__(self, rows: Sequence[Slopes], size: int, is_unknown: Mapping[int, Expr]) -> None:
        self._is_unknown = is_unknown
        varying = [row for row in rows if row.varies]
        steady = [row for row in rows if not row.varies]
        touched = {j for row in varying for j in row.gradient}
        if is_unknown or len(varying) >= len(touched) or not _determine_all(steady, size):
            steady, varying = [*rows], []
        cells = self._summed(steady)
        degrees = Counter(j for place in cells for j in place)
        # Masked columns first keep the factor sparse, and what varies last keeps it in parameters.
        order = sorted(range(size), key=lambda j: (j not in is_unknown, j in touched, degrees[j]))
        self._factors = Factorisation(cells, order)
        self.work_on_gaps = self._factors.work(is_unknown)
        # The determinant is the product of these over the product of `divisors`.
        self.pivots, self.divisors = [*self._factors.pivots.values()], list[Expr]()
        self._updates: list[tuple[Vector, Expr]] = []
        for gradient, variance, presence in varying:
            response = self._factors.solve(gradient)
            for earlier, weight in self._updates:
                overlap = dot(earlier, gradient) * weight
                response = {j: entry - overlap * earlier[j] for j, entry in response.items()}
            total = variance + presence * dot(gradient, response)
            self._updates.append((response, presence / total))
            self.pivots.append(total)
            self.divisors.append(variance)

    def _masked(self, place: tuple[int, int], entry: Expr) -> Expr:
        for j in dict.fromkeys(place):
            entry = self._is_unknown.get(j, ONE) * entry
        return entry

    def _summed(self, rows: Sequence[Slopes]) -> Cells:
        terms = defaultdict(list)
        for gradient, variance, presence in rows:
            for place, entry in outer(gradient).items():
                terms[place].append(presence * (entry / variance))
        cells = {place: self._masked(place, grouped_sum(own)) for place, own in terms.items()}
        return cells | {(j, j): cells[j, j] + (1 - mask) for j, mask in self._is_unknown.items()}

    def trace(self, matrix: Cells) -> Expr:
        """Of a symmetric matrix times the unknowns' covariance."""
        entries = {
            (j, k): self._masked((j, k), entry if j == k else 2 * entry)
            for (j, k), entry in matrix.items()
        }
        terms = [entry * self._factors.inverse_entry(*place) for place, entry in entries.items()]
        for response, weight in self._updates:
            form = (entry * (response[j] * response[k]) for (j, k), entry in entries.items())
            terms.append(-(weight * grouped_sum(form)))
        return grouped_sum(terms)
