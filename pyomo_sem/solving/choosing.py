"""Which adapter serves a profile, and whether it can run here with its options."""

from typing import TYPE_CHECKING

from pyomo_sem.solving import engines, ipopt_options, schur
from pyomo_sem.solving.profiles import IPOPT, SCHUR, TRUST_CONSTR, Profile, with_defaults

if TYPE_CHECKING:
    from pyomo_sem.solving.foreign import LentModel


def check_profile(profile: Profile) -> None:
    """Raises the SolverError that the solver or an option would raise later."""
    if profile.solver == IPOPT:
        ipopt_options.checked_options(profile.options)
    elif profile.solver == SCHUR:
        with_defaults("schur", profile.options, schur.DEFAULTS)
    elif profile.solver == TRUST_CONSTR:
        from pyomo_sem.solving import trust_constr

        with_defaults("trust-constr", profile.options, trust_constr.DEFAULTS)
    else:
        from pyomo_sem.solving import catalogue, ipopt_like, scip

        solver = catalogue.pyomo_solver(profile)
        if scip.is_scip(solver):
            scip.checked_options(profile.options)
        elif ipopt_like.is_ipopt_like(solver):
            ipopt_like.check_options(profile, solver)


def foreign_engine(profile: Profile, lent: "LentModel") -> engines.Engine:
    """For the solvers that read ordinary Pyomo components."""
    from pyomo_sem.solving import catalogue, foreign, scip

    solver = catalogue.pyomo_solver(profile)
    kind = scip.ScipEngine if scip.is_scip(solver) else foreign.ForeignEngine
    return kind(profile, solver, lent)
