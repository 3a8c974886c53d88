"""What every weight strategy works with, and what it hands back."""

from dataclasses import dataclass, field

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.errors import listing
from pyomo_sem.estimators.cls.search import search
from pyomo_sem.estimators.multistart import Optima
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.numerics.program import State
from pyomo_sem.options import Options


@dataclass(frozen=True, eq=False)
class Outcome:
    solved: Solved
    optima: Optima[Solved] | None = None
    # The W_n fit that W_w's weights come from, and which of its variances were raised.
    first_step: Solved | None = None
    floored: Mask | None = None
    failed_step: str = ""
    warnings: tuple[str, ...] = ()
    measures: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Run:
    """What every strategy works with."""

    session: Session
    options: Options
    # Scores from a fit to like data: they set the signs, and `state` is then near the solution.
    reference: Array | None = None

    def solve(self, state: State, warm: bool = False) -> Outcome:
        solved, optima = search(self.session, state, self.options, warm, self.reference)
        return Outcome(self.session.refined(solved), optima)

    def names(self, chosen: Mask) -> str:
        residuals = self.session.formulation.residuals
        return listing(r.name for r, is_chosen in zip(residuals, chosen, strict=True) if is_chosen)


def guard_warning(run: Run, strategy: str, at_box: Mask) -> tuple[str, ...]:
    if not at_box.any():
        return ()
    return (
        f"The guard decided {strategy}'s answer: the weights of {run.names(at_box)} ended at the "
        f"edge of the box around W_w's (factor {run.options.weight_options['box']:g}), which keeps "
        "them from collapsing onto one equation. Compare with Ww, or set the weight option box.",
    )
