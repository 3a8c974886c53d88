"""What every solver must do. The problems are small enough for SCIP to certify."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_sem as sem
from pyomo_sem.solving.adapters.plugin import IpoptSolver
from pyomo_sem.solving.profiles import shipped_profiles

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")

REGRESSION = "y1 = b1*x1 + b2*u + b0\n"
PARALLEL = "latent: f\nx1 = f\nx3 = f\n"
FACTOR = "f =~ x1 + x2 + x3\n"
TWO_FACTORS = FACTOR + "g =~ y1 + y2\ng ~ f\n"
CLOSE = {"atol": 2e-6, "rtol": 0}


class SomebodysSolver(IpoptSolver):
    """Of the old interface, and unknown to the package."""

    name = "somebody's"


@pytest.fixture(params=[*shipped_profiles(), "old pounce", "object"])
def solver(request, needs):
    needs(request.param.removeprefix("old "))
    if request.param == "old pounce":
        import pyomo_pounce  # noqa: F401

        return pyo.SolverFactory("pounce")
    return SomebodysSolver() if request.param == "object" else request.param


def fitted(text, data, solver, weights="W1", **keywords):
    fit = sem.Model(text).fit(data, weights, solver=solver, **keywords)
    assert fit.converged, fit.status
    assert ("certified global" in fit.status) == (solver == "scip")
    assert (fit.constraints["violation"][fit.constraints["kind"] == "hard"] < 1e-6).all()
    return fit


def least_squares(target, *columns):
    design = np.column_stack([*columns, np.ones(len(target))])
    return np.linalg.lstsq(design, target, rcond=None)[0]


def slopes_that_sum_to(total, data):
    b1, b0 = least_squares(data.y1 - total * data.u, data.x1 - data.u)
    return [b1, total - b1, b0]


def coefficients(fit):
    return fit.params[["b1", "b2", "b0"]]


def test_regression(solver, draw):
    data = draw(12)
    fit = fitted(REGRESSION, data, solver)
    assert_allclose(coefficients(fit), least_squares(data.y1, data.x1, data.u), **CLOSE)


def test_orthogonal_regression_is_the_first_principal_axis(solver, draw):
    data = draw(4)
    fit = fitted("latent: f\nx1 = f\nx3 = a*f\n-3 <= f <= 3\n0 <= a <= 3", data, solver)
    _, values, axes = np.linalg.svd(data[["x1", "x3"]])
    assert_allclose(fit.params["a"], axes[0, 1] / axes[0, 0], **CLOSE)
    assert_allclose(fit.objective, values[1] ** 2, **CLOSE)


def test_centring(solver, draw):
    data = draw(6)
    fit = fitted("latent: f\ncenter: f\nx1 = f + t1\nx2 = f + t2", data, solver)
    both = data[["x1", "x2"]]
    assert_allclose(fit.params[["t1", "t2"]], both.mean(), **CLOSE)
    assert_allclose(fit.scores["f"], (both - both.mean()).mean(axis=1), **CLOSE)


def test_normalisation(solver, draw):
    data = draw(3)
    fit = fitted(PARALLEL + "normalize: f", data, solver)
    total = data.x1 + data.x3
    assert_allclose(fit.scores["f"], total / np.sqrt(np.mean(total**2)), **CLOSE)


@pytest.mark.parametrize(
    "constraint", ["b1 + b2 == 0.5", "b1 + b2 == 0.5; 2*b1 == 1 - 2*b2", "b1 + b2 <= 0.5"]
)
def test_a_constraint_on_parameters_is_met(solver, draw, constraint):
    data = draw(12)
    fit = fitted(REGRESSION + constraint, data, solver)
    assert_allclose(coefficients(fit), slopes_that_sum_to(0.5, data), **CLOSE)
    assert fit.constraints["active"].any()


def test_bounds_on_parameters_and_scores(solver, draw):
    data = draw(8)
    fit = fitted(REGRESSION + PARALLEL + "b1 <= 0.2; b2 >= -5; -0.3 <= f <= 0.5", data, solver)
    assert_allclose(
        coefficients(fit), [0.2, *least_squares(data.y1 - 0.2 * data.x1, data.u)], **CLOSE
    )
    assert_allclose(fit.scores["f"], np.clip((data.x1 + data.x3) / 2, -0.3, 0.5), **CLOSE)


def test_a_constraint_on_each_case_is_met(solver, draw):
    data, text = draw(6), "latent: f, g\nx1 = f\nu = g\nf <= g"
    fit = fitted(text, data, solver)
    assert (data.x1 > data.u).any()
    assert_allclose(fit.scores["f"], np.minimum(data.x1, (data.x1 + data.u) / 2), **CLOSE)


def test_a_kink_is_exact(solver):
    # The third case starts below the kink, and does better above it.
    data = pd.DataFrame({"x": [-1.0, 0.8, -0.2, 0.3], "y": [0.2, 2.0, 1.5, -1.0]})
    text = "latent: f\nx = f\ny = 2*pos(f)\n-3 <= f <= 3"
    fit = fitted(text, data, solver)
    assert_allclose(fit.scores["f"], [-1.0, 4.8 / 5, 2.8 / 5, 0.0], **CLOSE)


def test_groups(solver, draw):
    data = draw(12).assign(school=["a", "b"] * 6)
    fit = fitted("y1 ~ x1", data, solver, group="school")
    expected = [least_squares(part.y1, part.x1) for _, part in data.groupby("school")]
    assert_allclose(np.sort(fit.params), np.sort(np.ravel(expected)), **CLOSE)


def test_contradictory_constraints_fail_and_are_named(solver, draw):
    fit = sem.Model(REGRESSION + "b1 + b2 == 1; b1 + b2 == 2").fit(draw(12), "W1", solver=solver)
    assert not fit.converged
    assert fit.status.startswith("infeasible")
    assert any("b1 + b2 == 2" in warning for warning in fit.warnings)


def test_the_iteration_limit_gives_the_last_iterate(solver, draw):
    model, data = sem.Model(TWO_FACTORS), draw(30)
    if solver == "scip":
        with pytest.raises(sem.SolverError, match="max_iter"):
            model.fit(data, "W1", solver=solver, solver_options={"max_iter": 1})
        return
    start, fit = (
        model.fit(data, "W1", solver=solver, solver_options={"max_iter": k}) for k in (0, 1)
    )
    assert not fit.converged
    assert fit.status.startswith("iteration limit")
    assert fit.iterations in (1, None)
    assert model.fit(data, "W1").objective < fit.objective < start.objective


def test_the_time_limit_gives_an_unconverged_fit(solver, draw):
    fit = sem.Model(TWO_FACTORS).fit(
        draw(30), "W1", solver=solver, solver_options={"time_limit": 0}
    )
    assert not fit.converged
    assert fit.status.startswith("time limit")
    assert np.isfinite(fit.params).all()


def test_an_unknown_option_is_named_and_nothing_is_printed(solver, draw, capfd):
    # A shipped solver objects before the data are read.
    data = draw(12) if isinstance(solver, SomebodysSolver) else "no such file.csv"
    with pytest.raises(sem.SolverError, match="max_itre"):
        sem.Model(REGRESSION).fit(data, solver=solver, solver_options={"max_itre": 5})
    assert capfd.readouterr() == ("", "")


def test_tiny_weights_hide_no_equation(solver, draw):
    data = draw(8)
    text = REGRESSION + "x2 = c*x3 + c0\nb1 + b2 == 0.5"
    fit = fitted(text, data, solver, {"y1": 1e-9, "x2": 1e-6})
    assert_allclose(coefficients(fit), slopes_that_sum_to(0.5, data), atol=1e-4)


@pytest.mark.parametrize(
    "solver", ["ipopt", "schur", "pounce", "old pounce", "trust-constr"], indirect=True
)
def test_the_structural_equation_is_stationary_under_wn(solver, draw):
    fit = fitted(TWO_FACTORS, draw(600), solver, "Wn")
    f, g = fit.scores["f"], fit.scores["g"]
    assert_allclose(fit.params["g~f"], f @ g / (f @ f), **CLOSE)


def test_edits_are_honoured_and_the_model_is_otherwise_left_alone(solver, draw, capfd):
    data = draw(8)
    problem = sem.Model(REGRESSION + PARALLEL).build(data, "W1")
    m = problem.pyomo
    m.mine = pyo.Constraint(expr=m.p["b1"] + m.p["b2"] == 0.5)
    m.again = pyo.Constraint(expr=2 * m.p["b1"] + 2 * m.p["b2"] == 1)
    m.Z[0, "f"].fix(2.0)
    m.Z[1, "f"].setlb(3.0)
    m.w["x3"] = 3.0

    def structure():
        parts = [(c.name, c.active) for c in m.component_data_objects(pyo.Constraint)]
        parts += [(v.name, v.bounds, v.fixed) for v in m.component_data_objects(pyo.Var)]
        return parts, [c.name for c in m.component_objects()], m.w.extract_values()

    before = structure()
    fit = problem.solve(solver)
    assert fit.converged, fit.status
    assert structure() == before
    assert_allclose(coefficients(fit), slopes_that_sum_to(0.5, data), **CLOSE)
    assert_allclose(fit.scores["f"], [2.0, 3.0, *((data.x1 + 3 * data.x3) / 4)[2:]], **CLOSE)
    assert m.p["b1"].value == fit.params["b1"]
    assert capfd.readouterr() == ("", "")


def test_an_edit_that_ties_cases_is_met_or_refused(solver, draw):
    data = draw(5)
    problem = sem.Model(PARALLEL).build(data, "W1")
    m = problem.pyomo
    m.tie = pyo.Constraint(expr=(m.Z[0, "f"] - m.Z[1, "f"] + 5) ** 2 == 25)
    for case in (0, 1):
        m.Z[case, "f"].bounds = (-3, 3)
    if solver == "schur":
        with pytest.raises(sem.SolverError, match="ties cases"):
            problem.solve(solver)
        return
    fit = problem.solve(solver)
    expected = ((data.x1 + data.x3) / 2).to_numpy(copy=True)
    expected[:2] = expected[:2].mean()
    assert fit.converged, fit.status
    assert_allclose(fit.scores["f"], expected, **CLOSE)


def test_an_edit_with_a_sum_inside_a_function(solver, draw):
    data = draw(20)
    problem = sem.Model(PARALLEL).build(data, "W1")
    m = problem.pyomo
    m.mine = pyo.Constraint(expr=pyo.exp(sum(m.Z[:, "f"]) / 20) == np.e)
    if solver == "schur":
        with pytest.raises(sem.SolverError, match="ties cases"):
            problem.solve(solver)
        return
    fit = problem.solve(solver)
    free = (data.x1 + data.x3) / 2
    assert fit.converged, fit.status
    assert_allclose(fit.scores["f"], free - free.mean() + 1, **CLOSE)


def test_a_model_with_nothing_left_to_choose(solver, draw):
    data = draw(5)
    problem = sem.Model("y1 = a*x1").build(data, "W1")
    problem.pyomo.p["a"].fix(1.0)
    fit = problem.solve(solver)
    assert fit.converged, fit.status
    assert_allclose(fit.objective, np.sum((data.y1 - data.x1) ** 2))


def test_duals_are_in_the_users_units(solver, draw):
    data = draw(12)
    problem = sem.Model(REGRESSION).build(data, "W1")
    m = problem.pyomo
    m.mine = pyo.Constraint(expr=m.p["b1"] + m.p["b2"] == 0.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    fit = problem.solve(solver)

    def objective(total):
        b1, b2, b0 = slopes_that_sum_to(total, data)
        return np.sum((data.y1 - b1 * data.x1 - b2 * data.u - b0) ** 2)

    slope = (objective(0.51) - objective(0.49)) / 0.02
    assert_allclose(fit.constraints.loc["mine", "multiplier"], slope, rtol=1e-5)
    assert_allclose(m.dual[m.mine], slope, rtol=1e-5)


@pytest.mark.parametrize(
    "solver", ["ipopt", "schur", "pounce", "old pounce", "object", "uno"], indirect=True
)
def test_bound_duals_are_in_the_users_units(solver, draw):
    data = draw(12)
    problem = sem.Model("y1 = a*x1; x2 = b*x3; a <= -1; b >= 4").build(data, "W1")
    m = problem.pyomo
    m.ipopt_zL_out, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in "LU")
    own = {"TR_radius": 5} if solver == "uno" else {"mehrotra_algorithm": False, "max_soc": 4.0}
    problem.solve(solver, {} if solver == "schur" else {"max_iter": np.inf, **own})
    assert_allclose(m.ipopt_zU_out[m.p["a"]], -2 * data.x1 @ (data.y1 + data.x1), rtol=1e-5)
    assert_allclose(m.ipopt_zL_out[m.p["b"]], -2 * data.x3 @ (data.x2 - 4 * data.x3), rtol=1e-5)


@pytest.mark.parametrize("solver", ["ipopt", "pounce", "old pounce"], indirect=True)
def test_duals_belong_to_the_best_run_and_not_to_the_last(solver, draw):
    # The solution runs against x1, so its mirror image is tried last, and found worse.
    data = draw(6)
    text = "latent: f\nx1 = a*f\nx3 = -3*b*f\nnormalize: f"
    problem = sem.Model(text).build(data, "W1")
    m = problem.pyomo
    m.mine = pyo.Constraint(expr=(m.p["a"] - 0.1) ** 2 == 1)
    m.p["a"].value, m.p["b"].value = -0.9, 0.4
    for case, value in enumerate(-data.x1 / np.sqrt(np.mean(data.x1**2))):
        m.Z[case, "f"].value = value
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    fit = problem.solve(solver)
    assert_allclose(fit.params["a"], -0.9, **CLOSE)
    assert_allclose(m.dual[m.mine], fit.constraints.loc["mine", "multiplier"], rtol=1e-4)


@pytest.mark.parametrize("solver", ["ipopt", "pounce", "old pounce", "uno"], indirect=True)
def test_an_undefined_start_gives_an_unconverged_fit(solver, draw):
    problem = sem.Model("y1 = log(a)").build(draw(5), "W1")
    problem.pyomo.p["a"].value = -1
    assert "not a number" in problem.solve(solver).status


def test_an_integer_is_chosen_or_refused_until_it_is_fixed(solver, draw):
    data = draw(12)
    problem = sem.Model("x3 = a*x1").build(data, "W1")
    m = problem.pyomo
    m.k = pyo.Var(within=pyo.Integers, bounds=(0, 5))
    m.whole = pyo.Constraint(expr=m.p["a"] == m.k / 4)
    nearest = round(4 * (data.x1 @ data.x3) / (data.x1 @ data.x1))
    if solver != "scip":
        with pytest.raises(sem.SolverError, match=r"'k', which is an integer.*scip.*fix"):
            problem.solve(solver)
        m.k.fix(nearest)
    fit = problem.solve(solver)
    assert fit.converged, fit.status
    assert_allclose(fit.params["a"], nearest / 4, **CLOSE)
