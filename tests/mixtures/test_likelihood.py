"""Mixtures against the EM algorithm, closed forms, dense grids and differences."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pyomo_sem as sem
from pyomo_sem.estimators.ml.likelihood.information import units_of

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
MEASURED = "X =~ x1 + x2\n"
GRID = np.linspace(-7, 9, 1601)


def fitted(text, data, mixture=2, **options):
    return sem.Model(text).fit(data, estimator="ml", ml_options={"mixture": mixture}, **options)


def components(fit):
    return fit.mixture().xs("X", level="latent").drop("all").itertuples()


def masses(fit):
    parts = (c.share * stats.norm.pdf(GRID, c.mean, c.sd) for c in components(fit))
    return sum(parts) * (GRID[1] - GRID[0])


def density(fit, data, name, mean):
    """By case and point of the grid."""
    sd = fit.params[f"{name}~~{name}"] ** 0.5
    return stats.norm.pdf(data[[name]].to_numpy(), fit.params[f"{name}~1"] + mean, sd)


def of_indicators(fit, data):
    return density(fit, data, "x1", GRID) * density(fit, data, "x2", fit.params["X=~x2"] * GRID)


def test_latents_without_error_give_the_maximum_that_em_finds(data):
    points = data[["x1", "z1"]].to_numpy()
    memberships = np.array([points[:, 0] < 0.5, points[:, 0] >= 0.5], dtype=float)
    for _ in range(300):
        parts = [
            (w.mean(), np.average(points, 0, w), np.cov(points.T, aweights=w, ddof=0))
            for w in memberships
        ]
        joint = [np.log(s) + stats.multivariate_normal.logpdf(points, m, c) for s, m, c in parts]
        memberships = np.exp(joint - logsumexp(joint, axis=0))
    fit = fitted("X =~ x1\nZ =~ z1", data)
    assert fit.measures["loglik"] == pytest.approx(logsumexp(joint, axis=0).sum(), abs=1e-6)
    assert fit.measures["npar"] == 11 and "chi2" not in fit.measures
    # At the maximum the whole mixture has the sample's moments.
    assert fit.params["X~~Z"] == pytest.approx(np.cov(points.T, ddof=0)[0, 1], abs=1e-5)
    for number, (share, mean, covariance) in enumerate(parts, start=1):
        own, sds = fit.mixture().loc[number], np.sqrt(covariance.diagonal())
        expected = [share, mean[1] - points[:, 1].mean(), sds[1], covariance[0, 1] / sds.prod()]
        assert list(own.loc["Z", ["share", "mean", "sd", "r(X)"]]) == pytest.approx(
            expected, abs=1e-4
        )


@pytest.mark.parametrize(("term", "curve"), [("X^2", GRID**2), ("tanh(X)", np.tanh(GRID))])
def test_likelihood_scores_and_moments_on_a_grid(data, term, curve):
    text = f"{MEASURED}Y =~ y + v\nY = t + b*{term}\ncenter: all\nv ~~ 0.5*v\n"
    fit = fitted(text + "spread := var(Y)\nthird := mean(X^3)\nfourth := mean(X^4)", data)
    p, prior, table = fit.params, masses(fit), fit.mixture().loc[("all", "X")]
    mean, loadings = p["t"] + p["b"] * curve, np.array([1, p["Y=~v"]])
    errors = np.outer(loadings, loadings) * p["Y~~Y"] + np.diag([p["y~~y"], 0.5])
    outcomes = data[["y", "v"]].to_numpy() - p[["y~1", "v~1"]].to_numpy()
    of_outcomes = stats.multivariate_normal.pdf(
        outcomes[:, None] - mean[:, None] * loadings, None, errors
    )
    joint = prior * of_indicators(fit, data) * of_outcomes
    assert fit.measures["loglik"] == pytest.approx(np.log(joint.sum(axis=1)).sum(), abs=2e-3)
    posterior = joint / joint.sum(axis=1, keepdims=True)
    scores = posterior @ GRID
    assert fit.scores["X"].to_numpy() == pytest.approx(scores, abs=1e-3)
    sds = np.sqrt(posterior @ GRID**2 - scores**2)
    assert fit.score_sds["X"].to_numpy() == pytest.approx(sds, abs=1e-3)

    variance, spread = p["X~~X"], prior @ mean**2 + p["Y~~Y"]
    assert [prior @ GRID, prior @ mean, prior @ GRID**2] == pytest.approx(
        [0, 0, variance], abs=1e-6
    )
    moments = [spread, prior @ GRID**3, prior @ GRID**4]
    assert list(p[["spread", "third", "fourth"]]) == pytest.approx(moments, abs=1e-5)
    shape = [moments[1] / variance**1.5, moments[2] / variance**2 - 3]
    assert list(table[["skewness", "kurtosis"]]) == pytest.approx(shape, abs=1e-5)
    assert fit.r_squared["Y"] == pytest.approx(1 - p["Y~~Y"] / spread, abs=1e-5)


def test_ordinal_items_on_a_grid(data):
    fit = fitted("X =~ x1 + x2 + u1\nordered: u1", data)
    cuts = np.array([-np.inf, *fit.params[["u1|t1", "u1|t2", "u1|t3"]], np.inf])
    below = stats.norm.cdf(cuts[:, None] - fit.params["X=~u1"] * GRID)
    cases = (of_indicators(fit, data) * np.diff(below, axis=0)[data["u1"]]) @ masses(fit)
    assert fit.measures["loglik"] == pytest.approx(np.log(cases).sum(), abs=2e-3)


def test_a_column_that_covaries_with_the_latent_has_one_regression_on_it(data):
    fit = fitted(MEASURED + "X ~~ w", data)
    slope = fit.params["X~~w"] / fit.params["X~~X"]
    sd = np.sqrt(fit.params["w~~w"] - slope * fit.params["X~~w"])
    of_column = stats.norm.pdf(data[["w"]].to_numpy(), fit.params["w~1"] + slope * GRID, sd)
    cases = (of_indicators(fit, data) * of_column) @ masses(fit)
    assert fit.measures["loglik"] == pytest.approx(np.log(cases).sum(), abs=1e-5)


@pytest.mark.parametrize(
    "text", ["Z =~ z1 + z2\nv ~ X:X + X:Z + Z:Z", "X =~ u1\nordered: u1"], ids=["plane", "ordinal"]
)
def test_gradient_and_information_against_differences(data, text, monkeypatch):
    # So that a width and a share are below their floors.
    monkeypatch.setattr("pyomo_sem.estimators.ml.likelihood.floors.LEAST_SD", 0.5)
    monkeypatch.setattr("pyomo_sem.estimators.ml.likelihood.floors.LEAST_SHARE", 0.4)
    maximum = fitted(MEASURED + text, data, sampling_weights="weight")._results.infer.args[0]
    likelihood, rng = maximum.likelihood, np.random.default_rng(1)
    x = maximum.value.x + 0.3 * maximum.unit * rng.normal(size=len(maximum.unit))
    likelihood.adapt(x, 1e-6)
    here, information = likelihood(x), likelihood.information(x)
    unit = units_of(here)
    assert likelihood.penalty(x) > 0
    for direction in unit * rng.normal(size=(3, len(x))):
        ahead, behind = (likelihood(x + step * direction) for step in (1e-3, -1e-3))
        assert (ahead.loglik - behind.loglik) / 2e-3 == pytest.approx(
            here.gradient @ direction, abs=1e-3
        )
        change = (behind.gradient - ahead.gradient) / 2e-3
        assert information @ direction * unit == pytest.approx(change * unit, abs=5e-3)
