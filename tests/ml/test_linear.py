"""Linear models against closed forms and against normal densities written out."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import multivariate_normal

import pyomo_sem as sem
from tests import samples

FACTOR = "f =~ x1 + a*x2 + b*x3\n"


def least_squares(data, outcome, predictors):
    design = np.column_stack([np.ones(len(data)), data[predictors]])
    coefficients = np.linalg.lstsq(design, data[outcome])[0]
    variance = np.mean((data[outcome] - design @ coefficients) ** 2)
    return coefficients, variance, np.sqrt(np.diag(variance * np.linalg.inv(design.T @ design)))


def test_a_regression_is_least_squares_given_its_predictors(ml, holzinger_data):
    data = holzinger_data.assign(both=holzinger_data.x2 * holzinger_data.x3)
    fit = ml("x1 ~ x2 + x3 + x2:x3", data)
    coefficients, variance, errors = least_squares(data, "x1", ["x2", "x3", "both"])
    table = fit.table().loc[["x1~1", "x1~x2", "x1~x3", "x1~x2:x3"]]
    np.testing.assert_allclose(table[["estimate", "se"]].T, [coefficients, errors], rtol=1e-3)
    assert fit.params["x1~~x1"] == approx(variance, rel=1e-4)
    assert fit.measures["loglik"] == approx(-301 / 2 * (np.log(2 * np.pi * variance) + 1))
    assert fit.measures["df"] == 0
    assert fit.r_squared["x1"] == approx(1 - variance / data.x1.var(ddof=0), rel=1e-4)


def test_full_mediation_is_tested_by_the_omitted_path(ml, holzinger_data):
    fit = ml("x4 ~ a*x1\nx5 ~ b*x4\nindirect := a*b", holzinger_data)
    a, first, a_error = least_squares(holzinger_data, "x4", ["x1"])
    b, second, b_error = least_squares(holzinger_data, "x5", ["x4"])
    direct = least_squares(holzinger_data, "x5", ["x4", "x1"])[1]
    chi2 = 301 * np.log(second / direct)
    null = 301 * np.log(holzinger_data[["x4", "x5"]].var(ddof=0).prod() / (first * direct))
    assert (fit.measures["chi2"], fit.measures["df"]) == (approx(chi2, abs=1e-6), 1)
    assert fit.measures["tli"] == approx((null / 3 - chi2) / (null / 3 - 1))
    sobel = np.hypot(a[1] * b_error[1], b[1] * a_error[1])
    assert fit.table().loc["indirect", "se"] == approx(sobel, rel=1e-3)


def test_a_loop_with_instruments_gives_the_instrumental_estimate(ml, holzinger_data):
    fit = ml("x4 ~ x5 + x1\nx5 ~ x4 + x6\nx4 ~~ x5", holzinger_data)
    covariance = holzinger_data[["x1", "x6", "x4", "x5"]].cov()
    theirs = np.linalg.solve(covariance.loc[["x1", "x6"], ["x5", "x1"]], covariance.x4[:2])
    assert fit.params[["x4~x5", "x4~x1"]].tolist() == approx(theirs, abs=1e-4)


def test_a_transformed_column_can_be_the_outcome(ml, holzinger_data):
    fit = ml("log(x7) = t + b*x8", holzinger_data)
    theirs = least_squares(holzinger_data.assign(y=np.log(holzinger_data.x7)), "y", ["x8"])[0]
    assert fit.params[["t", "b"]].tolist() == approx(theirs, abs=1e-5)


def test_a_missing_predictor_gets_andersons_factored_estimate(ml, holzinger_data):
    data = holzinger_data.assign(x4=holzinger_data.x4.where(holzinger_data.x5 > 3.5))
    fit = ml("x5 ~ x4", data)
    (intercept, slope), residual, _ = least_squares(data.dropna(subset="x4"), "x4", ["x5"])
    variance = data.x5.var(ddof=0)
    assert fit.params["x4~1"] == approx(intercept + slope * data.x5.mean(), abs=1e-4)
    assert fit.params["x5~x4"] == approx(
        slope * variance / (residual + slope**2 * variance), abs=1e-4
    )
    assert fit.measures["chi2"] == approx(0, abs=1e-5)
    assert "missing values (x4)" in fit.warnings[0]


def test_missing_indicators_give_the_casewise_likelihood_and_scores(ml, holzinger_data):
    columns = ["x1", "x2", "x3", "x4"]
    data = holzinger_data[columns].mask(np.random.default_rng(0).random((301, 4)) < 0.15)
    data = data.dropna(how="all")
    fit = ml("f =~ x1 + x2 + x3 + x4", data)

    def by_case(p):
        loadings = np.array([1, *(p[f"f=~{c}"] for c in columns[1:])])
        means = np.array([p[f"{c}~1"] for c in columns])
        shared = p["f~~f"] * loadings
        covariance = np.outer(shared, loadings) + np.diag([p[f"{c}~~{c}"] for c in columns])
        table = np.empty((len(data), 3))
        for there in np.unique(data.notna(), axis=0):
            rows = (data.notna() == there).all(axis=1)
            seen, own = data[rows].to_numpy()[:, there] - means[there], covariance[there][:, there]
            weights = np.linalg.solve(own, shared[there])
            table[rows, 0] = multivariate_normal(cov=own).logpdf(seen)
            table[rows, 1] = seen @ weights
            table[rows, 2] = np.sqrt(p["f~~f"] - weights @ shared[there])
        return table

    theirs = by_case(fit.params)
    assert fit.measures["loglik"] == approx(theirs[:, 0].sum())
    np.testing.assert_allclose(np.hstack([fit.scores, fit.score_sds]), theirs[:, 1:], atol=1e-9)
    for step in np.diag(0.01 * fit.table()["se"]):
        ahead, behind = (by_case(fit.params + way * step)[:, 0].sum() for way in (1, -1))
        assert abs(ahead - behind) / 0.02 < 1e-3
    assert fit.residuals.isna().equals(data.isna())
    # Two error covariances make the model saturated, which checks the EM fit behind chi2.
    whole = ml("f =~ x1 + x2 + x3 + x4\nx4 ~~ x1 + x3", data)
    assert fit.measures["chi2"] == approx(fit.lr_test(whole).chi2, abs=1e-5)


def test_the_equation_form_estimates_the_mean_of_an_uncentred_latent(ml, holzinger_data):
    free = ml("latent: f\nx1 = f\nx2 = a*f + t2\nx3 = b*f + t3", holzinger_data)
    centred = ml(FACTOR, holzinger_data)
    assert free.params["f~1"] == approx(holzinger_data.x1.mean(), abs=1e-4)
    assert free.measures["loglik"] == approx(centred.measures["loglik"])
    assert list(free.params.index[4:]) == ["x1~~x1", "x2~~x2", "x3~~x3", "f~~f", "f~1"]
    covariance = holzinger_data[["x1", "x2", "x3"]].cov()
    assert free.params["a"] == approx(covariance.x2.x3 / covariance.x1.x3, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_units_do_not_matter(ml, holzinger_data, unit):
    plain = ml(FACTOR, holzinger_data).table()
    scaled = ml(FACTOR, holzinger_data.assign(x2=unit * (holzinger_data.x2 + 1000))).table()
    np.testing.assert_allclose(scaled.loc["a"].iloc[:2] / unit, plain.loc["a"].iloc[:2], rtol=1e-3)


def test_an_error_variance_may_be_fixed_at_zero(ml, holzinger_data):
    fit = ml("f =~ x1\nx1 ~~ 0*x1\nx2 ~ f", holzinger_data)
    slope = least_squares(holzinger_data, "x2", ["x1"])[0][1]
    assert fit.params["x2~f"] == approx(slope, abs=1e-4)
    assert fit.score_sds["f"].max() < 1e-6


def test_many_latents_and_fewer_cases_than_parameters(ml):
    rng = np.random.default_rng(1)
    latents = rng.normal(size=(8, 60)) + rng.normal(size=60)
    columns = {f"x{q}{k}": latents[q] + rng.normal(0, 0.6, 60) for q in range(8) for k in range(3)}
    fit = ml("\n".join(f"f{q} =~ x{q}0 + x{q}1 + x{q}2" for q in range(8)), pd.DataFrame(columns))
    assert (fit.converged, fit.identified, fit.measures["npar"]) == (True, True, 100)
    assert fit.params.filter(like="=~").mean() == approx(1, abs=0.05)


@pytest.mark.parametrize("stated", ["", "x1 ~~ x1"])
def test_equal_residuals_give_lavaans_strict_invariance(holzinger_data, stated):
    text = f"visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9; {stated}"
    kinds = ["loadings", "intercepts", "residuals"]
    fit = sem.Model(text).fit(holzinger_data, estimator="ml", group="school", equal=kinds)
    # lavaan's figures for these data.
    assert (fit.measures["chi2"], fit.measures["df"]) == pytest.approx((181.51, 69), abs=5e-3)


@pytest.mark.parametrize("ones", [50, 51, 60])
def test_the_variance_of_a_balanced_dummy_has_its_closed_form_error(ones):
    rng = np.random.default_rng(0)
    dummy = (np.arange(100) < ones).astype(float)
    data = samples.noisy(rng, d=(dummy, 0), y=(dummy, 1))
    fit = sem.Model("y ~ d").fit(data, estimator="ml", ml_options={"fixed_x": False})
    assert fit.converged
    assert fit.table()["se"]["d~~d"] == pytest.approx(dummy.var() * np.sqrt(2 / 100), rel=1e-3)


def normal_loglik(data, outcome, predictors):
    return -len(data) / 2 * (np.log(2 * np.pi * least_squares(data, outcome, predictors)[1]) + 1)


@pytest.mark.parametrize("ones", [100, 101, 104])
@pytest.mark.parametrize("constraint", ["", "b > 0"])
def test_a_dummy_beside_a_predictor_with_gaps(ones, constraint):
    """With gaps in one column only, the likelihood factors into regressions (Anderson, 1957)."""
    model = sem.Model(f"y ~ b*d + age\n{constraint}")
    for seed in range(4):
        rng = np.random.default_rng(seed)
        dummy, age = (np.arange(200) < ones).astype(float), rng.normal(45, 12, 200)
        data = samples.noisy(rng, d=(dummy, 0), age=(age, 0), y=(dummy + 0.02 * age, 1))
        data.loc[[3, 150], "age"] = np.nan
        with pytest.warns(sem.SemWarning, match=r"missing values \(age\)"):
            fit = model.fit(data, estimator="ml")
        exact = normal_loglik(data, "d", []) + normal_loglik(data, "y", ["d"])
        exact += normal_loglik(data.dropna(), "age", ["d", "y"])
        assert fit.converged
        assert fit.measures["loglik"] == approx(exact, abs=1e-5)
        assert fit.table()["se"]["d~~d"] == approx(dummy.var() * np.sqrt(2 / 200), rel=1e-3)
    assert not fit.bootstrap(10).failures
