"""Nonlinear models: against the formula written out, against ml, and in other units."""

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from pyomo_sem.estimators.laplace import problem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
MEASURED = "latent: X\nx1 = X\nx2 = c*X\n"
SQUARE = MEASURED + "y = t + a*X + b*X^2\n"


def gap(found, expected):
    """The largest, in standard errors."""
    table = expected.table()
    return ((found.params - table["estimate"]) / table["se"].where(table["se"] > 0)).abs().max()


def square_deviance(p, data, x):
    """By case, at the scores `x`."""
    slope = p["a"] + 2 * p["b"] * x
    precision = 1 / p["X~~X"] + 1 / p["x1~~x1"] + p["c"] ** 2 / p["x2~~x2"] + slope**2 / p["y~~y"]
    errors = {
        "X": x - p["X~1"],
        "x1": data.x1.to_numpy() - x,
        "x2": data.x2.to_numpy() - p["c"] * x,
        "y": data.y.to_numpy() - p["t"] - p["a"] * x - p["b"] * (x**2 + 1 / precision),
    }
    terms = (
        e**2 / p[f"{name}~~{name}"] + np.log(p[f"{name}~~{name}"]) for name, e in errors.items()
    )
    return sum(terms) + np.log(precision) + 3 * np.log(2 * np.pi), precision


def test_each_case_is_at_the_lowest_minimum_of_the_formula(fit):
    data = samples.curve(lambda x: 1.5 * x**2, 200, sd=0.6)
    found = fit(SQUARE, data)
    deviance, precision = square_deviance(found.params, data, found.scores["X"].to_numpy())
    assert found.measures["loglik"] == pytest.approx(-deviance.sum() / 2, abs=1e-8)
    assert np.allclose(found.score_sds["X"], precision**-0.5)
    grid = square_deviance(found.params, data, np.linspace(-4, 4, 801)[:, None])[0]
    is_minimum = (grid[1:-1] < grid[:-2]) & (grid[1:-1] < grid[2:])
    assert (is_minimum.sum(axis=0) > 1).sum() >= 5
    assert (deviance < grid.min(axis=0) + 1e-3).all()


@pytest.mark.parametrize(
    ("equation", "function", "most"),
    [
        ("y = a*exp(k*X)", lambda x: 3 * np.exp(0.5 * x), 0.15),
        ("y = t + a*X + b*pos(X - k)", lambda x: 0.2 * x + np.maximum(x - 0.3, 0), 0.25),
        ("y = t + b*max(X, -0.5*X)", lambda x: np.maximum(x, -0.5 * x), 0.4),
    ],
)
def test_noisy_curves_are_near_ml(fit, equation, function, most):
    data, text = samples.curve(function, 400, sd=0.6), MEASURED + equation
    found, expected = fit(text, data), fit(text, data, "ml")
    assert found.converged and found.identified and found.measures["approximate"]
    assert gap(found, expected) < most
    assert np.allclose(found.table()["se"], expected.table()["se"], rtol=0.1)
    assert "Laplace's approximation" in found.summary()


@pytest.mark.parametrize(
    "structure",
    [
        "Y ~ X1 + X2 + X1:X1 + X1:X2 + X2:X2",
        "Y = t + a*exp(k*X1) + b*X2",
        "Y = t + a*exp(k*X1 + h*x6)",
        "Y = t + a*X2 + b*pos(X1 - k)",
    ],
)
def test_a_centred_outcome_has_the_population_mean_of_ml(fit, structure):
    data = sem.simulate("ganzach", 200)
    data.loc[:19, "x1"] = data.loc[20:29, ["y1", "y2", "y3"]] = np.nan
    text = f"X1 =~ x1 + x2 + x3\nY =~ y1 + y2 + y3\n{structure}\n"
    text += "X2 =~ x4 + x5 + x6" * ("X2" in structure)
    assert gap(fit(text, data, solver="schur"), fit(text, data, "ml")) < 0.1


def test_a_breakpoint_in_a_column_is_exact(fit):
    data = samples.bent(150)
    text = "y = t + a*x1 + b*pos(x1 - k)"
    found, expected = fit(text, data), fit(text, data, "ml")
    assert found.measures == pytest.approx(expected.measures, abs=1e-4)
    assert np.allclose(found.table()["se"], expected.table()["se"], rtol=0.1)


def test_more_latents_than_quadrature_takes(fit):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(5, 1000))
    columns = {f"x{k}{j}": (scores[k], 0.6) for k in range(5) for j in (1, 2, 3)}
    data = samples.noisy(rng, y=(0.2 * (scores**2).sum(axis=0), 0.5), **columns)
    text = "".join(f"F{k} =~ x{k}1 + x{k}2 + x{k}3\ny ~ q{k}*F{k}:F{k}\n" for k in range(5))
    found = fit(text, data, solver="schur")
    assert found.converged
    assert found.params.filter(regex="^q").mean() == pytest.approx(0.2, abs=0.02)


def test_units_change_nothing(fit):
    data, text = samples.bent(200), MEASURED + "y = t + a*X + b*pos(X - k) + q*X^2"
    plain, scaled = (fit(text, frame) for frame in (data, data * [1e4, 1e-3, 1e6]))
    assert np.allclose(scaled.table()["z"], plain.table()["z"], atol=1e-4)
    assert np.allclose(scaled.scores, 1e4 * plain.scores, atol=1e-2)
    assert scaled.objective == pytest.approx(plain.objective + 200 * np.log(1e7), abs=1e-6)


def test_many_cases_start_from_a_sample(fit, monkeypatch):
    data = samples.curve(np.square, 600)
    whole = fit(SQUARE, data)
    monkeypatch.setattr(problem, "_PILOT", 150)
    monkeypatch.setattr(problem.Laplace, "_begin_anew", only_for(150, problem.Laplace._begin_anew))
    pd.testing.assert_series_equal(fit(SQUARE, data).params, whole.params, atol=1e-6)


def only_for(count, begin):
    def checked(self):
        assert self._dataset.n == count
        begin(self)

    return checked


def test_an_approximate_likelihood_is_not_tested_against_an_exact_one(fit):
    data = samples.curve(np.square, 100)
    curved, straight = fit(SQUARE, data), MEASURED + "y = t + a*X"
    assert "approximate" in curved.lr_test(fit(straight, data)).warnings[0]
    with pytest.raises(sem.ModelError, match="same estimator"):
        curved.lr_test(fit(SQUARE + "a == 0", data, "ml"))
