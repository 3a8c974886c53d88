"""Solves the border's KKT system by the null-space method, which redundant rows do not harm."""

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.numerics.rank import separating
from pyomo_sem.numerics.scaling import Scaling

# With rows of unit length: below this a combination of rows does not involve the cases,
_INVOLVES_CASES = 1e-10
# and below this it involves nothing at all, so the rows are dependent.
_INDEPENDENT = 1e-7


class NotFiniteError(np.linalg.LinAlgError):
    """A derivative at the point is infinite or not a number."""


class ReducedSystem:
    """The system [[H, J'], [J, -M]] over the `free` shared unknowns and the `active` rows.

    `eigenvalues` are those of the reduced Hessian on the constraints' null space, in scaled
    units and ascending. `solve` takes their sizes instead, so it always leads downhill.
    """

    def __init__(
        self,
        matrix: Array,
        scaling: Scaling,
        free: Mask,
        active: Mask,
        linear: Mask | None = None,
        damping: float = 0.0,
    ) -> None:
        self._size, self._count, self._active = len(matrix), len(free), active
        self._free, self._rows = np.flatnonzero(free), len(free) + np.flatnonzero(active)
        # Dividing the matrix by `_unit` on both sides gives the scaled problem's matrix.
        self._unit = scaling.shared[free] * np.sqrt(scaling.objective)
        hessian = matrix[np.ix_(self._free, self._free)] * np.outer(self._unit, self._unit)
        jacobian = matrix[np.ix_(self._rows, self._free)] * self._unit
        slack = -matrix[np.ix_(self._rows, self._rows)]
        lengths = np.sqrt(np.abs(slack.diagonal()) + (jacobian**2).sum(axis=1))
        if not np.isfinite(lengths).all():
            raise NotFiniteError
        self._row_unit = 1 / np.where(lengths > 0, lengths, 1.0)
        # Multiplies a row's value to give the distance from it in scaled units.
        self.row_scale = np.zeros(len(active))
        self.row_scale[active] = self._row_unit * np.sqrt(scaling.objective)
        jacobian *= self._row_unit[:, None]
        # Recombines the active rows. Those that it touches involve no case, so M stays as it is.
        self._separating = (
            np.eye(len(jacobian)) if linear is None else separating(jacobian, linear[active])
        )
        jacobian = self._separating @ jacobian

        sizes, combinations = np.linalg.eigh(slack * np.outer(self._row_unit, self._row_unit))
        on_cases = sizes > _INVOLVES_CASES
        # How many independent rows restrict the cases' unknowns.
        self.case_rank = int(on_cases.sum())
        basis = combinations[:, on_cases]
        self._slack_inverse = (basis / sizes[on_cases]) @ basis.T
        self._jacobian = jacobian
        self._hessian = hessian + jacobian.T @ self._slack_inverse @ jacobian
        self._hessian[np.diag_indices_from(hessian)] += damping
        if not np.isfinite(self._hessian).all():
            raise NotFiniteError

        on_shared = combinations[:, ~on_cases]
        null_space = np.eye(len(hessian))
        self._restore = np.zeros(jacobian.T.shape)
        if on_shared.size and len(hessian):
            left, singular, right = np.linalg.svd(on_shared.T @ jacobian)
            rank = int((singular > _INDEPENDENT).sum())
            null_space = right[rank:].T
            self._restore = (right[:rank].T / singular[:rank]) @ (on_shared @ left[:, :rank]).T
        self.eigenvalues, vectors = np.linalg.eigh(null_space.T @ self._hessian @ null_space)
        self._directions = null_space @ vectors

    def solve(self, vectors: Array, floor: float) -> Array:
        """Solves for one vector or for columns; eigenvalues count as at least `floor`."""
        columns = vectors if vectors.ndim == 2 else vectors[:, None]
        right_side = columns[self._free] * self._unit[:, None]
        gap = self._separating @ (columns[self._rows] * self._row_unit[:, None])
        right_side = right_side + self._jacobian.T @ (self._slack_inverse @ gap)
        step = self._restore @ gap
        along = self._directions.T @ (right_side - self._hessian @ step)
        step += self._directions @ (along / np.maximum(np.abs(self.eigenvalues), floor)[:, None])
        return self._border(step, gap, right_side).reshape(vectors.shape)

    def direction(self, number: int) -> Array:
        """The eigenvector as a move of the border, the multipliers' response included."""
        step = self._directions[:, [number]]
        return self._border(step, np.zeros((len(self._rows), 1)), np.zeros(step.shape))[:, 0]

    def axes(self) -> Array:
        """The eigenvectors as moves of the shared unknowns, by unknown and eigenvalue."""
        axes = np.zeros((self._count, len(self.eigenvalues)))
        axes[self._free] = self._directions * self._unit[:, None]
        return axes

    def curvature_along(self, border: Array) -> float:
        """In scaled units, as the eigenvalues are."""
        step = border[self._free] / self._unit
        return float(step @ self._hessian @ step)

    def distance(self, row_gaps: Array) -> float:
        """From the active rows, in scaled units. Where two are nearly parallel, from where they
        meet."""
        return float(
            np.abs(self._separating @ (row_gaps * self.row_scale)[self._active]).max(initial=0)
        )

    def _border(self, step: Array, gap: Array, right_side: Array) -> Array:
        multipliers = self._slack_inverse @ (self._jacobian @ step - gap)
        multipliers += self._restore.T @ (right_side - self._hessian @ step)
        solution = np.zeros((self._size, step.shape[1]))
        solution[self._free] = step * self._unit[:, None]
        solution[self._rows] = (self._separating @ multipliers) * self._row_unit[:, None]
        return solution
