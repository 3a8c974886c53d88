"""Ascents that end elsewhere than at a smooth maximum."""

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


def test_more_parameters_than_moments_are_counted(ml):
    """A cross-lagged panel with random intercepts, and every default variance left free."""
    rng, waves = np.random.default_rng(2), range(1, 5)
    level, within = rng.normal(size=(2, 300, 2))
    data = pd.DataFrame()
    for t in waves:
        data[f"x{t}"], data[f"y{t}"] = (level + within).T
        within = within @ [[0.3, 0.2], [0.1, 0.3]] + rng.normal(size=(300, 2))
    lines = [f"L{v} =~ 1*{v}{t}; w{v}{t} =~ 1*{v}{t}" for v in "xy" for t in waves]
    lines += [f"wx{t} + wy{t} ~ wx{t - 1} + wy{t - 1}; wx{t} ~~ wy{t}" for t in waves[1:]]
    for limit in (1, 1000):
        fit = ml("\n".join(lines), data, solver_options={"max_iter": limit})
        said = " ".join(fit.warnings)
        assert fit.identified is False
        assert "47 free parameters, but the data have only 44" in said
        assert "max_iter" not in said
        assert fit.iterations <= 60


def test_a_path_that_runs_off_is_named(ml):
    """The estimate is cov(z, y) / cov(z, x), and the instrument z has no covariance with x."""
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(500, 3))
    white = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(500)
    covariance = [[1, 0, 0.4], [0, 1, 0.3], [0.4, 0.3, 1]]
    data = pd.DataFrame(white @ np.linalg.cholesky(covariance).T, columns=["z", "x", "y"])
    fit = ml("x ~ z\ny ~ b*x\nx ~~ y", data)
    assert (fit.converged, fit.identified, fit.status) == (False, None, "diverged (b, x~~y, y~~y)")
    assert "more iterations would not help" in fit.warnings[0]
    assert fit.iterations < 1000


@pytest.mark.parametrize("seed", range(6))
def test_a_maximum_on_a_corner_is_a_maximum(ml, seed):
    rng = np.random.default_rng(seed)
    x, knots = rng.uniform(0, 20, 100), np.array([5.0, 10, 15])

    def design(at):
        return np.column_stack([x**0, x, *(np.maximum(x - k, 0) for k in at)])

    data = samples.noisy(rng, x=(x, 0), y=(design(knots) @ [0, 0, 1, -1.5, 1], 0.4))
    text = """y = t + b0*x + b1*pos(x - k1) + b2*pos(x - k2) + b3*pos(x - k3)
        k1 <= k2 <= k3
        start: b1 = 1, b2 = -1.5, b3 = 1, k1 = 5, k2 = 10, k3 = 15"""
    fit = ml(text, data)
    found = fit.params[["k1", "k2", "k3"]].to_numpy()
    around = [found, *(found + 1e-3 * np.vstack([np.eye(3), -np.eye(3)]))]
    squares = [np.linalg.lstsq(design(at), data.y)[1][0] for at in around]
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.params["y~~y"] * len(x) == pytest.approx(min(squares), rel=1e-4)


def test_no_log_likelihood_is_above_what_the_errors_allow():
    """Far out in K the terms of the integrand are of size 1e30, and cancel."""
    rng = np.random.default_rng(5)
    level, gain, rate = rng.normal([10, 5, 0.5], [2, 1, 0.08], (40, 3)).T
    data = pd.DataFrame({f"a{t}": t + rng.uniform(0, 0.6, 40) for t in range(5)})
    for t in range(5):
        data[f"y{t}"] = level + gain * (1 - np.exp(-rate * data[f"a{t}"])) + rng.normal(0, 0.3, 40)
    text = "latent: I, S, K\n" + "".join(f"y{t} = I + S*(1 - exp(-K*a{t}))\n" for t in range(5))
    text += "S ~ start(0)*1; K ~ start(0)*1; K ~~ start(4)*K"
    fit = sem.Model(text).fit(data, estimator="ml", solver_options={"max_iter": 2})
    variances = fit.params[[f"y{t}~~y{t}" for t in range(5)]]
    assert fit.measures["loglik"] <= -40 * np.log(2 * np.pi * variances).sum() / 2
