"""Driving the ConcreteModel."""

import io
import logging

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from tests import samples


@pytest.fixture
def democracy(democracy_text, democracy_data):
    return lambda weights="W1", more="": sem.Model(democracy_text + more).build(
        democracy_data, weights
    )


def own_solve(m):
    assert pyo.check_optimal_termination(pyo.SolverFactory("pyomo_sem.ipopt").solve(m))


@pytest.mark.parametrize("weights", ["W1", "Ww", "Wa"])
def test_an_added_constraint_binds_as_if_it_stood_in_the_text(democracy, weights):
    problem = democracy(weights)
    m = problem.pyomo
    m.mine = pyo.Constraint(expr=m.p["c2"] + m.p["c3"] <= 3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    fit, stated = problem.solve(), democracy(weights, "c2 + c3 <= 3").solve()
    assert fit.params["c2"] + fit.params["c3"] == pytest.approx(3)
    assert fit.params.to_list() == pytest.approx(stated.params.to_list(), abs=1e-4)
    assert pyo.value(m.objective) == pytest.approx(fit.objective)
    assert m.dual[m.mine] == pytest.approx(fit.constraints.loc["mine", "multiplier"], rel=1e-4)
    assert np.diag(fit.covariance) == pytest.approx(np.diag(stated.covariance), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        (samples.PIECEWISE + "X >= -2\nvar(X) <= 1 penalty 5\ncov(error(x1), error(y)) <= 0", "Ww"),
        ("latent: X\nx1 = X\nx2 = c*X\ny = a*logistic(X) + d*exp(X)/sqrt(2 + sin(x1))", "Wo"),
    ],
)
@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_it_is_an_ordinary_pyomo_model(text, weights, tmp_path, caplog):
    data = samples.bent(40)
    data.loc[3, "x2"] = np.nan
    problem = sem.Model(text).build(data, weights)
    m, fit = problem.pyomo, problem.solve()
    assert fit.converged
    assert pyo.value(m.eps[5, "y"]) == pytest.approx(fit.residuals.loc[5, "y"], abs=1e-6)
    assert pyo.value(m.Z[5, "X"]) == fit.scores.loc[5, "X"]
    assert pyo.value(m.w["y"]) == fit.weights["y"]
    assert (3, "x2") not in m.eps
    printed = io.StringIO()
    m.pprint(ostream=printed)
    assert "eps" in printed.getvalue()
    with caplog.at_level(logging.WARNING):
        m.write(str(tmp_path / "model.nl"))
    assert (tmp_path / "model.nl").read_text().startswith("g3")
    assert caplog.text == ""
    twin = m.clone()
    own_solve(twin)
    assert pyo.value(twin.objective) == pytest.approx(pyo.value(m.objective), rel=1e-3)


@pytest.mark.parametrize("weights", ["W1", "Wn", "Ww"])
def test_solving_it_yourself(democracy, weights):
    problem = democracy(weights)
    with pytest.warns(sem.SemWarning, match="not an optimum"):
        assert not problem.result().converged
    own_solve(problem.pyomo)
    fit, expected = problem.result(), democracy(weights).solve()
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.params.to_list() == pytest.approx(expected.params.to_list())
    assert fit.weights.to_list() == pytest.approx(expected.weights.to_list())
    assert np.diag(fit.covariance) == pytest.approx(np.diag(expected.covariance), rel=1e-4)


def edit_in_place(m):
    m.objective.expr += 50 * (m.p["b1"] - 2) ** 2


def own_objective(m):
    m.objective.deactivate()
    m.other = pyo.Objective(
        expr=-sum(e**2 + 0.1 * e**4 for e in m.eps.values()), sense=pyo.maximize
    )


def own_variable(m):
    m.part = pyo.Block()
    m.part.gap = pyo.Var(bounds=(0.5, None))
    m.part.order = pyo.Constraint(expr=m.p["b2"] - m.p["b3"] == m.part.gap)


def per_case(m):
    m.cap = pyo.Constraint(m.cases, rule=lambda m, i: m.Z[i, "dem65"] - m.Z[i, "dem60"] <= i / 100)


def coupled_cases(m):
    m.tie = pyo.Constraint(expr=m.Z[0, "ind60"] * m.Z[1, "ind60"] == 1)


def nested_mean(m):
    mean = sum(m.Z[i, "ind60"] ** 2 for i in m.cases) / 75
    m.size = pyo.Constraint(expr=pyo.log(mean) == 0)


EDITS = [
    edit_in_place,
    own_objective,
    own_variable,
    per_case,
    coupled_cases,
    nested_mean,
    lambda m: m.p["b1"].fix(0.2),
    lambda m: m.Z[0, "dem60"].fix(3),
    lambda m: m.p["d2"].setub(1),
    lambda m: m.w["dem60"].set_value(30),
    lambda m: m.eps[4, "x1"].set_value(0),
    lambda m: (m.constraints["mean(ind60) == 0"].deactivate(), m.p["t_x1"].fix(4)),
    lambda m: m.constraints["mean(ind60) == 0"].set_value(m.Z[3, "ind60"] == m.Z[4, "ind60"] * 2),
]


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
@pytest.mark.parametrize("edit", EDITS)
def test_solve_honours_an_edit_as_a_full_reading_of_the_model_does(democracy, edit):
    problem = democracy()
    m, before = problem.pyomo, problem.solve()
    edit(m)
    twin = m.clone()
    own_solve(twin)
    fit = problem.solve()
    assert fit.converged
    assert fit.identified is (None if edit is coupled_cases else True)
    in_text = fit.params[list(twin.p)].to_list()
    assert in_text == pytest.approx([v.value for v in twin.p.values()], abs=1e-5)
    assert (fit.params - before.params).abs().max() > 1e-4
    assert fit.residuals.loc[4, "x1"] == pytest.approx(pyo.value(m.eps[4, "x1"]))
    try:
        by_schur = problem.solve(solver="schur")
    except sem.SolverError as refusal:
        assert edit in (per_case, coupled_cases), refusal
    else:
        assert by_schur.params.to_list() == pytest.approx(fit.params.to_list(), abs=1e-5)


def test_an_edited_weight_is_not_estimated_over(democracy):
    problem = democracy("Ww")
    first = problem.solve()
    assert problem.solve().weights.to_list() == pytest.approx(first.weights.to_list())
    problem.pyomo.w["x1"] = 100
    fit = problem.solve()
    assert fit.weights["x1"] == 100
    assert fit.weights["x2"] == pytest.approx(first.weights["x2"])
    assert "your own weights" in fit.summary()


def test_an_edited_model_with_kinks_gets_the_whole_continuation():
    data = samples.bent(100)
    problem = sem.Model(samples.PIECEWISE).build(data, "W1")
    problem.pyomo.mine = pyo.Constraint(expr=problem.pyomo.p["x0"] + problem.pyomo.p["t"] <= 0)
    stated = sem.Model(samples.PIECEWISE + "x0 + t <= 0").fit(data, "W1")
    assert problem.solve().objective == pytest.approx(stated.objective)
    assert problem.result().converged


def test_added_constraints_and_bounds_are_listed_apart(democracy):
    problem = democracy(more="c2 <= 2\nc3 <= 1.5")
    m = problem.pyomo
    m.slack = pyo.Constraint(expr=m.Z[0, "ind60"] + 0 * m.p["b1"] <= 50)
    m.binding = pyo.Constraint(expr=m.Z[1, "ind60"] + 0 * m.p["b1"] >= 3)
    m.p["c2"].setub(None)
    m.p["c3"].bounds = (1, None)
    m.Z[2, "dem60"].setlb(9)
    active = problem.solve().constraints["active"][3:].to_dict()
    assert active == {
        "slack": False,
        "binding": True,
        "your bounds on c3": True,
        "your bounds on dem60": True,
    }


def test_an_edited_weight_gives_no_chi_square_and_edited_errors_no_r_squared(democracy):
    problem = democracy("Ww")
    problem.pyomo.w["x1"] = 11
    assert "chi2" not in problem.solve().measures
    problem.pyomo.eps[0, "x1"].expr += 1
    assert problem.solve().r_squared.isna().all()


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
@pytest.mark.parametrize("weights", ["Wo", "Wa"])
def test_result_keeps_what_the_strategy_had_to_say(democracy, weights):
    problem = democracy(weights)
    assert problem.pyomo.w["x1"].value > 0
    solved, read = problem.solve(), problem.result()
    assert "guard decided" in read.warnings[0]
    assert (read.warnings, read.measures) == (solved.warnings, pytest.approx(solved.measures))


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_free_weights_can_be_tried_again():
    problem = sem.Model(samples.LINE).build(samples.line(30), "Wo", solver_options={"max_iter": 0})
    assert not problem.solve().converged
    with pytest.raises(sem.SolverError, match="W_w fit"):
        _ = problem.pyomo
    assert problem.solve(solver_options={"max_iter": 500}).converged


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_cases_cross_kinks_even_where_an_edit_hides_the_structure():
    for seed in range(4):
        data = samples.curve(lambda x: 2 * abs(x), 60, seed, sd=0.4)
        model = sem.Model("latent: X\nx1 = X\nx2 = c*X\ny = d*abs(X)")
        problem = model.build(data, "W1")
        m = problem.pyomo
        m.slack = pyo.Constraint(expr=m.Z[0, "X"] * m.Z[1, "X"] <= 100)
        assert problem.solve().objective == pytest.approx(model.fit(data, "W1").objective)


def test_duals_of_an_earlier_solve_do_not_outlive_it(democracy):
    problem = democracy()
    m = problem.pyomo
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.mine = pyo.Constraint(expr=m.p["b1"] + m.p["b2"] <= 1)
    problem.solve()
    assert len(m.dual) == 4
    m.mine.deactivate()
    problem.solve("schur")
    assert len(m.dual) == 3 and m.mine not in m.dual
