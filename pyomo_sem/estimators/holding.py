"""A model with one quantity held at a value, as a profile needs it."""

from dataclasses import dataclass, replace
from math import inf

from pyomo_sem.algebra.expr import Expr, depends_on
from pyomo_sem.language.spec import Constraint, Spec


@dataclass(frozen=True, eq=False)
class Holding:
    spec: Spec
    name: str
    # In the parameters.
    body: Expr
    # What turns a difference of objectives into a chi-square statistic.
    factor: float
    warnings: tuple[str, ...] = ()
    is_variance: bool = False

    def at(self, value: float) -> Spec:
        held = Constraint(f"{self.name} is held", self.body, value, value)
        return replace(self.spec, constraints=(*self.spec.constraints, held))

    @property
    def bounds(self) -> tuple[float, float]:
        """Those that are plain to see. Other constraints may narrow them."""
        own = [c for c in self.spec.constraints if c.body is self.body]
        lower = max([0.0 if self.is_variance else -inf, *(c.lower for c in own)])
        return lower, min([inf, *(c.upper for c in own)])

    @property
    def may_be_ruled_out(self) -> bool:
        """Whether the model can forbid a value. If not, a solver's "infeasible" is its failure."""
        is_tied = (
            c.lower < c.upper or depends_on(c.body, [self.body]) for c in self.spec.all_constraints
        )
        return self.body.op != "sym" or any(is_tied)


PENALISED = (
    "A profile needs a fit that maximises the likelihood, and this one has penalties. Make its "
    "constraints hard and remove 'penalize:', or use fit.bootstrap()."
)
