"""The shipped designs, several starts, the bootstrap, and new cases."""

import pickle

import numpy as np
import pytest
from pytest import approx

import pyomo_sem as sem
from tests import samples
from tests.samples import curve, noisy

DESIGNS = {
    "regression": {"a": 0.5, "x1~~x1": 0.25},
    "democracy": {"b2": 0.5, "b3": 0.8},
    "ganzach": {"om11": 0.5, "om12": 0.3, "Oeta": -0.79},
    "muthen": {"B3": 0.2, "B4": 0.7, "eta1~~eta2": 0.4},
    "exponential": {"k1": 0.5, "d1": 3.0},
    "implicative": {"c2": 0.7, "d2": 0.8},
    "piecewise": {"b2": 1.0, "x0": 0.3},
}
SQUARE = "X =~ NA*x1 + x2\nnormalize: X\ny ~ X + X:X"


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_recovers_its_true_values(name):
    fit = sem.example(name).model.fit(sem.simulate(name, 2000), estimator="ml")
    table = fit.table().loc[list(DESIGNS[name])]
    assert (fit.converged, fit.identified, fit.warnings) == (True, True, [])
    assert table["se"].max() < 0.03
    assert (abs(table["estimate"] - list(DESIGNS[name].values())) < 3.5 * table["se"]).all()


def test_several_starts_leave_a_local_maximum(ml):
    """One factor for two clusters of indicators can settle on either."""
    rng = np.random.default_rng(0)
    f, g, h = rng.normal(size=(3, 300))
    pair, triple = (f + g, 0.2), (f + h, 0.6)
    data = noisy(rng, x1=pair, x2=pair, x3=triple, x4=triple, x5=triple)
    text = "F =~ x1 + x2 + x3 + x4 + x5"
    one, several = ml(text, data), ml(text, data, starts=8)
    assert several.objective < one.objective - 10
    assert several.params["x1~~x1"] == approx(0.04, abs=0.03)
    assert "2 distinct optima" in several.warnings[0]
    assert several.optima["objective"].is_monotonic_increasing
    assert several.optima["objective"][0] == approx(several.objective, abs=0.01)


def test_the_bootstrap_keeps_signs_and_agrees_with_the_information(ml):
    fit = ml(SQUARE, curve(lambda x: 0.5 * x + 0.5 * x**2, 200, sd=0.5))
    bootstrap = fit.bootstrap(40)
    assert bootstrap.failures == 0
    assert (bootstrap.estimates["X=~x1"] > 0).all()
    names = ["X=~x1", "y~X", "y~X:X", "y~~y"]
    np.testing.assert_allclose(bootstrap.table().se[names], fit.table().se[names], rtol=0.35)


def test_a_resample_without_the_one_gap_has_the_same_parameters(ml, holzinger_data):
    data = holzinger_data.assign(x2=holzinger_data.x2.mask(holzinger_data.index == 0))
    assert ml("x1 ~ x2", data).bootstrap(10).estimates["x2~~x2"].count() == 10


def test_a_fit_predicts_after_pickling_and_after_loading(ml, tmp_path):
    data = curve(lambda x: 0.5 * x + 0.5 * x**2, 100, sd=0.5)
    fit = ml(SQUARE, data)
    fit.save(tmp_path / "fit.json")
    for again in (pickle.loads(pickle.dumps(fit)), sem.load(tmp_path / "fit.json")):
        np.testing.assert_allclose(again.predict(data[:1]), fit.scores[:1], atol=1e-4)
        assert again.table().equals(fit.table())


def test_new_cases_of_one_group_and_without_a_predictor(ml, holzinger_data):
    fit = ml("f =~ x1 + x2 + x3\nf ~ ageyr", holzinger_data, group="school")
    new = holzinger_data[-3:].assign(ageyr=[np.nan, *holzinger_data.ageyr[-2:]])
    with pytest.warns(sem.SemWarning, match="lack an observed predictor"):
        scores = fit.predict(new)
    np.testing.assert_allclose(scores["f"], [np.nan, *fit.scores["f"][-2:]])


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_one_empty_cell_does_not_make_a_skewed_predictor_normal_in_r_squared():
    rng = np.random.default_rng(0)
    x, z = rng.gamma(2, size=300), rng.normal(size=300)
    data = samples.noisy(rng, x=(x, 0), z=(z, 0), y=(5 * np.exp(-x) + z, 1))
    model = sem.Model("y = t + b*exp(-k*x) + c*z")
    complete = model.fit(data, estimator="ml")
    data.loc[0, "z"] = np.nan
    fit = model.fit(data, estimator="ml")
    assert fit.r_squared["y"] == pytest.approx(1 - fit.params["y~~y"] / data["y"].var(ddof=0))
    assert fit.r_squared["y"] == pytest.approx(complete.r_squared["y"], abs=0.01)
    std, expected = (each.table()["std"][["b", "c"]].to_list() for each in (fit, complete))
    assert std == pytest.approx(expected, abs=0.01)


def test_an_indicators_shares_sum_to_one_beside_a_predictor_with_gaps():
    data = samples.two_waves(150)
    data.loc[100, "age"] = np.nan
    with pytest.warns(sem.SemWarning, match="missing values"):
        fit = sem.Model(samples.TWO_WAVES + "B ~ age:A").fit(data, estimator="ml")
    std = fit.table()["std"]
    assert std["B=~b2"] ** 2 + std["b2~~b2"] == pytest.approx(1)
