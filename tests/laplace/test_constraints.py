"""Constraints in the text and in the Pyomo model, and what is refused."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from tests import samples

TEXT = "f =~ x1 + a*x2 + b*x3\ng =~ x4 + x5 + x6\nf ~ c*g\n"
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


@pytest.mark.parametrize("solver", ["ipopt", "pounce"])
def test_an_added_constraint_gives_what_the_text_gives_under_ml(
    fit, holzinger_data, optional, solver
):
    if solver == "pounce":
        optional("pyomo_pounce")
    data = holzinger_data[:100]
    problem = sem.Model(TEXT).build(data, estimator="laplace")
    m = problem.pyomo
    m.mine = pyo.Constraint(expr=m.p["a"] * m.p["b"] == 0.8)
    m.p["x4~~x4"].fix(0.5)
    found = problem.solve(solver)
    expected = fit(TEXT + "a*b == 0.8; x4 ~~ v*x4; v == 0.5", data, "ml")
    table = expected.table().rename({"v": "x4~~x4"}).loc[found.params.index]
    assert found.converged
    assert np.allclose(found.table()[["estimate", "se"]], table[["estimate", "se"]], atol=1e-4)
    assert found.measures == pytest.approx(expected.measures, abs=1e-4)
    multiplier = expected.constraints.loc["a*b == 0.8", "multiplier"]
    assert found.constraints.loc["mine", "multiplier"] == pytest.approx(multiplier, rel=1e-3)
    assert pyo.value(m.objective) == pytest.approx(-2 * expected.measures["loglik"])
    assert pyo.value(m.eps[3, "x2"]) == pytest.approx(found.residuals.loc[3, "x2"])


def test_a_solve_of_ones_own_is_checked(fit):
    data, text = samples.bent(60), samples.PIECEWISE
    problem = sem.Model(text).build(data, estimator="laplace")
    assert not problem.result().converged
    pyo.SolverFactory("pyomo_sem.ipopt").solve(problem.pyomo)
    assert problem.result().converged
    assert np.allclose(problem.result().params, fit(text, data).params, atol=1e-5)


def test_a_score_without_error_is_tied_to_its_equation(holzinger_data):
    data = holzinger_data[:50]
    problem = sem.Model("f =~ x1 + x2 + x3; g =~ x4; f ~ g").build(data, estimator="laplace")
    m = problem.pyomo
    m.origin = pyo.Constraint(expr=m.Z[0, "g"] == 1)
    found = problem.solve()
    assert found.params["x4~1"] == pytest.approx(data.x4[0] - 1)
    assert np.allclose(found.scores["g"], data.x4 - data.x4[0] + 1)


def test_edits_that_are_no_likelihood(holzinger_data):
    data = holzinger_data[:100]
    problem = sem.Model(TEXT).build(data, estimator="laplace")
    m, free = problem.pyomo, problem.solve()
    m.objective.expr += 100 * m.p["c"] ** 2
    found = problem.solve()
    in_text = sem.Model(TEXT + "c == 0 penalty 1").fit(
        data, estimator="laplace", ml_options={"se": "robust"}
    )
    assert found.converged and 0 < found.params["c"] < free.params["c"] / 2
    assert np.allclose(found.params, in_text.params, atol=1e-5)
    assert np.allclose(found.table()["se"], in_text.table()["se"], rtol=0.02)
    assert "aic" not in found.measures
    m.eps[0, "x1"].expr = 0 * m.Z[0, "f"]
    with pytest.raises(sem.SolverError, match=r"m\.eps"):
        problem.solve()


def test_only_a_variance_of_zero_has_no_multiplier(fit, holzinger_data):
    text = TEXT + "x1 ~~ r*x4; r == 0; x5 ~~ v*x5; v == 0"
    found, expected = (fit(text, holzinger_data, name) for name in ("laplace", "ml"))
    assert np.allclose(found.params, expected.params, atol=1e-4)
    multipliers = found.constraints["multiplier"].dropna().to_dict()
    assert multipliers == {"r == 0": pytest.approx(expected.constraints.multiplier["r == 0"], 1e-3)}


def test_a_penalty_is_n_times_the_squared_violation(fit, holzinger_data):
    found = fit("x1 = b*x4; x1 ~~ 1*x1; b == 0 penalty 2", holzinger_data)
    x, y = holzinger_data.x4, holzinger_data.x1
    assert found.params["b"] == pytest.approx(x @ y / (x @ x + 2 * len(x)))
    with pytest.raises(sem.ModelError, match="penalties"):
        found.lr_test(found)


@pytest.mark.parametrize(
    ("own", "for_ml"),
    [
        ("abs(a) + abs(b) <= 1", "a + b <= 1"),
        ("var(g) == 0.5 penalty 1e7", "var(g) == 0.5"),
        ("-9 <= f <= 9", ""),
    ],
)
def test_what_ml_refuses_agrees_with_its_smooth_hard_form(fit, holzinger_data, own, for_ml):
    found, expected = fit(TEXT + own, holzinger_data), fit(TEXT + for_ml, holzinger_data, "ml")
    assert found.converged and "approximate" not in found.measures
    assert np.allclose(found.params, expected.params, atol=1e-4)
    assert np.allclose(found.table()["se"], expected.table()["se"], atol=1e-3)
    assert found.measures.get("df") == (None if "penalty" in own else expected.measures["df"])


@pytest.mark.parametrize("constraint", ["X >= -1", "2*X + 2 >= 0"])
def test_bounded_scores_are_the_free_ones_cut_off(fit, constraint):
    data = samples.line(100)
    found = fit(samples.LINE + "\n" + constraint, data)
    p = found.params
    loadings = {"x1": 1, "x2": 1, "y1": p["a"], "y2": p["a"]}
    weights = {name: loading / p[f"{name}~~{name}"] for name, loading in loadings.items()}
    precision = 1 / p["X~~X"] + sum(weights[name] * loadings[name] for name in weights)
    free = (p["X~1"] / p["X~~X"] + sum(w * data[name] for name, w in weights.items())) / precision
    assert (free < -1).sum() > 5
    assert np.allclose(found.scores["X"], free.clip(lower=-1), atol=1e-5)
    assert found.measures["approximate"] and "chi2" not in found.measures
    assert any("Some cases are at a bound" in note for note in found.table_notes)


@pytest.mark.parametrize(
    ("text", "options", "named"),
    [
        (TEXT + "f + g == 1", {}, r"per-case equality 'f \+ g == 1'"),
        ("latent: f\nring: x1^2 + f^2 = r\nx2 = f", {}, "implicit equation 'ring'"),
        ("x1 = a*x2^2 + x3\nx2 = b*x1 + x4", {}, "feedback loop"),
        (TEXT + "x1 ~~ 0*x1; x2 ~~ 0*x2", {}, "'x2' has no error variance"),
        (TEXT + "x1 ~~ 0*x1 + x4", {}, "proper covariance matrix.*'x1'"),
        ("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; f = t + log(g + 9)", {}, r"state 'mean\(f\) == 0'"),
        (TEXT, {"weights": "W1"}, "no weights W1"),
        (TEXT, {"ml_options": {"nodes": 9}}, "no option 'nodes'"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(fit, holzinger_data, text, options, named):
    with pytest.raises(sem.SemError, match=named):
        fit(text, holzinger_data, **options)


@pytest.mark.parametrize("method", ["build", "compare"])
def test_ml_has_no_pyomo_model(holzinger_data, method):
    with pytest.raises(sem.ModelError, match="Use the estimator laplace"):
        getattr(sem.Model(TEXT), method)(holzinger_data, estimator="ml")
