"""The shipped examples, and a small part of the paper's tables."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import pyomo_sem as sem
from pyomo_sem.examples import examples

pytestmark = pytest.mark.filterwarnings("error::pyomo_sem.SemWarning")


@pytest.mark.parametrize("name", examples())
def test_an_example_converges_and_is_identified(name):
    example = sem.example(name)
    first_line = example.model.text.partition("\n")[0]
    assert first_line.startswith("# ") and len(first_line) <= 66
    assert example.simulated == ("simulated" in first_line)
    is_skewed = name == "skewed"
    with pytest.warns(sem.SemWarning, match="skewed") if is_skewed else nullcontext():
        fit = example.model.fit(example.data)
    assert (fit.converged, fit.identified, len(fit.warnings)) == (True, True, int(is_skewed))


@pytest.mark.parametrize("name", ["ganzach", "muthen", "exponential"])
def test_automatic_starts_suffice_for_the_default_solver(name):
    result = sem.study(name, 100, 50, "Ww", solver="ipopt")
    assert list(result.fits["status"]) == ["optimal"] * 50
    # A wrong optimum would lie far outside the sampling error.
    errors = result.estimates["estimate"] - result.estimates["true"]
    assert errors.abs().max() < 0.5


@pytest.mark.parametrize(
    ("name", "methods"),
    [("regression", ["W1", "Ww"]), ("democracy", ["W1", "Wn", "Ww"]), ("muthen", ["W1", "Wn"])],
)
def test_mean_errors_agree_with_the_paper(name, methods):
    table = sem.study(name, 500, 10, methods).comparison()
    assert (table["z"].abs() < 3).all()


def test_the_comparison_tells_strategies_apart():
    table = sem.study("regression", 500, 10, ["W1", "Ww"]).comparison()
    ours, theirs = table.loc[500, "W1", "a"], table.loc[500, "Ww", "a"]
    assert (ours["published_bias"], ours["published_sd"]) == (-0.027, 0.007)
    noise = np.sqrt(ours["sd"] ** 2 / 10 + 0.007**2 / 25)
    assert ours["z"] == pytest.approx((ours["bias"] + 0.027) / noise)
    assert (ours["bias"] - theirs["published_bias"]) / noise < -4


def test_estimated_weights_are_as_precise_as_the_papers():
    table = sem.study("regression", 100, 12, ["Wo", "Wa"]).comparison()
    assert (table["rmse_ratio"] <= 1.25).all()


def test_the_implicative_fit_is_that_of_its_closed_form_scores():
    """On each side of the kink a case's best score is a projection; centring shifts them all."""
    data = sem.simulate("implicative", 100)
    x1, x2, y = data[["x1", "x2", "y"]].to_numpy().T

    def scores_and_loss(params, shift):
        c2, d1, d2 = params
        sides = ((np.minimum, d1), (np.maximum, d1 + d2))
        z = np.array([f((x1 + c2 * x2 + s * y - shift) / (1 + c2**2 + s**2), 0) for f, s in sides])
        loss = (x1 - z) ** 2 + (x2 - c2 * z) ** 2 + (y - d1 * z - d2 * z.clip(0)) ** 2
        loss += 2 * shift * z
        return np.where(loss[0] < loss[1], *z), loss.min(axis=0).sum()

    def objective(params):
        shift = brentq(lambda shift: scores_and_loss(params, shift)[0].mean(), -2, 2)
        return scores_and_loss(params, shift)[1]

    reference = minimize(objective, [0.7, 0.4, 0.8], method="Nelder-Mead", tol=1e-8)
    fit = sem.example("implicative").model.fit(data, "W1")
    np.testing.assert_allclose(fit.params[["c2", "d1", "d2"]], reference.x, atol=1e-5)
