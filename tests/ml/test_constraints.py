"""Constraints on parameters, and statistics as statements about the population."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import pyomo_sem as sem
from tests.samples import noisy

FACTOR = "f =~ x1 + a*x2 + b*x3\n"
TWO = "v =~ NA*x1 + x2 + x3\nt =~ NA*x4 + x5 + x6\nt ~ v\n"
CURVED = "X =~ x1 + x2\nY =~ y1 + y2\n"


@pytest.fixture(scope="module")
def curved():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = np.exp(x / 2) + np.maximum(x - 0.3, 0) + rng.normal(0, 0.4, 200)
    return noisy(rng, x1=(x, 0.4), x2=(x, 0.4), y1=(y, 0.4), y2=(y, 0.4))


def same_fit(first, second, names):
    assert first.measures["loglik"] == approx(second.measures["loglik"], abs=1e-3)
    assert first.measures["npar"] == second.measures["npar"]
    one, other = (fit.table().loc[names, ["estimate", "se"]] for fit in (first, second))
    np.testing.assert_allclose(one, other, rtol=3e-3)


def test_a_curved_equality_equals_its_substitution(ml, holzinger_data):
    stated = ml(FACTOR + "b == a^3", holzinger_data)
    text = "latent: f\ncenter: f\nx1 = f + t1\nx2 = a*f + t2\nx3 = a^3*f + t3\nb := a^3"
    same_fit(stated, ml(text, holzinger_data), ["a", "b", "f~~f"])
    assert stated.measures["df"] == 1


def test_an_active_inequality_has_the_objectives_slope_as_multiplier(ml, holzinger_data):
    fit = ml(FACTOR + "a + b <= 1.5\na >= 0\ntotal := a + b", holzinger_data)
    above, below = (ml(f"{FACTOR}a + b == {1.5 + h}", holzinger_data) for h in (0.01, -0.01))
    assert fit.params["total"] == approx(1.5, abs=1e-7)
    assert fit.constraints.loc[["a + b <= 1.5", "a >= 0"], "active"].tolist() == [True, False]
    slope = (above.objective - below.objective) / 0.02
    assert fit.constraints.loc["a + b <= 1.5", "multiplier"] == approx(slope, rel=0.01)
    assert fit.covariance.loc["total", "total"] == 0
    assert "a + b <= 1.5" in fit.table_notes[0]


def test_contradictory_constraints_do_not_converge(ml, holzinger_data):
    fit = ml(FACTOR + "a >= 2\nb >= 0\na + b <= 1", holzinger_data)
    assert (fit.converged, fit.status) == (False, "infeasible")
    assert "could not be met" in fit.warnings[1]
    assert "aic" not in fit.measures


def test_normalised_latents_give_the_standardised_solution(ml, holzinger_data):
    fit, marked = (
        ml(TWO + "normalize: all", holzinger_data),
        ml(TWO.replace("NA*", ""), holzinger_data),
    )
    assert fit.measures["chi2"] == approx(marked.measures["chi2"], abs=1e-5)
    assert fit.measures["df"] == marked.measures["df"]
    assert fit.params["t~v"] == approx(marked.table().loc["t~v", "std"], abs=1e-4)
    assert fit.params["t~~t"] == approx(1 - fit.params["t~v"] ** 2)
    assert fit.params["v=~x1"] > 0


@pytest.mark.parametrize(
    ("statistic", "covariance"),
    [
        ("var(v) == 1\nvar(error(t)) == 1", "v ~~ 1*v\nt ~~ 1*t"),
        (
            "v ~~ 1*v\nt ~~ 1*t\ncov(error(x1), error(x4)) == 0.1",
            "v ~~ 1*v\nt ~~ 1*t\nx1 ~~ 0.1*x4",
        ),
        (
            "v ~~ 1*v\nt ~~ 1*t\nuncorrelated: errors\nuncorrelated: latents, errors",
            "v ~~ 1*v\nt ~~ 1*t",
        ),
    ],
)
def test_statistics_say_what_covariance_lines_say(ml, holzinger_data, statistic, covariance):
    same_fit(ml(TWO + statistic, holzinger_data), ml(TWO + covariance, holzinger_data), ["t~v"])


def test_uncorrelated_latents_lose_their_covariance(ml, holzinger_data):
    text = "v =~ x1 + x2 + x3\nt =~ x4 + x5 + x6\n"
    fit = ml(text + "uncorrelated: latents", holzinger_data)
    apart = [ml(line, holzinger_data).measures["loglik"] for line in text.splitlines()]
    assert fit.measures["loglik"] == approx(sum(apart))
    assert "v~~t" not in fit.params


def hinge_mean(p):
    sd = np.sqrt(p["X~~X"])
    return p["b"] * (sd * norm.pdf(p["k"] / sd) - p["k"] * norm.sf(p["k"] / sd))


@pytest.mark.parametrize(
    ("term", "mean"),
    [
        ("k*X + b*X^2", lambda p: p["b"] * p["X~~X"]),
        ("b*exp(k*X)\nstart: k = 0.5", lambda p: p["b"] * np.exp(p["k"] ** 2 * p["X~~X"] / 2)),
        ("b*pos(X - k)", hinge_mean),
    ],
)
def test_centring_sets_the_intercept_and_changes_nothing_else(ml, curved, term, mean):
    fit = ml(f"{CURVED}Y = t + {term}", curved)
    assert fit.params["t"] == approx(-mean(fit.params), abs=1e-6)
    same_fit(fit, ml(f"{CURVED}Y = {term}", curved), ["b", "k", "Y~~Y"])


def test_a_constraint_on_an_integral_is_enforced(ml, curved):
    text = "Y = t + b*exp(k*X)\nk >= 0.1\nspread := var(Y)\n"
    free = ml(CURVED + text, curved)
    fit = ml(CURVED.replace("y1", "NA*y1") + text + "normalize: Y", curved)
    for p in (free.params, fit.params):
        growth = np.exp(p["k"] ** 2 * p["X~~X"])
        assert p["spread"] == approx(p["b"] ** 2 * growth * (growth - 1) + p["Y~~Y"], rel=1e-6)
    assert fit.params["spread"] == approx(1)
    same_fit(fit, free, ["k"])


def test_a_factor_on_observed_predictors_is_centred_over_their_sample(ml, holzinger_data):
    fit = ml(FACTOR + "f ~ ageyr + sex", holzinger_data)
    means = holzinger_data[["ageyr", "sex"]].mean()
    assert fit.params["f~1"] == approx(-fit.params[["f~ageyr", "f~sex"]].to_numpy() @ means)
    assert fit.measures["df"] == 4
    # New cases have other means, and must not be centred anew.
    np.testing.assert_allclose(fit.predict(holzinger_data[:5]), fit.scores[:5])


TREATED = "F =~ x1 + x2 + x3; F ~ a*d; y ~ F + z\n"


def treated(sd=0.3):
    rng = np.random.default_rng(0)
    d, z = (rng.random(200) < 0.3) * 1.0, rng.normal(size=200)
    f = d + rng.normal(size=200)
    return noisy(rng, d=(d, 0), z=(z, 0), x1=(f, sd), x2=(0.8 * f, sd), x3=(f, sd), y=(f + z, sd))


def test_a_path_that_a_statistic_forces_to_zero_is_named():
    with pytest.warns(sem.SemWarning, match="forces a to 0"):
        sem.Model(TREATED + "uncorrelated: F, z").fit(treated(), estimator="ml")
    fit = sem.Model(TREATED + "F ~~ 0*z").fit(treated(), estimator="ml")
    assert (fit.params["a"], fit.warnings) == (approx(1, abs=0.3), [])


def test_a_higher_moment_of_a_predictor_taken_as_normal_is_doubted():
    model, data = sem.Model(TREATED + "m := mean(d*y)"), treated()
    assert model.fit(data, estimator="ml").warnings == []
    data.loc[0, "z"] = np.nan
    with pytest.warns(sem.SemWarning) as caught:
        model.fit(data, estimator="ml")
    assert any("mean(d*y) is computed as if d were normal" in str(w.message) for w in caught)


def test_an_implied_mean_is_constrained_as_the_error_advises():
    with pytest.raises(sem.ModelError, match="through a parameter"):
        sem.Model(TREATED + "mean(y) == 0.2").fit(treated(), estimator="ml")
    fit = sem.Model(TREATED + "m == mean(y); m == 0.2").fit(treated(), estimator="ml")
    assert fit.converged
    assert fit.params["m"] == approx(0.2)
