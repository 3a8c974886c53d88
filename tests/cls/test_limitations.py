"""Models that least squares cannot estimate, and those with variances fixed by `~~`."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_sem as sem
from pyomo_sem.estimators.cls.endogeneity import without_instruments
from pyomo_sem.estimators.cls.limitations import limitations
from pyomo_sem.language import guess_columns, parse, resolve
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
CANNOT = "Least squares cannot estimate this model"
FACTORS = "F =~ a1 + a2 + a3; G =~ b1 + b2 + b3; "
PANEL = "".join(f"R =~ 1*x{t}; w{t} =~ 1*x{t}; x{t} ~~ 0*x{t};" for t in (1, 2, 3))


def spec_of(text, groups=("",)):
    parsed = parse(text)
    return resolve(parsed, list({*guess_columns(parsed), "x", "y", "z", "w"}), groups)


@pytest.fixture(scope="module")
def confounded():
    z, u, e1, e2 = np.random.default_rng(0).normal(size=(4, 300))
    x = z + u + e1 / 2
    return pd.DataFrame({"z": z, "x": x, "y": 0.3 * x + u + e2 / 2})


@pytest.mark.parametrize(
    ("text", "unidentified"),
    [
        ("x ~ z; y ~ x; x ~~ y", []),
        ("x ~ z; m ~ x; y ~ m; x ~~ y", []),
        ("x = g*z + s; y = b*x + t; cov(error(x), error(y)) == r", []),
        ("y ~ b*x; y ~~ x", ["b"]),
        ("x ~ z; y ~ b*x + c*z; x ~~ y", ["b", "c"]),
        ("x ~ a*y + z; y ~ b*x + w; x ~~ y", []),
        ("x ~ a*y + z; y ~ b*x", []),
        ("x ~ a*y + c*z; y ~ b*x; x ~~ y", ["a", "c"]),
        ("x ~ a*y; y ~ b*x", ["a", "b"]),
        ("x ~ a*y; y ~ a*x", []),
        ("x ~ a*y; y ~ b*x; a == 2*b", []),
        ("x = a*y + s; y = b*w + t; w = c*x + u", []),
        ("x = a*y^2 + g*z; y = b*x + h*w", []),
        (FACTORS + "F ~ a*G; G ~ b*F", ["a", "b"]),
        (FACTORS + "F ~ z; G ~ F; F ~~ G", []),
        (PANEL + "w2 ~ w1; w3 ~ w2; R ~~ 0*w1", []),
        (FACTORS + "H =~ a1 + a2 + a3 + b1 + b2 + b3; uncorrelated: latents", []),
        ("F =~ x + y + z; x ~~ e*x; y ~~ e*y", []),
        ("F =~ x; x ~~ 0.3*x; y ~ F", []),
    ],
)
def test_what_it_cannot_estimate(text, unidentified):
    (warning,) = limitations(spec_of(text))
    assert warning.startswith(CANNOT)
    assert "estimator ml" in warning
    assert without_instruments(spec_of(text)) == unidentified


@pytest.mark.parametrize(
    "text",
    [
        FACTORS + "G ~ F; a1 ~~ b1; a2 ~~ a3",
        FACTORS + "F ~ z; G ~ z; F ~~ G",
        FACTORS + "K =~ c1 + c2; H =~ F + G + K",
        FACTORS + "F =~ b1; y ~ F + G",
        "i =~ 1*x + 1*y + 1*z; s =~ 0*x + 1*y + z",
        "x ~ z; y ~ x; x ~~ 0*y",
        "y ~ x + z; x ~~ z; y ~~ y",
        "x ~ z; y ~ 1*x + w; x ~~ y",
        "x ~ z; y ~ x; w ~ x; y ~~ w",
        "latent: X; x = X; ring: X^2 + y^2 = r",
        "i =~ 1*x + 1*y + 1*z; s =~ 0*x + 1*y + 2*z; s ~ i",
        "y ~ 1*x; d =~ 1*y; y ~~ 0*y; d ~ x",
    ],
)
def test_what_it_can(text):
    assert limitations(spec_of(text)) == ()


@pytest.mark.parametrize(
    "name",
    [
        "algebra",
        "democracy",
        "exponential",
        "ganzach",
        "implicative",
        "muthen",
        "piecewise",
        "regression",
        "skewed",
    ],
)
def test_no_example_is_beyond_it(name):
    assert limitations(spec_of(sem.example(name).model.text)) == ()


def test_one_group_is_enough():
    assert limitations(spec_of("x ~ z; y ~ x; x ~~ c(0, NA)*y", ("a", "b")))


def test_the_warning_comes_before_those_on_the_data(confounded):
    data = confounded.copy()
    data.loc[0, "z"] = -999
    with pytest.warns(sem.SemWarning) as caught:
        fit = sem.Model("x ~ z; y ~ x; x ~~ y").fit(data)
    assert [str(w.message) for w in caught] == fit.warnings
    assert fit.warnings[0].startswith(CANNOT)
    assert "-999" in fit.warnings[1]


@pytest.mark.parametrize(
    ("more", "estimator"), [("", "ml"), ("cov(error(y), z) == 0", "cls"), ("y ~~ 0*z", "cls")]
)
def test_the_advice_gives_two_stage_least_squares(confounded, more, estimator):
    fit = sem.Model(f"x ~ z; y ~ b*x; x ~~ y; {more}").fit(confounded, estimator=estimator)
    covariances = confounded.cov()["z"]
    assert fit.params["b"] == approx(covariances["y"] / covariances["x"], abs=1e-4)
    assert fit.warnings == []


def test_a_loop_without_instruments_is_not_identified(confounded):
    fit = sem.Model("x ~ a*y; y ~ b*x").fit(confounded)
    assert fit.identified is False
    assert fit.table()["se"].isna().all()


@pytest.mark.parametrize("weights", ["W1", "Wn", "Ww"])
@pytest.mark.parametrize("statement", ["x2 ~~ 0*x2", "var(error(x2)) == 0"])
def test_an_indicator_without_error_is_its_factor(statement, weights):
    data = samples.line(80)
    data.loc[3, "y2"] = np.nan
    fit = sem.Model(f"f =~ x2 + x1 + b*y1 + y2; {statement}").fit(data, weights)
    regression = sem.Model("y1 ~ b*x2").fit(data)
    assert (fit.converged, fit.identified, fit.warnings) == (True, True, [])
    assert fit.params["b"] == approx(np.polyfit(data["x2"], data["y1"], 1)[0])
    assert fit.table().loc["b", "se"] == approx(regression.table().loc["b", "se"], rel=1e-2)
    assert fit.predict(data[:5])["f"].to_list() == approx(list(data["x2"][:5] - data["x2"].mean()))


def test_a_slope_without_variance_is_the_same_for_all():
    rng = np.random.default_rng(0)
    level = rng.normal(size=60)
    data = samples.noisy(rng, **{f"t{k}": (level + k / 2, 0.3) for k in range(3)})
    text = "i =~ 1*t0 + 1*t1 + 1*t2; s =~ 0*t0 + 1*t1 + 2*t2; s ~~ 0*s; intercepts: latents"
    fit = sem.Model(text).fit(data, "W1")
    slope = (data["t2"] - data["t0"]).mean() / 2
    assert fit.converged
    assert [*fit.scores["s"], *fit.predict(data[:3])["s"]] == approx([slope] * 63)


def test_latent_change_scores_converge():
    rng, data = np.random.default_rng(0), pd.DataFrame()
    level, slope = 1 + rng.normal(size=(2, 100))
    for t in (1, 2, 3, 4):
        data[f"t{t}"], level = level + rng.normal(0, 0.1, 100), 0.8 * level + slope
    text = "".join(f"l{t} =~ 1*t{t}; t{t} ~ 0*1; l{t} ~~ 0*l{t};" for t in (1, 2, 3, 4))
    for t in (2, 3, 4):
        text += f"l{t} ~ 1*l{t - 1}; d{t} =~ 1*l{t}; d{t} ~ b*l{t - 1}; d{t} ~~ 0*d{t};"
    fit = sem.Model(text + "i =~ 1*l1; s =~ 1*d2 + 1*d3 + 1*d4; i + s ~ 1").fit(data)
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.params["b"] == approx(-0.2, abs=0.015)


def test_a_failure_under_fixed_covariances_is_early_and_names_ml():
    rng = np.random.default_rng(1)
    factors = rng.normal(size=(4, 80))
    items = {f"x{k}": (0.7 * factors[0] + 0.3 * factors[1 + k // 3], 0.6) for k in range(9)}
    text = f"g =~ {'+'.join(items)}; a =~ x0+x1+x2; b =~ x3+x4+x5; c =~ x6+x7+x8;"
    text += "g ~~ 0*a + 0*b + 0*c; a ~~ 0*b + 0*c; b ~~ 0*c"
    fit = sem.Model(text).fit(samples.noisy(rng, **items))
    assert not fit.converged
    assert fit.warnings[0].startswith(CANNOT)
    assert "did not converge" in fit.warnings[1]
    assert "Use the estimator ml" in fit.warnings[1]
    assert fit.iterations <= 200
