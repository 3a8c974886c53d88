"""The likelihood of moments against that of cases, and its information against differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyomo_sem.data.options import DataOptions
from pyomo_sem.estimators.distribution import patterns
from pyomo_sem.estimators.distribution.statement import statement_of
from pyomo_sem.estimators.ml import linear_starts
from pyomo_sem.estimators.ml.likelihood.linear import likelihood_of
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.fitting import prepare
from pyomo_sem.language import parse

FACTORS = "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6\n"
MODELS = {
    "centred by a formula": (FACTORS + "f ~ ageyr + sex + ageyr:sex\ng ~ f\nx1 ~~ x4", {}),
    "loop": ("x4 ~ x5 + x1\nx5 ~ x4 + x6\nx4 ~~ x5", {}),
    "curved in parameters": ("latent: f\nx1 = f\nx2 = a^2*f + t\nx3 = exp(a*b)*f + b*t*x4", {}),
    "groups": (FACTORS + "g ~ f + ageyr", {"group": "school", "equal": ["loadings", "intercepts"]}),
}


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("name", MODELS)
def test_moments_give_what_the_cases_give(holzinger_data, monkeypatch, name, gaps):
    """Away from the maximum, with weights, and in several chunks and batches."""
    monkeypatch.setattr(patterns, "_CHUNK", 64)
    monkeypatch.setattr(patterns, "_MOST_ENTRIES", 400)
    (text, options), rng = MODELS[name], np.random.default_rng(0)
    for column in ("x2", "x3", "x5"):
        holzinger_data.loc[rng.random(301) < gaps, column] = np.nan
    spec, dataset = prepare(parse(text), holzinger_data, DataOptions(**options))
    dataset = replace(dataset, sampling_weights=rng.uniform(0.2, 2, 301))
    statement = statement_of(spec, fixed_x=True)
    x = rng.uniform(0.2, 0.4, len(statement.free))
    x += 2 * np.isin(statement.free, list(statement.variances))
    ours, by_case = likelihood_of(statement, dataset), Likelihood(statement, dataset)

    assert ours(x).loglik == pytest.approx(by_case(x).loglik, rel=1e-12)
    assert_allclose(ours(x).gradient, by_case(x).gradient, rtol=1e-9, atol=1e-8)
    assert_allclose(ours.scores(x), by_case.scores(x), atol=1e-10)
    steps = 1e-5 * np.eye(len(x))
    differences = [ours(x - h, False).gradient - ours(x + h, False).gradient for h in steps]
    assert_allclose(ours.information(x), np.divide(differences, 2e-5), rtol=1e-6, atol=1e-4)


def test_an_exact_fit_has_the_information_that_is_expected(ml, holzinger_data):
    text = "f =~ x1 + x2 + x3"
    spec, dataset = prepare(parse(text), holzinger_data, DataOptions())
    statement = statement_of(spec, fixed_x=True)
    x = ml(text, holzinger_data, solver_options={"tol": 1e-14}).params[list(statement.free)]
    likelihood = likelihood_of(statement, dataset)
    assert_allclose(likelihood(x.to_numpy()).outer, likelihood.information(x.to_numpy()), atol=0.02)


def test_a_start_from_some_cases_keeps_a_rare_dummy_and_the_signs(ml, holzinger_data, monkeypatch):
    text = (
        "f =~ NA*x1 + x2 + x3 + x9\ng =~ x4 + x5 + x6 + x1\nf ~~ 1*f\nx5 ~ rare\nx2 ~~ v*x2\nv > 0"
    )
    data = holzinger_data.assign(rare=1.0 * (holzinger_data.index == 7), x1=-holzinger_data.x1)
    whole = ml(text, data)
    monkeypatch.setattr(linear_starts, "_MOST_CASES", 60)
    assert_allclose(ml(text, data).params, whole.params, atol=1e-4)


def test_two_columns_that_no_case_has_together_leave_their_covariance_open(ml, holzinger_data):
    is_odd = holzinger_data.index % 2 == 1
    data = holzinger_data.assign(x1=holzinger_data.x1[is_odd], x2=holzinger_data.x2[~is_odd])
    text = "f =~ x4 + x5 + x6 + x1 + x2"
    assert ml(text, data).identified
    assert ml(text + "\nx1 ~~ x2", data).identified is False


def test_a_loop_with_weak_instruments_reaches_its_exact_fit(ml, holzinger_data):
    """From least squares, the ascent would run off to the wrong side of infinity."""
    fit = ml("x1 ~ x2 + x3\nx2 ~ x1 + x4\nx1 ~~ x2", holzinger_data)
    covariance = holzinger_data[["x3", "x4", "x1", "x2"]].cov()
    theirs = np.linalg.solve(covariance.loc[["x3", "x4"], ["x1", "x4"]], covariance.x2[:2])
    assert fit.converged
    assert_allclose(fit.params[["x2~x1", "x2~x4"]], theirs, atol=1e-4)


def test_far_means_and_precise_indicators_lose_no_digits(ml):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=500)
    data = pd.DataFrame({f"x{k}": k * latent + 1e-3 * rng.normal(size=500) for k in range(1, 5)})
    near, far = (ml("f =~ x1 + x2 + x3 + x4", data + shift) for shift in (0, 1e4))
    assert (far.converged, far.identified) == (True, True)
    assert far.measures["chi2"] == pytest.approx(near.measures["chi2"], abs=1e-4)
    assert_allclose(far.table()["se"], near.table()["se"], rtol=1e-3)
