"""What is Uno's own. `test_contract.py` has the rest."""

import pytest
from numpy.testing import assert_allclose

import pyomo_sem as sem
from pyomo_sem.solving.scaled import ScaledProblem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")

FACTOR = "f =~ x1 + a*x2 + b*x3\n"


@pytest.fixture(autouse=True)
def uno(needs):
    needs("uno")


@pytest.mark.parametrize("estimator", ["cls", "laplace"])
def test_it_agrees_with_ipopt_on_a_curved_constraint(draw, estimator):
    model, data = sem.Model(FACTOR + "a^2 + b^2 <= 1"), draw(25)
    data.loc[0, "x2"] = None
    ours, ipopts = (model.fit(data, estimator=estimator, solver=s) for s in ("uno", "ipopt"))
    assert ours.converged and ours.constraints.loc["a^2 + b^2 <= 1", "active"]
    assert_allclose(ours.params, ipopts.params, atol=1e-5)


def test_ctrl_c_in_a_derivative_is_not_taken_for_an_undefined_point(draw, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ScaledProblem, "hessian", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sem.Model(FACTOR).fit(draw(10), "W1", solver="uno")


def test_a_large_problem_is_refused(draw):
    with pytest.raises(sem.SolverError, match=r"at most 5,000 free unknowns.*ipopt"):
        sem.Model(FACTOR).fit(draw(5100), "W1", solver="uno")
