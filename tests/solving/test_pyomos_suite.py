"""The tests that Pyomo runs on its own IPOPT interface, run on `pyomo_sem.ipopt`."""

from inspect import getclosurevars

import pytest
from pyomo.contrib.solver.tests.solvers import test_solvers as suite

from pyomo_sem.solving.adapters.contrib_plugin import ContribIpopt

NAME = "pyomo_sem.ipopt"
NOT_APPLICABLE = {
    "test_external_function": "it calls a library of the AMPL Solver Library's functions",
    "test_presolve_with_zero_coef": "it sets options of the NL writer",
}
# Pyomo makes a copy of each test for each solver that it suits.
TESTS = {
    f"{case.__name__}.{test.__name__}": (case, test)
    for case in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface)
    for name, copy in vars(case).items()
    if name.endswith("_ipopt")
    and (test := getclosurevars(copy).nonlocals["func"]).__name__ not in NOT_APPLICABLE
}


def test_they_are_found():
    assert len(TESTS) >= 45


@pytest.mark.parametrize("name", TESTS)
def test_pyomos_own(name, monkeypatch):
    case, test = TESTS[name]
    # They expect of IPOPT only a local proof of infeasibility.
    monkeypatch.setattr(suite, "Ipopt", ContribIpopt)
    monkeypatch.setattr(suite, "dual_solvers", [(NAME, ContribIpopt)])
    use_presolve = [None] * (test.__code__.co_argcount - 3)
    test(case(), NAME, ContribIpopt, *use_presolve)
