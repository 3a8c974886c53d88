"""How widely each equation's errors spread, measured so that outliers do not count."""

from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.formulation.formulate import sum_of_squares
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.cases import CaseProblems
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.program import LOCAL, Point, State, Term, symbols_of
from pyomo_sem.numerics.scaling import Scaling, find_scaling

# The median of the absolute value of a standard normal.
_NORMAL_MEDIAN = 0.6744897501960817
# In half the distance between the deciles, which is 1.28 sds if the values are normal.
_FAR_OUT = 3.0
# Beside a case's own curvature: the weight that holds it to an equality.
_HOLDING = 1e6


def winsorized(values: Array) -> Array:
    """With what lies far out pulled in. A column with a rare category stays as it is."""
    low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9])
    # Outliers on one side may reach into a decile, but then not into the other.
    reach = _FAR_OUT * min(high - low, 4 * min(high - middle, middle - low)) / 2
    return np.clip(values, middle - reach, middle + reach) if reach > 0 else values


def without_outliers(dataset: Dataset) -> Dataset:
    """For start values. A group may have a level of its own."""
    columns = {name: values.copy() for name, values in dataset.columns.items()}
    for group in range(len(dataset.group_names)):
        for values in columns.values():
            if (own := (dataset.group_of_case == group) & np.isfinite(values)).any():
                values[own] = winsorized(values[own])
    return replace(dataset, columns=columns)


def _held_equalities(formulation: Formulation, state: State, scaling: Scaling) -> list[Term]:
    point, terms = Point(formulation.program, state), []
    for stated in formulation.stated:
        constraint, body = stated.constraint, stated.body[0]
        if stated.form == "case row" and constraint.lower == constraint.upper:
            expr = formulation.unfolded(body.expr)
            slopes = first_derivatives(expr, symbols_of(expr, LOCAL)).items()
            squares = sum((point.by_case(e, body.cases) * scaling.of(q)) ** 2 for q, e in slopes)
            if length := scaling.objective * float(np.median(squares)):
                terms.append(Term(_HOLDING / length * (expr - constraint.lower) ** 2, body.cases))
    return terms


@np.errstate(all="ignore")
def absolute_errors(formulation: Formulation, state: State) -> list[Array]:
    """With each case at its least-squares scores.

    The fit's own scores would not do: the smaller a threshold, the more cases they fit exactly,
    which would make the next threshold smaller still.
    """
    program, slots = formulation.program, len(formulation.spec.latents)
    if slots:
        terms = [*sum_of_squares((r.weight, r.exact, r.cases) for r in formulation.residuals)]
        scaling = find_scaling(replace(program, objective=(*terms,), rows=(), case_rows=()), state)
        terms += _held_equalities(formulation, state, scaling)
        problems = CaseProblems(program, terms, state, np.zeros(0), np.arange(program.n), slots)
        problems.descend(scaling, steps=10)
        state = state.at(state.x.copy())
        program.split(state.x)[0][:slots] = problems.scores
    return [*map(np.abs, formulation.residual_values(state))]


def robust_variances(formulation: Formulation, state: State) -> Array:
    medians = [*map(np.median, absolute_errors(formulation, state))]
    return (np.array(medians) / _NORMAL_MEDIAN) ** 2
