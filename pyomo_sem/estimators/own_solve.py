"""The point that stands in a ConcreteModel after the user has solved it."""

from pyomo_sem.estimators.kinks import held_to_sides, sides
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.solving.solution import Solution, Stop

# In place of a solver's name.
OWN_SOLVE = "your own solve"


def as_it_stands(session: Session) -> Solved:
    """It counts as converged only if it is an optimum."""
    formulation, inside = session.formulation, session.state.clipped(session.state.x)
    if formulation.kinks:
        inside = held_to_sides(formulation, inside, sides(formulation, inside))
    solved = session.at(inside, Solution(inside.x, Stop.OPTIMAL))
    if solved.optimum is None:
        solved = session.at(inside, Solution(inside.x, Stop.UNVERIFIED))
    session.iterations = None
    return session.onto_constraints(solved).verified()
