"""For a linear model Laplace's method is exact, so every result must be that of ml."""

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
BOLLEN = """
ind60 =~ x1 + x2 + x3; dem60 =~ y1 + y2 + y3 + y4; dem65 =~ y5 + y6 + y7 + y8
dem60 ~ a*ind60; dem65 ~ ind60 + b*dem60; ab := a*b
y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8
"""
TWO = "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6\n"
LOOP = "y1 ~ y2 + z1\ny2 ~ y1 + z2\ny1 ~~ y2"
TWINS = """
A1 =~ NA*x4 + a*x4; A2 =~ NA*x5 + a*x5; A1 ~~ 1*A1 + 1*A2; A2 ~~ 1*A2
x4 ~~ e*x4; x5 ~~ e*x5; a >= 0
"""


def loop(n=200):
    z1, z2, common, e1, e2 = np.random.default_rng(0).normal(size=(5, n))
    y1, y2 = np.linalg.solve([[1, -0.4], [-0.3, 1]], [z1 + common + e1, z2 + 0.5 * common + e2])
    return pd.DataFrame({"y1": y1, "y2": y2, "z1": z1, "z2": z2})


def with_gaps(data):
    return data.mask(np.random.default_rng(0).random(data.shape) < 0.2)


def scores(data):
    return data[[f"x{k}" for k in range(1, 7)]]


# The model, its data given Holzinger's, and the options.
MODELS = {
    "Bollen": (BOLLEN, lambda _: sem.example("democracy").data, {}),
    "robust": (TWO + "g ~ f + ageyr", lambda d: d, {"ml_options": {"se": "robust"}}),
    "groups": (TWO, lambda d: d, {"group": "school", "equal": ["loadings", "residuals"]}),
    "gaps": (TWO + "x1 ~~ x4", lambda d: with_gaps(scores(d)), {}),
    "loop": (LOOP, lambda _: loop(), {}),
    "loop with gaps": (LOOP, lambda _: with_gaps(loop()), {}),
    "instrument": ("y1 ~ y2\ny2 ~ z2\ny1 ~~ y2", lambda _: loop(), {}),
    "one indicator": ("f =~ x1 + x2 + x3; g =~ x4; f ~ g", lambda d: with_gaps(scores(d)), {}),
    "variance held at 0": ("f =~ x4 + x5 + x6; var(error(x5)) == 0", scores, {}),
    "correlation of 1": (TWINS, scores, {}),
    "slope that varies": ("f =~ x1 + x2 + x3; x4 = t + (a + b*x5)*f + c*x5", scores, {}),
    "transformed": ("f =~ x2 + x3 + x5; log(x1) = t + a*f", lambda d: with_gaps(scores(d)), {}),
    "moments": (TWO + "var(f) == var(g); r := cov(f, g)/var(f)", scores, {}),
    "no marker": ("f =~ NA*x1 + x2 + x3; normalize: f", lambda d: -scores(d), {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_equals_ml(fit, holzinger_data, name):
    text, prepared, options = MODELS[name]
    data = prepared(holzinger_data)
    expected = fit(text, data, "ml", **options)
    for solver in ("ipopt", "schur"):
        found = fit(text, data, solver=solver, **options)
        assert found.converged and found.identified
        assert found.warnings == expected.warnings
        assert found.measures == pytest.approx(expected.measures, abs=1e-4)
        assert found.objective == pytest.approx(expected.objective, abs=1e-6)
        for part in ("params", "weights", "r_squared"):
            pd.testing.assert_series_equal(
                getattr(found, part), getattr(expected, part), atol=1e-4, rtol=1e-4
            )
        for part in ("scores", "score_sds", "residuals", "error_cov", "covariance"):
            pd.testing.assert_frame_equal(
                getattr(found, part), getattr(expected, part), atol=1e-4, rtol=1e-3
            )
        assert np.allclose(found.table()["se"], expected.table()["se"], 1e-3, equal_nan=True)


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
def test_a_variance_can_end_at_zero(fit, solver):
    correlations = [[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]]
    values = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlations, 200)
    data, text = pd.DataFrame(values, columns=["x1", "x2", "x3"]), "f =~ x1 + x2 + x3"
    found, expected = fit(text, data, solver=solver), fit(text, data, "ml")
    assert found.converged and found.identified
    assert "x1~~x1 ended at zero" in found.warnings[0]
    assert found.objective == pytest.approx(expected.objective, abs=1e-4)
    assert np.allclose(found.params, expected.params, atol=1e-4)
    assert np.allclose(found.table()["se"], expected.table()["se"], 1e-2, equal_nan=True)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("f =~ NA*x1 + x2 + x3 + x4 + x5", "f~~f"),
        ("f =~ x1 + x2", "Fix or drop at least 1"),
        ("f =~ x1 + x2 + x3\nx4 = t + a*b*f^2", "parameters (a, b|b, a) can"),
    ],
)
def test_a_ridge_is_named(fit, holzinger_data, text, named):
    found = fit(text, holzinger_data)
    assert found.identified is False
    assert pd.Series(found.warnings).str.count(named).any()
    assert found.table()["se"].isna().all()


def test_a_likelihood_without_a_maximum_is_no_fit(fit, holzinger_data):
    found = fit("f =~ x1 + x2 + x3 + x4", holzinger_data.assign(x4=2 * holzinger_data.x1))
    assert not found.converged
    assert "a column that repeats" in found.warnings[0]


def test_a_correlation_beyond_one_is_named(fit, holzinger_data):
    text, data = "f =~ x1 + x4\ng =~ x2 + x5", holzinger_data
    assert "impossible" in fit(text, data, "ml").warnings[0]
    found = fit(text, data, solver="schur", solver_options={"max_iter": 30})
    assert not found.converged
    assert "covariances of g are becoming impossible" in found.warnings[0]


def test_the_likelihood_ratio_test_takes_exact_fits_of_either_estimator(fit):
    data = samples.two_waves(150)
    free, fixed = (samples.TWO_WAVES + line for line in ("", "d == 0.5"))
    expected = fit(free, data, "ml").lr_test(fit(fixed, data, "ml"))
    found = fit(free, data).lr_test(fit(fixed, data, "ml"))
    assert (found.chi2, found.df, found.warnings) == (pytest.approx(expected.chi2, abs=1e-5), 1, [])


def test_gaps_in_too_many_predictors_are_refused(fit):
    names = [f"x{k}" for k in range(15)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 16)), columns=["y", *names])
    with pytest.raises(sem.ModelError, match=r"gaps in so many predictors.*x0"):
        fit("y ~ " + " + ".join(names), with_gaps(data))
