"""Constant columns, phantom factors, latents without error in a product, and atan and erf."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import curve_fit
from scipy.special import erf

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
TIMES = {"t0": 0.0, "t1": 0.7, "t2": 2.0, "t3": 5.1}


def growth(form, times):
    return ("latent: A, S;" if "S" in form else "latent: A;") + "".join(
        f"y{k} = {form.format(t)};" for k, t in enumerate(times)
    )


@pytest.fixture
def waves():
    rng = np.random.default_rng(0)
    level = rng.normal(5, 1, 50)
    curves = {f"y{k}": (level - 3 * np.exp(-t / 2), 0.2) for k, t in enumerate(TIMES.values())}
    return samples.noisy(rng, x=(rng.normal(size=50), 0), **curves).assign(**TIMES, g=[0, 1] * 25)


@pytest.mark.parametrize("estimator", ["cls", "ml"])
@pytest.mark.parametrize(
    ("form", "group"),
    [("A + d*exp(k*{})", None), ("A + S*{0} + b*{0}^2*x", None), ("A + s*{}", "g")],
)
def test_a_constant_column_is_its_number(waves, form, group, estimator, tmp_path):
    waves.loc[3, ["y2", "t2"]] = waves.loc[5, "x"] = np.nan
    fit, written = (
        sem.Model(growth(form, times) + "start: k = -1, d = -2" * ("k" in form)).fit(
            waves, estimator=estimator, group=group
        )
        for times in (TIMES, TIMES.values())
    )
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.objective == approx(written.objective)
    assert fit.params[written.params.index].to_list() == approx(written.params.to_list(), abs=1e-3)
    assert fit.measures.get("df") == written.measures.get("df")
    assert "t2 = 2" in fit.warnings[0]
    assert len(fit.warnings) == 1 + len(written.warnings)
    fit.save(tmp_path / "fit.zip")
    loaded = sem.load(tmp_path / "fit.zip")
    assert loaded.summary() == fit.summary()
    assert loaded.predict(waves[:5]).to_numpy() == approx(fit.scores[:5].to_numpy(), abs=1e-4)


@pytest.mark.parametrize("estimator", ["cls", "ml"])
def test_new_cases_may_have_other_times(waves, estimator):
    fit = sem.Model(growth("A + s*{}", TIMES)).fit(waves, estimator=estimator)
    later = waves[:5].assign(t3=6.1, y3=waves["y3"] + fit.params["s"])
    assert fit.predict(later).to_numpy() == approx(fit.scores[:5].to_numpy(), abs=1e-5)


@pytest.mark.parametrize("text", ["y1 ~ x + t1", "t1 ~ x", "f =~ y1 + y2 + t1", "y1 = a*exp(k*t1)"])
def test_a_column_that_must_vary_is_still_refused(waves, text):
    with pytest.raises(sem.DataError, match="'t1' is constant"):
        sem.Model(text).fit(waves)


def test_a_phantom_sum_leaves_the_fit_alone(holzinger_data):
    model = sem.Model("f =~ x1 + x2 + x3; P =~ 0; P ~ 1*x1 + 1*x2 + 1*x3; P ~~ 0*P")
    # lavaan 0.6.14.
    assert model.fit(holzinger_data, estimator="ml").measures["loglik"] == approx(-1356.977)
    fit, total = model.fit(holzinger_data), holzinger_data[["x1", "x2", "x3"]].sum(axis=1)
    assert fit.converged
    assert fit.scores["P"].to_list() == approx(list(total - total.mean()), abs=1e-6)


def test_a_phantom_is_centred_as_any_factor(holzinger_data):
    plain = "f =~ x1 + x2 + x3"
    fit, expected = (
        sem.Model(text).fit(holzinger_data, estimator="ml")
        for text in (plain + "; P =~ 0; P ~~ 1*P; f ~ sd*P; f ~~ 0*f", plain)
    )
    assert fit.identified
    assert fit.params["sd"] ** 2 == approx(expected.params["f~~f"], rel=1e-3)


@pytest.mark.parametrize("gaps", [0, 10])
@pytest.mark.parametrize(
    "factor",
    [
        "X =~ x",
        "X =~ 2*x; x ~~ 0*x",
        "W =~ x; X =~ W; W ~~ 0*W",
        "latent: X; x = X; var(error(x)) == 0",
    ],
)
def test_a_latent_without_error_in_a_product_is_its_column(factor, gaps):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 120))
    y = x + z + 0.5 * x * z
    data = samples.noisy(rng, x=(x + 1, 0), z1=(z, 0.4), z2=(z, 0.4), y=(y, 0.5))
    data.iloc[:gaps, 0] = np.nan
    fit, column = (
        sem.Model(f"Z =~ z1 + z2; {text}").fit(data, estimator="ml")
        for text in (f"{factor}; y ~ X + Z + b*X:Z", "y ~ x + Z + b*x:Z; Z ~~ x")
    )
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.measures["loglik"] == approx(column.measures["loglik"], abs=2e-3)
    assert fit.params["b"] == approx(column.params["b"] * (1 + ("2*x" in factor)), abs=2e-3)
    assert np.isfinite(fit.table().loc["b", ["se", "std"]].to_list()).all()
    assert fit.predict(data[8:12]).to_numpy() == approx(fit.scores[8:12].to_numpy(), abs=1e-3)


@pytest.mark.parametrize("estimator", ["cls", "ml"])
@pytest.mark.parametrize(("name", "function"), [("atan", np.arctan), ("erf", erf)])
def test_functions(name, function, estimator, tmp_path):
    data = samples.curve(lambda x: 2 * function(0.8 * x), 150, sd=0.05)
    start = "; start: a = 1, b = 1"
    fit = sem.Model(f"y = a*{name}(b*x1) + {name}{start}").fit(data, estimator=estimator)
    expected = curve_fit(lambda x, a, b, t: a * function(b * x) + t, data["x1"], data["y"])[0]
    assert fit.params[["a", "b", name]].to_list() == approx(expected, abs=1e-4)
    model = sem.Model(f"X =~ x1 + x2; y = a*{name}(b*X){start}")
    fit = model.fit(data - [data["x1"].mean(), 0, 0], estimator=estimator)
    assert fit.converged
    assert fit.params[["a", "b"]].to_list() == approx([2, 0.8], abs=0.1)
    fit.save(tmp_path / "fit.zip")
    new = (data - [data["x1"].mean(), 0, 0])[:5]
    scores = sem.load(tmp_path / "fit.zip").predict(new)
    assert scores.to_numpy() == approx(fit.scores[:5].to_numpy(), abs=0.02)


@pytest.mark.parametrize(("name", "function"), [("atan", np.arctan), ("erf", erf)])
def test_functions_are_simulated(name, function):
    design = sem.Design(
        f"y = a*{name}(x)", params={"a": 2}, error_sds={"y": 0}, exogenous={"x": {"sd": 1}}
    )
    data = sem.simulate(design, 10)
    assert data["y"].to_numpy() == approx(2 * function(data["x"].to_numpy()))


def test_erf_in_the_pyomo_model():
    data = samples.curve(erf, 40)
    model = sem.Model("X =~ x1 + x2; y = a*erf(X); erf(a) <= 0.99")
    problem = model.build(data, "W1")
    twin, fit = problem.pyomo.clone(), problem.solve()
    assert pyo.check_optimal_termination(pyo.SolverFactory("pyomo_sem.ipopt").solve(twin))
    assert pyo.value(twin.objective) == approx(fit.objective)
    assert model.fit(data, estimator="ml").converged


@pytest.mark.parametrize(("solver", "module"), [("pounce", "pyomo_pounce"), ("scip", "pyscipopt")])
def test_other_solvers_refuse_erf_by_name(solver, module, optional):
    optional(module)
    data = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": [0.0, 1.7, 2, 2]})
    with pytest.raises(sem.SolverError, match=rf"{solver} cannot take erf\(\)"):
        sem.Model("y = a*erf(b*x)").fit(data, solver=solver)
    assert sem.Model("y = a*erf(x)").fit(data, solver=solver).converged


def test_an_nl_file_refuses_erf_of_an_unknown_by_name(tmp_path):
    data = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": [0.0, 1.7, 2, 2]})
    m = sem.Model("y = a*erf(b*x)").build(data, "W1").pyomo
    with pytest.raises(sem.SolverError, match=r"NL files cannot take erf\(\)"):
        m.clone().write(str(tmp_path / "a.nl"))
    m.p["b"].fix(1)
    m.write(str(tmp_path / "a.nl"))


def test_scip_refuses_an_unknown_exponent_unless_the_base_is_positive(optional):
    optional("pyscipopt")
    data = pd.DataFrame({"x": [1.0, 2, 3], "y": [1.0, 4, 9]})
    with pytest.raises(sem.SolverError, match=r"scip cannot take the power .*p\[a\]"):
        sem.Model("latent: X; x = X; y = X^a").fit(data, "W1", solver="scip")
    fit = sem.Model("y = x^a; 0 <= a <= 3").fit(data, "W1", solver="scip")
    assert fit.params["a"] == approx(2)
