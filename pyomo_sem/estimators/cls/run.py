"""What every weight strategy works with, and what it hands back."""

from dataclasses import dataclass, field

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.errors import listing
from pyomo_sem.estimators.cls.search import Found, search
from pyomo_sem.estimators.cls.thresholds import with_settled_thresholds
from pyomo_sem.estimators.multistart import Alternatives, Optima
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
    runners_up: Alternatives = field(default_factory=Alternatives)


@dataclass(frozen=True, eq=False)
class Run:
    """What every strategy works with."""

    session: Session
    options: Options
    # Scores from a fit to like data: they set the signs, and `state` is then near the solution.
    reference: Array | None = None
    alternatives: Alternatives = field(default_factory=Alternatives)
    # Whether the user has set Huber's thresholds.
    holds_thresholds: bool = False

    def _search(self, state: State, warm: bool) -> Found:
        return search(self.session, state, self.options, warm, self.reference, self.alternatives)

    def solve(self, state: State, warm: bool = False) -> Outcome:
        if self.session.formulation.excesses and not self.holds_thresholds:
            found = with_settled_thresholds(self.session, state, self._search)
        else:
            found = self._search(state, warm)
        return Outcome(
            found.best, found.optima, warnings=(*found.warnings,), runners_up=found.runners_up
        )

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
