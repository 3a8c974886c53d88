"""W_a: the weights that point the same way as the reciprocal error variances they lead to."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.cls.run import Outcome, Run, guard_warning
from pyomo_sem.estimators.cls.weights.given import AT_EDGE, error_variances
from pyomo_sem.estimators.cls.weights.two_step import two_step_weights
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.numerics.optimum import FLAT
from pyomo_sem.numerics.program import State, with_settings
from pyomo_sem.numerics.reduced import NotFiniteError

_MOST_SOLVES = 100
_STEP = 1e-4
# With H this near 1 the weights are at the maximum, so the box has decided nothing.
_ALIGNED = 1e-9


@dataclass(frozen=True, eq=False)
class _Alignment:
    solved: Solved
    cosine: float  # the paper's H
    at_box: Mask
    settled: bool


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _unit_jacobian(direction: Array) -> Array:
    """How a unit vector changes with the logarithms of its entries before normalising."""
    return np.diag(direction) - np.outer(direction, direction**2)


class _AngleSearch:
    """The unknowns are the logarithms of the weights over W_w's."""

    def __init__(self, session: Session, state: State, start: Solved) -> None:
        self._session, self._state = session, state.at(start.state.x)
        self._centre = session.formulation.weights(start.state)
        self._solved: dict[bytes, Solved] = {}

    def weights(self, logs: Array) -> Array:
        weights = self._centre * np.exp(logs)
        return weights / weights.sum()

    def solve(self, logs: Array) -> Solved:
        if logs.tobytes() not in self._solved:
            state = with_settings(self._state, self.weights(logs))
            solved = self._solved[logs.tobytes()] = solve_exactly(self._session, state, warm=True)
            if solved.converged:
                self._state = self._state.at(solved.state.x)
            if len(self._solved) > 8:
                del self._solved[next(iter(self._solved))]
        return self._solved[logs.tobytes()]

    def _variances(self, logs: Array) -> tuple[Array, Mask]:
        session, state = self._session, self.solve(logs).state
        return error_variances(session.formulation, state, session.residual_values(state))

    def gap(self, logs: Array) -> Array:
        """Half its squared length is 1 - H."""
        if not self.solve(logs).converged:
            return np.full(len(logs), 2.0)  # worse than any direction
        return _unit(self.weights(logs)) - _unit(1 / self._variances(logs)[0])

    def gap_jacobian(self, logs: Array) -> Array:
        try:
            return self._exact_jacobian(logs)
        except NotFiniteError:
            here, steps = self.gap(logs), _STEP * np.eye(len(logs))
            return np.array([self.gap(logs + step) - here for step in steps]).T / _STEP

    def _exact_jacobian(self, logs: Array) -> Array:
        """The sums of squares are the optimal F's gradient in the weights: we need its Hessian."""
        optimum, formulation = self.solve(logs).optimum, self._session.formulation
        reading = self._session.reading
        if optimum is None or not (reading is None or reading.same_objective):
            raise NotFiniteError
        system, reduced = optimum.sensitivity
        first = len(optimum.program.shared_names) + len(optimum.program.rows)
        own = slice(first, first + len(logs))
        coupling = system.matrix[:, own]
        hessian = coupling[own] - coupling.T @ reduced.solve(coupling, FLAT)
        variances, floored = self._variances(logs)
        sums, weights = variances * formulation.case_counts, self.weights(logs)
        by_log_weight = hessian * weights / sums[:, None] * ~floored[:, None]
        by_logs = by_log_weight - np.outer(by_log_weight.sum(axis=1), weights)
        return _unit_jacobian(_unit(weights)) + _unit_jacobian(_unit(1 / variances)) @ by_logs


def _align(session: Session, state: State, start: Solved, box: float) -> _Alignment:
    """Maximises H locally from the W_w fit `start`.

    H tends to 1 at the simplex's corners too, so the ratio of any two weights stays within a
    factor of `box` squared of theirs under W_w.
    """
    from scipy.optimize import least_squares

    search, reach = _AngleSearch(session, state, start), np.log(box)
    result = least_squares(
        search.gap,
        np.zeros(len(session.formulation.residuals)),
        search.gap_jacobian,
        bounds=(-reach, reach),
        ftol=1e-5,
        xtol=1e-6,
        gtol=1e-10,
        max_nfev=_MOST_SOLVES,
    )
    binding = (np.abs(result.x) > (1 - AT_EDGE) * reach) & (result.cost > _ALIGNED)
    return _Alignment(search.solve(result.x), 1 - float(result.cost), binding, result.status > 0)


def aligned_weights(run: Run, state: State) -> Outcome:
    start = two_step_weights(run, state)
    if not start.solved.converged:
        return replace(start, failed_step=start.failed_step or "the W_w step")
    found = _align(run.session, state, start.solved, run.options.weight_options["box"])
    warnings = start.warnings + guard_warning(run, "W_a", found.at_box)
    if not found.settled:
        warnings += (
            f"W_a's search ended before H settled (H = {found.cosine:.6f}). "
            "Compare with Ww, or narrow the weight option box.",
        )
    return Outcome(
        run.session.refined(found.solved),
        start.optima,
        warnings=warnings,
        measures={"H": found.cosine},
    )
