"""What both estimators say of how a fit ended."""

from pyomo_sem.solving.solution import Stop

_NEXT_STEPS = {
    Stop.ITERATION_LIMIT: (
        "Raise the solver's limit (max_iter), or use 'start:' or starts=10 (--starts)."
    ),
    Stop.TIME_LIMIT: "Raise the solver option time_limit.",
    Stop.INFEASIBLE: "Look for constraints or bounds that contradict each other.",
    Stop.INVALID_NUMBER: "Keep the arguments of log, sqrt and powers in range with bounds.",
    Stop.NOT_AN_OPTIMUM: "Solve the model, with a tighter tolerance or with another solver.",
    Stop.UNVERIFIED: "Go by your solver's own status, or use problem.solve().",
}


def not_converged_warning(status: str, stop: Stop, next_step: str = "") -> str:
    usual = _NEXT_STEPS.get(stop, "Give start values with 'start:', or use starts=10 (--starts).")
    return (
        f"The fit did not converge: {status}. "
        f"The numbers are the last iterate, not estimates. {next_step or usual}"
    )


def several_optima_warning(counts: list[int], starts: int) -> list[str]:
    """`counts` say how many starts reached each distinct optimum, the best first."""
    if len(counts) < 2:
        return []
    return [
        f"The starts reached {len(counts)} distinct optima, the best of them from {counts[0]} of "
        f"{starts}. Compare them in fit.optima, and use more starts if the best was reached only "
        "once."
    ]


def obstacle_to_inference(converged: bool, identified: bool | None) -> str:
    """The note that says why there are no standard errors; empty if there can be some."""
    if not converged:
        return no_standard_errors("the fit did not converge")
    if identified is False:
        return no_standard_errors("the model is not identified")
    return "" if identified else no_standard_errors("the model is not known to be identified")


def no_standard_errors(reason: str) -> str:
    return f"There are no standard errors, because {reason}."
