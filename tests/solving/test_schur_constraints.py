"""schur's interior-point method, against closed forms, ml and IPOPT's duals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_sem as sem
from pyomo_sem.estimators.session import Session
from pyomo_sem.numerics import program
from pyomo_sem.solving.adapters import schur
from pyomo_sem.solving.solution import Solution, Stop

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
SIMPLEX = "latent: A, B, C\nx1 = A; x2 = B; u = C\nA + B + C == 1\nA >= 0; B >= 0; C >= 0\n"
PLANE = "latent: f, g\nx1 = f; u = g\n"
REGRESSION = "y1 = a*x1 + b*u + c\n"
FACTORS = "f =~ x1 + x2 + x3; g =~ y1 + y2; g ~ b*f\n"


def fitted(text, data, weights="W1", **options):
    fit = sem.Model(text).fit(data, weights, solver="schur", **options)
    assert fit.converged, fit.status
    return fit


@pytest.mark.parametrize("repeated", ["", "2*A + 2*B == 2 - 2*C; A + B <= 1"])
def test_scores_are_projected_onto_a_simplex(draw, monkeypatch, repeated):
    monkeypatch.setattr(program, "CHUNK", 64)
    points = (data := draw(150))[["x1", "x2", "u"]].to_numpy()
    shifts = (np.cumsum(-np.sort(-points), axis=1) - 1) / [1, 2, 3]
    expected = np.maximum(points - shifts.max(axis=1, keepdims=True), 0)
    scores = fitted(SIMPLEX + repeated, data).scores.to_numpy()
    assert_allclose(scores, expected, atol=1e-7)
    assert repeated or np.array_equal(scores == 0, expected == 0)


@pytest.mark.parametrize(
    ("constraint", "radii"),
    [("f^2 + g^2 == 1", (1, 1)), ("f^2 + g^2 <= 1", (0, 1)), ("1 <= f^2 + g^2 <= 4", (1, 2))],
)
def test_scores_are_projected_onto_a_ring(draw, constraint, radii):
    points = (data := draw(60))[["x1", "u"]].to_numpy()
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    expected = points * np.clip(lengths, *radii) / lengths
    assert_allclose(fitted(PLANE + constraint, data).scores, expected, atol=1e-7)


def test_an_inequality_on_a_statistic_shrinks_the_scores(draw):
    x = (data := draw(40))["x1"]
    expected = x.mean() + 0.5 * (x - x.mean()) / x.std(ddof=0)
    assert_allclose(fitted(PLANE + "var(f) <= 0.25", data).scores["f"], expected, atol=1e-7)


@pytest.mark.parametrize("constraint", ["a <= b", "a <= b; b <= a", "max(a, b) <= b"])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_an_order_that_binds_pools_the_slopes(draw, constraint, unit):
    data = draw(40).assign(y1=lambda d: unit * d.y1)
    slope = np.polyfit(data.x1 + data.u, data.y1, 1)[0]
    assert_allclose(fitted(REGRESSION + constraint, data).params[["a", "b"]], slope, rtol=1e-6)


@pytest.mark.parametrize("constraint", ["b^2 <= 0.1", "var(g) <= 0.2*var(f)"])
def test_laplace_agrees_with_ml_under_an_inequality(draw, constraint):
    model, data = sem.Model(FACTORS + constraint), draw(80)
    found, ml = (
        model.fit(data, estimator="laplace", solver="schur"),
        model.fit(data, estimator="ml"),
    )
    assert found.converged
    assert found.constraints.loc[constraint, "active"]
    assert_allclose(found.params[ml.params.index], ml.params, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"estimator": "laplace"}])
def test_groups_and_missing_values_under_a_constraint_on_each_case(draw, options):
    data = draw(60).assign(site=np.arange(60) % 2)
    data.loc[::7, "x1"] = data.loc[::5, "y2"] = np.nan
    model = sem.Model(FACTORS + "f - g <= 0.5")
    ipopt, found = (model.fit(data, solver=s, group="site", **options) for s in ("ipopt", "schur"))
    assert found.converged
    assert_allclose(found.params, ipopt.params, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [REGRESSION + "a <= b; b + 1 <= a", REGRESSION + "a^2 <= -1", PLANE + "f <= g; g + 1 <= f"],
)
def test_constraints_that_cannot_hold_are_called_infeasible(draw, text):
    fit = sem.Model(text).fit(draw(20), "W1", solver="schur")
    assert not fit.converged
    assert fit.status.startswith("infeasible")


def test_crossed_bounds_of_a_constraint_are_infeasible(draw):
    problem = sem.Model(REGRESSION).build(draw(20), "W1")
    m = problem.pyomo
    m.least = pyo.Param(initialize=1, mutable=True)
    m.mine = pyo.Constraint(expr=(m.least, m.p["a"] + m.p["b"], 0))
    assert problem.solve("schur").status.startswith("infeasible")


def test_the_barrier_does_not_drive_off_what_is_not_identified(draw):
    fit = sem.Model("y1 = a*x1 + b*x1; a <= b").fit(draw(40), "W1", solver="schur")
    assert fit.identified is False
    assert fit.params.abs().max() < 5


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 2}, "iteration limit"), ({"time_limit": 0}, "time limit")]
)
@pytest.mark.parametrize("text", [SIMPLEX, PLANE + "y1 = a*pos(f)"])
def test_limits(draw, text, limit, status):
    fit = sem.Model(text).fit(draw(20), "W1", solver="schur", solver_options=limit)
    assert not fit.converged
    assert fit.status.startswith(status)


def test_duals_reach_their_own_constraints_after_edits(draw):
    found = []
    for solver in ("ipopt", "schur"):
        problem = sem.Model(SIMPLEX + REGRESSION + "a + b <= 0.5; c <= -1").build(draw(9), "W1")
        m = problem.pyomo
        m.cap = pyo.Constraint([7, 2, 5, 0], rule=lambda m, i: m.Z[i, "B"] - m.Z[i, "A"] <= i / 50)
        m.total = pyo.Constraint(expr=sum(m.Z[:, "A"]) >= 3)
        suffixes = [pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3)]
        m.dual, m.ipopt_zL_out, m.ipopt_zU_out = suffixes
        assert problem.solve(solver).converged
        found.append(pd.Series({(s.name, c.name): v for s in suffixes for c, v in s.items()}))
        assert min(m.dual[m.total], -min(m.dual[c] for c in m.cap.values())) > 0.1
    pd.testing.assert_series_equal(*found, atol=1e-5)


def test_a_relaxed_kink_that_does_not_settle_is_held_from_the_start(monkeypatch):
    example, solve = sem.example("implicative"), Session.solve
    expected = fitted(example.model.text, example.data).params

    def unsettled_when_cold(session, state, warm=False):
        solved = solve(session, state, warm)
        limit = replace(solved.solution, stop=Stop.ITERATION_LIMIT, iterations=300)
        return solved if warm else replace(solved, solution=limit)

    monkeypatch.setattr(Session, "solve", unsettled_when_cold)
    assert_allclose(fitted(example.model.text, example.data).params, expected, atol=1e-3)


def test_ipopt_scores_new_cases_where_schur_fails(draw, monkeypatch):
    fit = fitted(SIMPLEX, data := draw(20))
    assert_allclose(fit.predict(data), fit.scores, atol=1e-6)
    monkeypatch.setattr(schur, "run_interior", lambda *given: Solution(given[2].x, Stop.STALLED))
    assert_allclose(fit.predict(data), fit.scores, atol=1e-4)


def test_ipopt_reaches_bounds_that_are_barely_active():
    """Each score is its value cut off at 0, and some values lie next to 0."""
    x = np.array([-1e-4, -1e-5, 0, 1e-5, 1e-4, -1, -2, 1, 2, 3])
    fit = sem.Model("latent: X; x = X; X >= 0").fit(pd.DataFrame({"x": x}), "W1")
    assert fit.scores["X"].to_numpy() == pytest.approx(np.maximum(x, 0), abs=1e-5)
