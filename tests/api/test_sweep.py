"""`problem.sweep`, and what the results make of a user's edits."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from pyomo_sem.solving.adapters import plugin

pytestmark = pytest.mark.filterwarnings("ignore:The standard errors treat the numbers")

N = 40
LINE = "y = b*x + t\n"
FACTOR = "F =~ u + c*v + d*w\n"


@pytest.fixture(scope="module")
def data():
    x, *noise = np.random.default_rng(3).normal(size=(5, N))
    columns = {name: x + 0.5 * own for name, own in zip("uvw", noise, strict=False)}
    return pd.DataFrame({"x": x, "y": 1 + 0.5 * x + noise[3], "g": np.arange(N) % 2, **columns})


def values_in(m):
    return [(v.value, v.fixed, v.bounds) for v in m.component_data_objects(pyo.Var)]


def sandwich(design, slopes, curvatures):
    """The standard errors of an M-estimator, from its loss's derivatives at the residuals."""
    bread = np.linalg.inv(design.T @ (curvatures[:, None] * design))
    return np.sqrt(np.diag(bread @ np.cov((design * slopes[:, None]).T) @ bread) * N)


@pytest.mark.parametrize(
    ("building", "solver"),
    [({}, None), ({}, "schur"), ({"estimator": "laplace"}, None), ({"group": "g"}, None)],
)
def test_each_row_is_the_fit_at_that_value_with_the_same_weights(data, building, solver):
    gaps = data.assign(v=data.v.mask(data.index < 3))
    problem = sem.Model(FACTOR).build(gaps, **building)
    before = values_in(problem.pyomo)
    table = problem.sweep("c", [0.7, 0.8, 0.9, 1.3], solver)
    assert table["converged"].all() and table["identified"].all()
    assert values_in(problem.pyomo) == before
    held = {} if "estimator" in building else {"weights": problem.pyomo.w.extract_values()}
    fit = sem.Model(FACTOR + "c == 0.9").fit(gaps, **building, **held)
    assert table.loc[0.9, "objective"] == pytest.approx(fit.objective)
    assert table.loc[0.9, fit.params.index].tolist() == pytest.approx(fit.params.tolist(), abs=1e-5)


@pytest.mark.parametrize("building", [{"weights": "W1"}, {"estimator": "laplace"}])
def test_ipopt_accepts_each_step_without_an_iteration(data, building, monkeypatch):
    problem, runs, run = sem.Model(FACTOR).build(data, **building), [], plugin.run_ipopt
    values = [0.8, 0.85, 0.9, 0.9, 0.95, 1.0, 1.05, 1.1, 0.7]
    expected = problem.sweep("c", values, "trust-constr" if "weights" in building else "schur")
    monkeypatch.setattr(plugin, "run_ipopt", lambda *a, **k: runs.append(run(*a, **k)) or runs[-1])
    table = problem.sweep("c", values)
    assert [solution.iterations for solution in runs[1:]] == [0] * len(values)
    assert table["d"].tolist() == pytest.approx(expected["d"].tolist(), abs=1e-5)


def test_a_fixed_parameters_multiplier_is_the_slope_of_its_sweep(data):
    problem = sem.Model(LINE).build(data, weights="W1")
    m = problem.pyomo
    m.k = pyo.Var()
    m.tie = pyo.Constraint(expr=m.p["b"] + m.p["t"] + m.k == 2)
    m.k.fix(0)
    low, high = problem.sweep(m.k, [-0.01, 0.01])["objective"]
    multiplier = problem.solve().constraints.loc["your bounds on k", "multiplier"]
    assert multiplier == pytest.approx((high - low) / 0.02)


def test_a_param_in_the_objective_gives_the_ridge_path(data):
    problem = sem.Model("y = b*x").build(data, weights="W1")
    m, strengths = problem.pyomo, np.array([0, 5, 10, 100])
    m.ridge = pyo.Param(initialize=1, mutable=True)
    m.objective.expr += m.ridge * m.p["b"] ** 2
    table = problem.sweep(m.ridge, strengths)
    slopes = data.x @ data.y / (data.x @ data.x + strengths)
    assert table["b"].tolist() == pytest.approx(slopes)
    assert (table["pyomo_objective"] - table["objective"]).tolist() == pytest.approx(
        strengths * slopes**2
    )
    assert m.ridge.value == 1


def test_a_fixed_parameter_can_be_swept_and_stays_fixed(data):
    problem = sem.Model(LINE).build(data, weights="W1")
    problem.pyomo.p["b"].fix(5)
    intercepts = [(data.y - slope * data.x).mean() for slope in (0, 1, 2)]
    assert problem.sweep("b", range(3))["t"].tolist() == pytest.approx(intercepts)
    assert problem.solve().params["b"] == 5


def test_a_weight_can_be_swept(data):
    problem = sem.Model("y = b*x; u = b*x").build(data, weights="W1")
    weights = np.array([1, 2, 9])
    expected = (data.x @ data.y + weights * (data.x @ data.u)) / (1 + weights) / (data.x @ data.x)
    assert problem.sweep(problem.pyomo.w["u"], weights)["b"].tolist() == pytest.approx(expected)
    assert problem.solve().weights["u"] == 1


def test_a_value_that_fails_is_marked_and_spoils_no_other(data):
    problem = sem.Model(LINE + "b + t <= 2; t >= 0").build(data, weights="W1")
    with pytest.warns(sem.SemWarning, match="With b at 3 the fit did not converge"):
        table = problem.sweep("b", [1.9, 3, 1.5])
    assert table["converged"].tolist() == [True, False, True]
    assert table["t"][[1.9, 1.5]].tolist() == pytest.approx([0.1, 0.5])


@pytest.mark.parametrize(
    ("what", "values", "message"),
    [
        (lambda m: "bb", [1], "no parameter 'bb'"),
        (lambda m: "twice", [1], r"m\.derived"),
        (lambda m: "b", [], "finite numbers"),
        (lambda m: "b", [1, np.nan], "finite numbers"),
        (lambda m: "b", [-1], "outside its bounds"),
        (lambda m: m.p, [1], "is indexed"),
        (lambda m: m.objective, [1], "mutable=True"),
        (lambda m: m.clone().p["b"], [1], "no part of this problem"),
    ],
)
def test_bad_arguments_are_refused(data, what, values, message):
    problem = sem.Model(LINE + "b >= 0; twice := 2*b").build(data, weights="W1")
    with pytest.raises(sem.ModelError, match=message):
        problem.sweep(what(problem.pyomo), values)


def test_weights_that_are_variables_cannot_be_held(data):
    with pytest.raises(sem.ModelError, match=r"weights=fit\.weights"):
        sem.Model(FACTOR).build(data, weights="Wo").sweep("c", [1])


def test_a_sweep_by_hand_under_estimated_weights_is_warned_of(data):
    problem = sem.Model(LINE).build(data)
    problem.pyomo.p["b"].fix(0)
    assert not problem.solve().warnings
    problem.pyomo.p["b"].fix(1)
    with pytest.warns(sem.SemWarning, match="estimated again for this value of b"):
        problem.solve()


@pytest.mark.parametrize("estimator", ["cls", "laplace"])
def test_derived_quantities_and_added_variables_are_as_in_the_text(data, estimator, tmp_path):
    text = FACTOR + "cd := c*d; spread := c^2*var(F); larger := max(c, d)\n"
    problem = sem.Model(text).build(data, estimator=estimator)
    m = problem.pyomo
    m.rate, m.c = pyo.Var(initialize=1), pyo.Var()
    m.tie = pyo.Constraint(expr=m.rate == m.derived["cd"])
    m.other = pyo.Constraint(expr=m.c == -m.p["c"])
    problem.solve().save(tmp_path / "a.fit")
    fit = sem.load(tmp_path / "a.fit")
    table = fit.table()[["estimate", "se"]]
    assert table.loc["rate"].tolist() == pytest.approx(table.loc["cd"].tolist())
    assert fit.params["m.c"] == pytest.approx(-fit.params["c"])
    assert "rate" in fit.summary()
    for name, quantity in m.derived.items():
        assert quantity() == pytest.approx(fit.params[name])
    assert problem.sweep("rate", [0.8])["cd"].item() == pytest.approx(0.8)


def test_an_objective_summed_over_cases_has_the_sandwich_of_its_loss(data):
    problem = sem.Model(LINE).build(data, weights="W1")
    m = problem.pyomo
    m.k = pyo.Var()
    errors = (m.eps[i, "y"] - m.k * data.u[i] for i in m.cases)
    m.objective.set_value(sum(pyo.log(pyo.cosh(error)) for error in errors))
    fit, design = problem.solve(), np.c_[data.x, np.ones(N), data.u]
    slopes = np.tanh(data.y.to_numpy() - design @ fit.params[["b", "t", "k"]])
    assert fit.table()["se"].tolist() == pytest.approx(sandwich(design, slopes, 1 - slopes**2))


@pytest.mark.parametrize(
    ("building", "factor"),
    [
        ({"weights": "W1"}, 1),
        ({"estimator": "laplace", "ml_options": {"se": "robust"}}, N / (N - 1)),
    ],
)
def test_the_same_objective_written_anew_has_the_same_errors(data, building, factor):
    problem = sem.Model(FACTOR).build(data, **building)
    before = problem.solve().covariance
    problem.pyomo.objective.expr *= 3
    assert problem.solve().covariance.to_numpy() == pytest.approx(
        factor * before.to_numpy(), abs=1e-6
    )


def autoregression(m, data):
    m.rho = pyo.Var()
    return sum((m.eps[i, "y"] - m.rho * m.eps[i - 1, "y"]) ** 2 for i in range(1, N))


def raw_data(m, data):
    return m.objective.expr + sum(
        (u - m.p["b"] * x) ** 2 for x, u in zip(data.x, data.u, strict=True)
    )


def variables_by_case(m, data):
    m.part = pyo.Var(m.cases)
    return sum((m.eps[i, "y"] - m.part[i]) ** 2 + m.part[i] ** 2 for i in m.cases)


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
@pytest.mark.parametrize(
    ("objective", "added"), [(autoregression, ["rho"]), (raw_data, []), (variables_by_case, [])]
)
def test_other_objectives_have_no_standard_errors(data, objective, added):
    problem = sem.Model(LINE).build(data, weights="W1")
    problem.pyomo.objective.set_value(objective(problem.pyomo, data))
    fit = problem.solve()
    assert fit.converged and list(fit.params.index) == ["b", "t", *added]
    assert fit.table()["se"].isna().all() and "objective was edited" in fit.table_notes[0]
