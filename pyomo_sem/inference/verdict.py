"""How a fit ended, in the same words for every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_sem.inference.identification import Identification
from pyomo_sem.solving.solution import Stop

_NEXT_STEPS = {
    Stop.ITERATION_LIMIT: (
        "Raise the solver's limit (max_iter), or use 'start:' or starts=10 (--starts)."
    ),
    Stop.TIME_LIMIT: "Raise the solver option time_limit.",
    Stop.INFEASIBLE: "Look for constraints or bounds that contradict each other.",
    Stop.INVALID_NUMBER: "Keep the arguments of log, sqrt and powers in range with bounds.",
    Stop.NOT_AN_OPTIMUM: (
        "Tighten the solver's tolerance, use another solver, or give start values with 'start:'."
    ),
    Stop.PLATEAU: (
        "These parameters have no effect where they stand, but fit better elsewhere. Give them "
        "start values of the right order of magnitude with 'start:'."
    ),
    Stop.UNVERIFIED: "Go by your solver's own status, or use problem.solve().",
}
SADDLE_POINT = "saddle point"
# For a model that the user was to solve.
SOLVE_IT_FIRST = "Solve the model, with a tighter tolerance or with another solver."
_OTHER_STARTS = "Give start values with 'start:', or use starts=10 (--starts)."


@dataclass(frozen=True)
class Verdict:
    converged: bool
    identified: bool | None
    status: str
    warnings: list[str]

    @property
    def obstacle(self) -> str:
        """The note that says why there are no standard errors; empty if there can be some."""
        if not self.converged:
            return no_standard_errors("the fit did not converge")
        if self.identified is None:
            return no_standard_errors("the model is not known to be identified")
        return "" if self.identified else no_standard_errors("the model is not identified")


def judge(
    stop: Stop,
    found: Identification,
    detail: str = "",
    next_step: str = "",
    causes: Sequence[str] = (),
) -> Verdict:
    """`detail` goes into the status. The `next_step` and the `causes` are for a failure."""
    status = (SADDLE_POINT if found.is_saddle else stop.value) + detail
    status += ", but not identified" * (found.identified is False)
    warnings = [found.warning]
    if not stop.converged:
        usual = _NEXT_STEPS.get(stop, _OTHER_STARTS)
        failure = (
            f"The fit did not converge: {status}. "
            f"The numbers are the last iterate, not estimates. {next_step or usual}"
        )
        warnings = [failure, *causes, *warnings]
    converged = stop.converged and not found.is_saddle
    return Verdict(converged, found.identified, status, [*filter(None, warnings)])


def no_standard_errors(reason: str) -> str:
    return f"There are no standard errors, because {reason}."
