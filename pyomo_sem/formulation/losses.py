"""Losses that resist outliers, written with two non-negative parts of each residual.

Huber's loss of r is the least of (r - above + below)² + 2·threshold·(above + below). The absolute
loss is the least of above + below where above - below = r. Both are convex in the parts, so unlike
a kink inside a square they need no complementarity.
"""

import numpy as np

from pyomo_sem.algebra.expr import ZERO
from pyomo_sem.algebra.functions import call
from pyomo_sem.algebra.tape import Array
from pyomo_sem.formulation.formulation import Excess, Residual
from pyomo_sem.formulation.lowering import Lowering
from pyomo_sem.numerics.program import CaseRow, Term


def excess_of(builder: Lowering, residual: Residual, loss: str) -> tuple[Excess, Term]:
    """The parts of a residual, and its term of the objective."""
    error, cases = residual.smooth, residual.cases
    threshold = builder.new_setting(f"threshold of {residual.name}")
    squared_up_to = threshold if loss == "huber" else ZERO
    above, below = builder.new_parts(f"error({residual.name})", Term(error, cases), squared_up_to)
    inner, excess = error - above + below, Excess(above, below, threshold)
    if loss == "huber":
        weight = residual.weight
        cost = weight * inner**2 + 2 * weight * threshold * (above + below)
        return excess, Term(cost, cases, typical=weight * threshold**2 / 2)
    builder.case_rows.append(CaseRow(f"parts of error({residual.name})", inner, cases, 0.0, 0.0))
    # The square is 0 wherever the row holds. It gives the unknowns their units, as a linear
    # objective would not.
    weight = call("sqrt", residual.weight)
    cost = weight / (2 * threshold) * inner**2 + weight * (above + below)
    return excess, Term(cost, cases, typical=weight * threshold / 2)


def total_loss(loss: str, errors: Array, weight: float, threshold: float) -> float:
    """Of one equation."""
    if loss == "absolute":
        return float(np.sqrt(weight) * np.abs(errors).sum())
    inner = np.clip(errors, -threshold, threshold)
    return float(weight * inner @ (2 * errors - inner))
