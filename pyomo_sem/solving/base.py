"""The contract for solvers: what each takes, and how it is bound to a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING

from pyomo_sem.numerics.program import Program, State
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.solution import Solution

if TYPE_CHECKING:
    from pyomo_sem.solving.lending import LentModel

# Solves from a state. The flag says that the state solves a problem close to this one.
Engine = Callable[[State, bool], Solution]
Lend = Callable[[], "LentModel"]


class Form(Enum):
    """How a solver wants its problem."""

    PROGRAM = auto()  # case by case, with no Pyomo model
    PATTERNS = auto()  # a ConcreteModel whose patterns may be unexpanded
    COMPONENTS = auto()  # a ConcreteModel of ordinary components


class Adapter(ABC):
    """A profile's solver. `solving/registry.py` says which adapter serves which."""

    reads = Form.COMPONENTS
    # Whether it can also minimise an objective that is only known through callbacks.
    takes_callbacks = False
    # Whether it may be given integer variables and SOS constraints.
    takes_integers = False

    def __init__(self, profile: Profile, solver: object = None) -> None:
        self.profile, self.solver = profile, solver

    @abstractmethod
    def check_options(self) -> None:
        """Raises the SolverError that an option would raise later."""

    @abstractmethod
    def engine(self, program: Program | None, lend: Lend) -> Engine:
        """For repeated solves, of `program` or of the ConcreteModel that `lend` gives.

        `program` is None if edits of the model tie the cases to each other.
        """
