"""Binds a profile's solver to one problem, so that repeated solves compile once."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.nlp import Nlp
from pyomo_sem.numerics.program import Program, State
from pyomo_sem.numerics.scaling import Scaling
from pyomo_sem.solving import ipopt, schur
from pyomo_sem.solving.ipopt_options import checked_options
from pyomo_sem.solving.presolve import solve_scaled
from pyomo_sem.solving.profiles import (
    IPOPT,
    SCHUR,
    TRUST_CONSTR,
    Profile,
    find_profile,
    with_defaults,
)
from pyomo_sem.solving.scaled import row_factors
from pyomo_sem.solving.solution import Solution


class Engine(Protocol):
    def __call__(self, state: State, scaling: Scaling, warm: bool) -> Solution:
        """`warm` says that `state` solves a problem close to this one."""


def needs_pyomo_model(profile: Profile) -> bool:
    return profile.solver != SCHUR


def needs_expansion(profile: Profile) -> bool:
    """Whether the solver is somebody else's, which reads ordinary Pyomo components only."""
    return profile.solver not in (IPOPT, SCHUR, TRUST_CONSTR)


def fastest_profile(program: Program) -> Profile:
    """For solves that the user did not choose a solver for."""
    return find_profile("ipopt" if schur.unsupported_constraints(program) else "schur")


def schur_engine(profile: Profile, program: Program | None) -> Engine:
    options = with_defaults("schur", profile.options, schur.DEFAULTS)
    supported = schur.refuse_unsupported(program)
    return lambda state, scaling, warm: schur.run_schur(supported, state, scaling, options, warm)


def nlp_engine(profile: Profile, nlp: Nlp, n: int) -> Engine:
    """For the solvers that take our derivatives."""
    method: Callable[..., Solution]
    if profile.solver == IPOPT:
        method, warm_options = ipopt.run_ipopt, ipopt.WARM
        defaults, options = ipopt.scaled_defaults(nlp), checked_options(profile.options)
    else:
        from pyomo_sem.solving import trust_constr

        method, defaults, warm_options = trust_constr.run_trust_constr, {}, {}
        options = with_defaults("trust-constr", profile.options, trust_constr.DEFAULTS)
    callbacks = Callbacks(nlp)

    def solve(state: State, scaling: Scaling, warm: bool) -> Solution:
        chosen = {**defaults, **(warm_options if warm else {}), **options}
        unit = scaling.flat(n)
        factors = row_factors(callbacks, state, unit)
        run = partial(method, options=chosen)
        return solve_scaled(run, callbacks, state, unit, scaling.objective, factors)

    return solve
