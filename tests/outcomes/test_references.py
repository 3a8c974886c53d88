"""Against other programs, closed forms, and integrals on a dense grid."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from outcome_references import MODELS, gaps
from scipy import stats
from scipy.special import logsumexp

REFERENCES = json.loads(Path(__file__).with_name("reference.json").read_text())
GRID = np.linspace(-9, 9, 1801)[:, None]


@pytest.mark.parametrize("name", REFERENCES)
def test_it_matches_other_programs(name, ml, data_files):
    text, data, options = MODELS[name]
    fit = ml(text, data_files / f"{data}.csv", **options)
    assert fit.converged and fit.identified
    # These seizure counts are the textbook case of overdispersion.
    assert ["times as much" in w for w in fit.warnings] == [True] * ("poisson" in name)
    loglik, estimates, errors = gaps(fit, REFERENCES[name])
    assert loglik < 0.005 and estimates < 0.02 and errors < 0.01


def log_category(values, thresholds, mean):
    cuts = np.array([-np.inf, *thresholds, np.inf])
    number = np.nan_to_num(values - np.nanmin(values)).astype(int)
    share = stats.norm.cdf(cuts[number + 1] - mean) - stats.norm.cdf(cuts[number] - mean)
    return np.where(np.isnan(values), 0, np.log(share.clip(1e-300)))


def test_all_families_together_with_gaps_and_a_square(ml, survey):
    data = survey.mask(np.random.default_rng(0).random(survey.shape) < 0.1).assign(x=survey.x)
    text = """
        f =~ u1 + u2 + y1 + c
        f ~ b*x + 0*1
        k = k0 + k1*f + k2*f^2
        ordered: u1, u2; count: k; censored: c below -0.5 above 2
    """
    fit = ml(text, data, ml_options={"counts": "negative binomial"})
    p, d = fit.params, {name: data[name].to_numpy() for name in data}
    log = stats.norm.logpdf(GRID, p["b"] * d["x"], p["f~~f"] ** 0.5)
    for item, slope in (("u1", 1), ("u2", p["f=~u2"])):
        log += log_category(d[item], p.filter(like=f"{item}|"), slope * GRID)
    y1 = stats.norm(p["y1~1"] + p["f=~y1"] * GRID, p["y1~~y1"] ** 0.5).logpdf(d["y1"])
    c = stats.norm(p["c~1"] + p["f=~c"] * GRID, p["c~~c"] ** 0.5)
    c = np.select([d["c"] == -0.5, d["c"] == 2], [c.logcdf(-0.5), c.logsf(2)], c.logpdf(d["c"]))
    mean = np.exp(p["k0"] + p["k1"] * GRID + p["k2"] * GRID**2)
    k = stats.nbinom.logpmf(d["k"], 1 / p["k~~k"], 1 / (1 + p["k~~k"] * mean))
    log += np.nansum([y1, c, k], axis=0)
    by_case = logsumexp(log, axis=0)
    assert fit.converged and fit.identified
    assert fit.measures["loglik"] == pytest.approx((by_case + np.log(0.01)).sum(), abs=1e-3)
    means = (np.exp(log - by_case) * GRID).sum(axis=0)
    assert fit.scores["f"].to_numpy() == pytest.approx(means, abs=1e-3)


def test_covarying_errors_give_the_bivariate_probit(ml, survey):
    fit = ml("u1 + b2 ~ x", survey, ordered=True)
    p = fit.params
    normal = stats.multivariate_normal([0, 0], [[1, p["u1~~b2"]], [p["u1~~b2"], 1]])
    ends = []
    for step in (0, 1):
        first = np.array([-40, *p.filter(like="u1|"), 40])[survey.u1 - 1 + step]
        second = np.array([-40, p["b2|t1"], 40])[survey.b2 + step]
        ends.append(np.column_stack([first - p["u1~x"] * survey.x, second - p["b2~x"] * survey.x]))
    loglik = np.log(normal.cdf(ends[1], lower_limit=ends[0])).sum()
    assert p["u1~~b2"] > 0.2
    assert fit.measures["loglik"] == pytest.approx(loglik, abs=5e-3)


def test_the_tetrachoric_correlation_of_a_balanced_table(ml):
    data = pd.DataFrame([(0, 0), (1, 1)] * 40 + [(0, 1), (1, 0)] * 10, columns=["a", "b"])
    fit = ml("a + b ~ 0*1; a ~~ r*b", data, ordered=True)
    assert fit.params["r"] == pytest.approx(np.sin(2 * np.pi * (0.4 - 0.25)), abs=1e-3)


def test_a_precise_square_leaves_two_modes_and_both_count(ml):
    rng = np.random.default_rng(1)
    f = rng.normal(size=120)
    data = pd.DataFrame({f"u{j}": (f + rng.normal(size=120) > 0) * 1 for j in (1, 2, 3)})
    data["y"] = f**2 + rng.normal(0, 0.15, 120)
    fit = ml("f =~ u1 + 1*u2 + 1*u3; y = q*f^2; y ~~ 0.0225*y; ordered: u1, u2, u3", data)
    p = fit.params
    log = stats.norm.logpdf(GRID, 0, p["f~~f"] ** 0.5)
    log = log + stats.norm.logpdf(data.y, p["q"] * GRID**2, 0.15)
    for item in ("u1", "u2", "u3"):
        log += log_category(data[item].to_numpy(float), [p[f"{item}|t1"]], GRID)
    loglik = (logsumexp(log, axis=0) + np.log(0.01)).sum()
    assert fit.converged and fit.measures["loglik"] == pytest.approx(loglik, abs=5e-3)


def test_the_standardised_loading_is_the_underlying_correlation(ml, survey):
    for link, error_variance in (("probit", 1), ("logit", np.pi**2 / 3)):
        fit = ml("f =~ u1 + u2 + u3", survey, ordered=True, ml_options={"link": link})
        p, std = fit.params, fit.table()["std"]
        explained = p["f=~u2"] ** 2 * p["f~~f"]
        assert std["f=~u2"] ** 2 == pytest.approx(explained / (explained + error_variance))
        assert fit.r_squared["u2"] == pytest.approx(std["f=~u2"] ** 2)
        assert std["u2|t1"] == pytest.approx(p["u2|t1"] / np.sqrt(explained + error_variance))


def test_as_a_predictor_an_outcome_is_its_observed_value(ml, survey):
    whole = ml("b2 ~ x; y1 ~ b2 + x; ordered: b2", survey)
    parts = ml("b2 ~ x; ordered: b2", survey), ml("y1 ~ b2 + x", survey)
    assert whole.measures["loglik"] == pytest.approx(sum(f.measures["loglik"] for f in parts))
    columns = ["estimate", "se", "std"]
    expected = parts[1].table().loc["y1~b2", columns]
    assert whole.table().loc["y1~b2", columns].to_numpy() == pytest.approx(expected, rel=1e-3)
    assert "b2 is its observed value" in " ".join(whole.summary().split())


def test_no_std_ignores_that_a_predictor_depends_on_a_latent(ml, survey):
    fit = ml("f =~ y1 + y2 + y3; b2 ~ f; c ~ b*b2 + f; ordered: b2", survey)
    expected = fit.params["b"] * survey.b2.std() / survey.c.std()
    assert fit.table()["std"]["b"] == pytest.approx(expected)
