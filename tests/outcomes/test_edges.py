"""Data at the edge of what a model can tell, and the numbers that are shown of such models."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
NEGATIVE_BINOMIAL = {"counts": "negative binomial"}


def items(seed, count, cuts=(-1, 0, 1), n=200):
    """All of one latent."""
    rng = np.random.default_rng(seed)
    underlying = rng.normal(size=(n, 1)) + rng.normal(size=(n, count))
    return pd.DataFrame(np.digitize(underlying, cuts)).add_prefix("u")


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("u1 ~ b*x; ordered: u1", {}),
        ("b2 ~ b*x; ordered: b2", {"link": "logit"}),
        ("k ~ b*x; count: k", NEGATIVE_BINOMIAL),
        ("c ~ b*x; censored: c below -0.5 above 2", {}),
    ],
)
def test_a_slope_s_error_does_not_depend_on_the_predictor_s_origin(text, chosen, ml, survey):
    near, far = (ml(text, survey.assign(x=survey.x + at), ml_options=chosen) for at in (0, 2000))
    assert far.table()["se"]["b"] == pytest.approx(near.table()["se"]["b"], rel=1e-3)


@pytest.mark.parametrize("text", ["f =~ NA*u0 + u1 + u2", "f =~ u0 + u1"])
def test_a_ridge_that_bends_is_found(text, ml):
    assert ml(text, items(0, 3), ordered=True).identified is False


def test_weak_items_get_the_errors_of_exact_quadrature(ml):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(0.5 * rng.normal(size=(3000, 1)) + rng.normal(size=(3000, 3)) > 0)
    text, data = "f =~ u0 + u1 + u2; ordered: all", data.add_prefix("u")
    usual, exact = (ml(text, data, ml_options=own).table() for own in ({}, {"nodes": 60}))
    assert usual["se"].to_numpy() == pytest.approx(exact["se"], rel=0.01)
    assert ml("f =~ u0 + u1; ordered: all", data[:100]).identified is False


def test_two_factors_that_are_one_end_at_the_fit_of_one(ml):
    data = items(0, 6, n=150)
    one = ml("f =~ u0 + u1 + u2 + u3 + u4 + u5", data, ordered=True)
    two = ml("f =~ u0 + u1 + u2; h =~ u3 + u4 + u5", data, ordered=True)
    assert two.converged and "holds h just short of a perfect correlation" in two.warnings[0]
    assert two.measures["loglik"] == pytest.approx(one.measures["loglik"], abs=0.1)
    assert two.params["f=~u1"] == pytest.approx(one.params["f=~u1"], abs=0.01)
    assert two.measures["npar"] == one.measures["npar"] + 1
    assert two.lr_test(one).p_value > 0.9


def test_an_empty_cell_leaves_no_tetrachoric_correlation(ml):
    data = pd.DataFrame([(0, 0)] * 80 + [(1, 1)] * 60 + [(0, 1)] * 40, columns=["a", "b"])
    fit = ml("a + b ~ 0*1; a ~~ b", data, ordered=True)
    assert not fit.converged and "a, b almost without error" in fit.warnings[0]


def test_a_count_that_varies_too_much_for_poisson_gets_a_warning(ml, survey):
    fit = ml("k ~ 1; count: k", survey)
    assert f"varies {survey.k.var(ddof=0) / survey.k.mean():.1f} times" in fit.warnings[0]
    assert not ml("k ~ 1; count: k", survey, ml_options={"se": "robust"}).warnings
    poisson = {"k": np.random.default_rng(0).poisson(0.3, 200)}
    assert not ml("k ~ 1; count: k", poisson).warnings


def test_a_dispersion_of_zero_is_the_poisson_model(ml, survey):
    fit = ml("u1 ~ 1; count: u1", survey, ml_options=NEGATIVE_BINOMIAL)
    assert len(fit.warnings) == 1 and "those of the Poisson model" in fit.warnings[0]
    loglik = stats.poisson.logpmf(survey.u1, survey.u1.mean()).sum()
    assert fit.measures["loglik"] == pytest.approx(loglik, abs=1e-3)


def test_equal_residuals_hold_the_dispersion_equal(ml, survey):
    options = {"group": "g", "ml_options": NEGATIVE_BINOMIAL}
    by_kind = ml("k ~ x; count: k", survey, equal="residuals", **options)
    by_label = ml("k ~ x; k ~~ c(d, d)*k; count: k", survey, **options)
    assert by_kind.params["k~~k"] == pytest.approx(by_label.params["d"], abs=1e-4)
    assert by_kind.measures["npar"] == 5


def test_the_bootstrap_names_a_rare_category(ml, survey):
    fit = ml("u1 ~ x", survey.assign(u1=survey.u1.mask(survey.index == 0, 5)), ordered="u1")
    assert "rare category was not drawn" in fit.bootstrap(6).warnings[0]


def test_the_diagram_and_the_effect_standardise_by_the_underlying_variable(ml, survey):
    fit = ml("b2 + k ~ x; ordered: b2; count: k", survey)
    explained = fit.params["b2~x"] * survey.x.std(ddof=0)
    std = explained / np.hypot(explained, 1)
    assert fit.effect("b2", "x")["std"].item() == pytest.approx(std)
    diagram = sem.plots.path_diagram(fit, standardised=True, ax=Figure().add_subplot())
    assert [t.get_text() for t in diagram.texts if "." in t.get_text()] == [f"{std:.2f}"]


@pytest.mark.parametrize(
    "text",
    [
        "a1 =~ NA*u1 + a*u1; a2 =~ NA*u2 + a*u2; c1 =~ NA*u1 + c*u1; c2 =~ NA*u2 + c*u2\n"
        "a1 ~~ 1*a1 + c(1, 0.5)*a2; a2 ~~ 1*a2; c1 ~~ 1*c1 + 1*c2; c2 ~~ 1*c2\n"
        "A := a^2; C := c^2",
        "a1 =~ 1*u1; a2 =~ 1*u2; c1 =~ 1*u1; c2 =~ 1*u2; u1 ~~ 1*u1; u2 ~~ 1*u2\n"
        "a1 ~~ A*a1 + c(A, half)*a2; a2 ~~ A*a2; c1 ~~ C*c1 + C*c2; c2 ~~ C*c2; half == A/2",
    ],
    ids=["loadings", "variances"],
)
def test_twins_whose_latents_correlate_perfectly_by_the_model_are_at_no_edge(text, ml):
    """With thresholds of 0, the share p of pairs that agree gives their correlation, −cos πp."""
    agreeing = {"mz": 150, "dz": 136}
    pairs = [(g, k % 2, (k + (k >= same)) % 2) for g, same in agreeing.items() for k in range(200)]
    data = pd.DataFrame(pairs, columns=["g", "u1", "u2"]).replace({"g": {"mz": "1", "dz": "2"}})
    text += "\na1 + a2 ~~ 0*c1 + 0*c2; u1 + u2 | 0*t1"
    fit = ml(text, data, ordered=["u1", "u2"], group="g")
    assert (fit.converged, fit.warnings) == (True, [])
    mz, dz = (-np.cos(np.pi * same / 200) for same in agreeing.values())
    shares = fit.params[["A", "C"]] / (fit.params["A"] + fit.params["C"] + 1)
    assert shares.tolist() == pytest.approx([2 * (mz - dz), 2 * dz - mz], abs=2e-3)
