"""The losses huber and absolute, against what is worked out here without the package."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
N = 120
LINE = sem.Model("y = a*x1 + b*x2 + t")
LOSSES = ("huber", "absolute")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x1, x2 = rng.standard_normal((2, N))
    return pd.DataFrame({"x1": x1, "x2": x2, "y": 1 + 2 * x1 - x2 + rng.standard_t(2, N)})


def predictors(data):
    return np.column_stack([data["x1"], data["x2"], np.ones(N)])


def reweighted(data, threshold=None):
    """Huber's estimates by reweighted least squares, their threshold, and the errors."""
    x, y, root = predictors(data), data["y"].to_numpy(), np.ones(N)
    for _ in range(300):
        found = np.linalg.lstsq(x * root[:, None], y * root)[0]
        errors = y - x @ found
        own = threshold or 1.345 * np.median(np.abs(errors)) / norm.ppf(0.75)
        root = np.sqrt(own / np.maximum(np.abs(errors), own))
    return found, own, errors


@pytest.mark.parametrize("most", [None, 1.5])
def test_the_absolute_loss_solves_the_linear_program(data, most):
    solved = linprog(
        np.append(np.zeros(3), np.ones(2 * N)),
        A_eq=np.hstack([predictors(data), np.eye(N), -np.eye(N)]),
        b_eq=data["y"],
        bounds=[(None, most), (None, None), (None, None), *[(0, None)] * (2 * N)],
    )
    model = sem.Model(LINE.text + f"; a <= {most}" * bool(most))
    fit = model.fit(data, {"y": 4}, loss="absolute")
    assert fit.converged and fit.identified and not fit.warnings
    np.testing.assert_allclose(fit.params, solved.x[:3], atol=1e-6)
    assert fit.objective == pytest.approx(2 * solved.fun, rel=1e-7)
    assert "chi2" not in fit.measures
    assert fit.table()["se"].isna().all() and "fit.bootstrap()" in fit.summary()


@pytest.mark.parametrize(("solver", "far"), [("ipopt", None), ("schur", None), ("ipopt", 1e9)])
def test_huber_is_reweighted_least_squares(data, solver, far):
    data = data.assign(y=data["y"].mask(data.index < 5, far)) if far else data
    fit = LINE.fit(data, loss="huber", solver=solver)
    threshold = fit.measures["threshold[y]"]
    assert threshold == pytest.approx(reweighted(data)[1], rel=3e-3)
    np.testing.assert_allclose(fit.params, reweighted(data, threshold)[0], atol=1e-5)
    assert "at a bound" not in fit.summary()


def test_with_a_known_threshold_the_standard_errors_are_hubers_sandwich(data):
    problem, threshold = LINE.build(data, "W1", loss="huber"), 1.0
    problem.pyomo.threshold["y"] = threshold
    fit, errors = problem.solve(), reweighted(data, threshold)[2]
    x, pulls = predictors(data), np.clip(errors, -threshold, threshold)
    inside = x[np.abs(errors) < threshold]
    root = np.linalg.solve(inside.T @ inside, x.T * pulls)
    expected = np.sqrt((root**2).sum(axis=1) * N / (N - 1))
    np.testing.assert_allclose(fit.table()["se"], expected, rtol=1e-4)


def test_the_standard_errors_allow_for_the_estimated_threshold():
    """With skewed errors it moves the estimate."""
    samples = np.random.default_rng(0).exponential(size=(1500, 200))
    centres = samples.mean(axis=1, keepdims=True)
    for _ in range(12):
        errors = samples - centres
        own = 1.345 * np.median(np.abs(errors), axis=1, keepdims=True) / norm.ppf(0.75)
        centres += np.clip(errors, -own, own).mean(axis=1, keepdims=True)
    fit = sem.Model("y = t").fit({"y": samples[:20].ravel()}, "W1", loss="huber", solver="schur")
    assert fit.table()["se"].item() * 20**0.5 == pytest.approx(centres.std(), rel=0.07)


def test_outliers_among_indicators_leave_the_loadings_alone():
    rng = np.random.default_rng(1)
    true = np.outer(rng.standard_normal(N), [1, 0.8, 1.2, 1]) + 0.3 * rng.standard_normal((N, 4))
    clean = pd.DataFrame(true, columns=["x1", "x2", "x3", "x4"])
    dirty = clean.copy()
    dirty.loc[:1, "x1"] += 8
    dirty.loc[2, "x3"] -= 60
    model, loadings = sem.Model("F =~ x1 + x2 + x3 + x4"), ["F=~x2", "F=~x3", "F=~x4"]
    wanted = model.fit(clean).params[loadings]
    assert (model.fit(dirty).params[loadings] - wanted).abs().max() > 0.5
    fit = model.fit(dirty, loss="huber", solver="schur")
    assert fit.converged and fit.identified
    np.testing.assert_allclose(fit.params[loadings], wanted, atol=0.05)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_model_that_is_not_identified_is_said_to_be(data, loss):
    assert sem.Model("y = a*x1 + b*x1 + t").fit(data, "W1", loss=loss).identified is False


def test_a_median_of_an_even_number_is_one_of_many(data):
    fit = sem.Model("y = t").fit(data, "W1", loss="absolute")
    low, high = np.sort(data["y"])[N // 2 - 1 : N // 2 + 1]
    assert fit.converged and low <= fit.params["t"] <= high
    assert "equally good" in fit.warnings[0]


def test_the_model_holds_the_thresholds_and_takes_the_users(data):
    problem = LINE.build(data, "W1", loss="huber")
    m = problem.pyomo
    assert m.threshold["y"].value == pytest.approx(reweighted(data)[1], rel=3e-3)
    assert problem.result().objective == pytest.approx(m.objective(), rel=1e-6)
    swept = problem.sweep(m.threshold["y"], [0.5])
    m.threshold["y"] = 0.5
    fit = problem.solve()
    for found in (fit.params, swept.loc[0.5, ["a", "b", "t"]].astype(float)):
        np.testing.assert_allclose(found, reweighted(data, 0.5)[0], atol=1e-5)
    with pytest.raises(sem.ModelError, match="cannot repeat your edits"):
        fit.bootstrap(2)
    m.eps[0, "y"].set_value(m.p["a"])
    with pytest.raises(sem.SolverError, match="not changed"):
        problem.solve()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LINE.text, {"loss": "hubert"}, "Did you mean 'huber'"),
        (LINE.text, {"loss": "huber", "estimator": "ml"}, "ml .* cannot take the loss huber"),
        (LINE.text, {"loss": "absolute", "estimator": "laplace"}, "laplace .* the loss absolute"),
        (LINE.text, {"loss": "huber", "weights": "Wo"}, "Wo .* cannot take the loss huber"),
        (LINE.text, {"loss": "huber", "weights": "Wa"}, "Wa .* cannot take the loss huber"),
        ("F =~ x1 + x2", {"loss": "huber"}, "F cannot do with the indicators x1, x2"),
        ("F =~ x1; y ~ F", {"loss": "huber"}, "F cannot do with the indicators x1"),
    ],
)
def test_refusals(data, text, options, message):
    with pytest.raises(sem.ModelError, match=message):
        sem.Model(text).fit(data, **options)
