"""What is refused, and what a fit says of itself."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pyomo_sem as sem
from tests import samples
from tests.samples import curve, noisy

FACTOR = "f =~ x1 + a*x2 + b*x3\n"
SQUARE = "X =~ x1 + x2\ny ~ X + X:X\n"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (FACTOR + "a == b penalty 10", "penalty.*a == b"),
        ("latent: f\nx1 = f\nx2 = a*f\n0 <= f <= 9", "per-case constraint '0 <= f <= 9'"),
        ("latent: f\nring: x1^2 + f^2 = r\nx2 = f", "implicit equation 'ring'"),
        ("own: x1 = a*x1 + x2", "implicit equation 'own'"),
        ("one: x1 = a*x2\ntwo: x1 = b*x3", "'one' and 'two' both explain x1"),
        ("x1 = a*x2^2 + x3\nx2 = b*x1 + x4", "feedback loop.*'x1'"),
        (FACTOR + "abs(a) <= 1", r"constraint 'abs\(a\) <= 1'"),
        (FACTOR + "mean(error(x1)) == 1", "rules it out"),
        (FACTOR + "r := cov(f, x9)", "nothing of the column 'x9'"),
        (FACTOR + "var(f) == -1", "f~~f negative"),
        (FACTOR + "x4 ~ f:f\nx1 ~~ 0*x1\nx2 ~~ 0*x2", "no likelihood at the start"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(ml, holzinger_data, text, named):
    with pytest.raises(sem.ModelError, match=named):
        ml(text, holzinger_data)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"weights": "W1"}, "no weights W1"),
        ({"weights": {"x1": 2.0}}, "no weights of your own"),
        ({"solver": "schur"}, "solver schur"),
        ({"solver_options": {"mu_init": 0.1}}, "option mu_init"),
        ({"ml_options": {"node": 9}}, "Did you mean 'nodes'"),
        ({"ml_options": {"nodes": 2.5}}, "nodes must be"),
        ({"ml_options": {"nodes": 10**6}}, "too many"),
        ({"ml_options": {"se": "boot"}}, "'observed' or 'robust'"),
        ({"ml_options": {"fixed_x": "no"}}, "true or false"),
    ],
)
def test_no_option_is_ignored(ml, options, named):
    with pytest.raises(sem.SemError, match=named):
        ml(SQUARE, curve(np.square, 60), **options)


def test_fixed_x_is_refused_where_it_would_lose_something(ml, holzinger_data):
    gaps = holzinger_data.assign(x2=holzinger_data.x2.mask(holzinger_data.index < 3))
    with pytest.raises(sem.DataError, match="x2 cannot have missing values"):
        ml("x1 ~ x2", gaps, ml_options={"fixed_x": True})
    with pytest.raises(sem.ModelError, match="x2, x3 has no variance"):
        ml("x1 ~ x2 + x3\nx2 ~~ x3", holzinger_data, ml_options={"fixed_x": True})


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iter": 1}, "iteration limit reached"), ({"time_limit": 0}, "time limit reached")],
)
@pytest.mark.parametrize("text", [SQUARE, "X =~ x1 + x2 + y"])
def test_a_limit_gives_an_unconverged_fit(ml, text, limit, status):
    fit = ml(text, curve(lambda x: x + x**2, 100, sd=0.5), solver_options=limit)
    assert (fit.converged, fit.status) == (False, status)
    assert "did not converge" in fit.warnings[0]
    assert fit.covariance.isna().all(axis=None)


@pytest.mark.parametrize(
    ("text", "named", "spared"),
    [
        ("f =~ NA*x1 + x2 + x3", "f~~f", "x1~~x1"),
        ("latent: f\nx1 = f + t1\nx2 = a*f + t2\nx3 = b*f + t3", "f~1", "f~~f"),
        ("f =~ x1 + x2", "x2~~x2", "x2~1"),
        ("f =~ NA*x1 + x2 + x3\nx4 ~ f + f:f", "x4~f:f", "x4~~x4"),
    ],
)
def test_an_unidentified_model_names_what_can_move(ml, holzinger_data, text, named, spared):
    fit = ml(text, holzinger_data)
    moving = fit.warnings[0].partition("the parameters ")[2].partition(" can change")[0]
    assert fit.identified is False
    assert named in moving.split(", ")
    assert spared not in moving.split(", ")
    assert fit.covariance.isna().all(axis=None)
    assert "chi2" not in fit.measures


@pytest.mark.parametrize("more", ["", "\ny ~ X + X:X", "\na <= 9"])
def test_a_variance_at_zero_is_reported(ml, more):
    rng = np.random.default_rng(0)
    x, shared = rng.normal(size=(2, 300))
    data = noisy(rng, x1=(x, 0), x2=(x + shared / 2, 0), x3=(x - shared / 4, 0.5), y=(x**2, 0.5))
    fit = ml("X =~ x1 + a*x2 + x3" + more, data)
    assert fit.converged
    assert "x1~~x1 ended at zero" in fit.warnings[0]
    assert 0 <= fit.params["x1~~x1"] < 1e-4
    # Without error, x1 is the latent itself.
    assert fit.params["a"] == pytest.approx(np.polyfit(data.x1, data.x2, 1)[0], abs=1e-3)
    assert np.isnan(np.diag(fit.covariance)).tolist() == (fit.params.index == "x1~~x1").tolist()


def test_a_repeated_column_is_not_a_good_fit(ml, holzinger_data):
    fit = ml(FACTOR, holzinger_data.assign(x3=2 * holzinger_data.x2))
    assert not fit.converged
    assert "repeats" in fit.warnings[1]


def test_a_correlation_beyond_one_is_reported(ml):
    rng = np.random.default_rng(0)
    f, g, h = rng.normal(size=(3, 300))
    columns = {"x1": f + g, "x2": f + h, "x3": f + g, "x4": f + h}
    data = noisy(rng, **{name: (values, 0.8) for name, values in columns.items()})
    fit = ml("A =~ x1 + x2\nB =~ x3 + x4", data)
    assert "covariances of A, B are impossible" in fit.warnings[0]


def test_a_zero_covariance_that_may_surprise_is_pointed_out(ml, holzinger_data):
    text = FACTOR + "x4 ~ f + x9\n"
    assert "independent of the predictor x9" in ml(text, holzinger_data).warnings[0]
    assert ml(text + "f ~~ x9", holzinger_data).warnings == []


def test_final_outcomes_covary_as_in_lavaan(ml, holzinger_data):
    text = "v =~ x1 + x2 + x3\nt =~ x4 + x5 + x6\ns =~ x7 + x8 + x9\nt ~ a*v\ns ~ b*v\n"
    fit = ml(text, holzinger_data)
    # The paths and this covariance saturate the factors, so it is lavaan's tutorial CFA.
    assert (fit.measures["chi2"], fit.measures["df"]) == pytest.approx((85.306, 24), abs=1e-3)
    assert [name for name in fit.params.index if len({*name.split("~~")}) == 2] == ["t~~s"]
    for silenced in ("t ~~ 0*s", "uncorrelated: errors"):
        assert ml(text + silenced, holzinger_data).measures["df"] == 25
    assert "x2~~x4" not in ml("x2 ~ x1\nx4 ~ x2 + x3", holzinger_data).params
    assert "x2~~x4" not in ml("x2 = a*x1 + s\nx4 = b*x1 + t", holzinger_data).params


def test_an_only_indicator_has_no_error_as_in_lavaan(ml, holzinger_data):
    fit = ml("f =~ x1\nx4 ~ b*f", holzinger_data)
    assert (fit.identified, fit.warnings) == (True, [])
    assert fit.params["b"] == pytest.approx(
        np.polyfit(*holzinger_data[["x1", "x4"]].T.values, 1)[0]
    )
    corrected = ml("f =~ x1\nx4 ~ b*f\nx1 ~~ 0.3*x1", holzinger_data)
    reliability = 1 - 0.3 / holzinger_data["x1"].var(ddof=0)
    assert corrected.params["b"] == pytest.approx(fit.params["b"] / reliability, rel=1e-4)


def test_too_few_cases_for_the_saturated_model_leave_out_the_test(ml, democracy_data):
    lines = ["f =~ " + " + ".join(f"1*y{k}" for k in range(1, 9))]
    fit = ml("\n".join(lines + [f"y{k} ~~ v*y{k}" for k in range(1, 9)]), democracy_data[:7])
    assert fit.identified
    assert "chi2" not in fit.measures
    assert any("no chi-square test" in warning for warning in fit.warnings)


def test_the_likelihood_ratio_test_refuses_what_is_not_comparable(ml, holzinger_data):
    fit = ml(FACTOR, holzinger_data)
    others = {
        "estimator='ml'": sem.Model(FACTOR).fit(holzinger_data),
        "only one covers x4": ml("f =~ x1 + x2 + x3 + x4", holzinger_data),
        "same cases": ml(FACTOR + "a == b", holzinger_data[1:]),
        "as many parameters": fit,
        "not identified": ml("f =~ NA*x1 + x2 + x3", holzinger_data),
        "another fit": pd.Series(),
    }
    for named, other in others.items():
        with pytest.raises(sem.ModelError, match=named):
            fit.lr_test(other)
    worse = ml("x1 ~ 0*x2\nx2 ~ x3 + ageyr + agemo + sex\nx3 ~ 1", holzinger_data)
    with pytest.raises(sem.ModelError, match="fewer parameters fits better"):
        fit.lr_test(worse)


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
@pytest.mark.parametrize(("shape", "is_warned"), [(2, True), (40, False)])
def test_a_normal_latent_that_reaches_outside_a_logarithm_is_named(shape, is_warned):
    rng = np.random.default_rng(0)
    x = rng.gamma(shape, size=200) / np.sqrt(shape)
    data = samples.noisy(rng, x1=(x, 0.2), x2=(x, 0.2), y=(np.log(x), 0.2))
    fit = sem.Model("latent: X; x1 = X; x2 = c*X; y = b*log(X) + t").fit(data, estimator="ml")
    share = norm.cdf(0, fit.params["X~1"], np.sqrt(fit.params["X~~X"]))
    assert fit.converged
    assert any(f"X below 0 for {share:.0%}" in warning for warning in fit.warnings) == is_warned
