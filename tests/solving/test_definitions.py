"""Equalities that only define an unknown."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


def test_the_solver_takes_the_same_steps_with_a_definition():
    data, text = samples.two_waves(100), samples.TWO_WAVES
    plain, fit = (sem.Model(t).fit(data) for t in (text, text + "v := cov(A, B)/var(B)"))
    assert fit._results.history == approx(plain._results.history, rel=1e-9)


def test_reported_covariances_leave_the_estimates_alone():
    data = samples.two_waves(100)
    plain = sem.Model(samples.TWO_WAVES).fit(data)
    fit = sem.Model(samples.TWO_WAVES + "a1 ~~ b1; a2 ~~ b2; v := var(B)").fit(data)
    assert fit.converged
    assert fit.params[plain.params.index].to_list() == approx(plain.params.to_list(), abs=1e-6)
    both = fit.residuals[["a2", "b2"]].dropna()
    assert fit.params["a2~~b2"] == approx(both.cov(ddof=0).iloc[0, 1])
    assert fit.params["v"] == approx(fit.scores["B"].var(ddof=0))


def test_a_covariance_that_is_shared_or_bounded_still_constrains():
    data = samples.two_waves(100)
    for lines in ("a1 ~~ r*b1; a2 ~~ r*b2", "a1 ~~ r*b1; r >= 0.02"):
        fit = sem.Model(samples.TWO_WAVES + lines).fit(data, "W1")
        assert fit.converged
        assert fit.params["r"] == approx(fit.error_cov.loc["a1", "b1"])
        assert fit.objective > sem.Model(samples.TWO_WAVES).fit(data, "W1").objective + 1e-3


def test_a_users_own_definitions_are_filled_in_in_turn():
    problem = sem.Model(samples.LINE).build(samples.line(20), "W1")
    model = problem.pyomo
    model.z, model.total = pyo.Var(range(20)), pyo.Var()
    model.squares = pyo.Constraint(range(20), rule=lambda m, i: 2 * m.z[i] == m.Z[i, "X"] ** 2)
    model.summed = pyo.Constraint(expr=model.total == sum(model.z.values()) + 1)
    fit = problem.solve()
    assert fit.converged
    assert model.total.value == approx((fit.scores["X"] ** 2).sum() / 2 + 1)


def test_a_definition_still_keeps_its_argument_in_range():
    """The best slope is near 0.5, where the logarithm is undefined; above 0.7 none is best."""
    model = sem.Model(samples.LINE + "; parameters: a, p; p == log(a - 0.7); start: a = 1")
    fit = model.fit(samples.line(30), "W1", solver_options={"max_iter": 50})
    assert not fit.converged
    assert fit.params["a"] > 0.7
