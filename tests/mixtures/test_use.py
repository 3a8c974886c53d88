"""Mixtures with the other features, their choice, their warnings and their refusals."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pyomo_sem as sem
from pyomo_sem.report.gallery import _densities

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
FACTOR = "X =~ x1 + x2 + x3\n"
SQUARE = FACTOR + "y ~ a*X + b*X:X\n"


def fitted(text, data, mixture=2, **options):
    return sem.Model(text).fit(data, estimator="ml", ml_options={"mixture": mixture}, **options)


def measured(latent, sd=0.4):
    noise = sd * np.random.default_rng(2).normal(size=(len(latent), 4))
    return pd.DataFrame(
        np.c_[latent, latent, latent, 0.3 * latent**2] + noise, columns=["x1", "x2", "x3", "y"]
    )


@pytest.fixture(scope="module")
def fit(data):
    return fitted(SQUARE, data, "auto")


@pytest.fixture(scope="module")
def factor(data):
    return fitted(FACTOR, data)


@pytest.fixture(scope="module")
def normal():
    return measured(np.random.default_rng(1).normal(size=200))


PAIRS = {
    "groups": (FACTOR, {"group": "half", "equal": "loadings"}, None),
    "gaps": (FACTOR + "y ~ X + w", {}, None),
    "ordinal": ("X =~ x1 + u1 + u2\nordered: u1, u2", {}, None),
    "constraints": (FACTOR + "y ~ a*X\nw ~ b*X\na + b == 1.5", {}, lambda p: p["a"] + p["b"] - 1.5),
    "design": (FACTOR, {"cluster": "pair", "sampling_weights": "weight"}, None),
    "spline": (FACTOR + "y = t + spline(X, knots=3)", {}, None),
}


@pytest.mark.parametrize("pair", PAIRS)
def test_pairs(data, pair, tmp_path):
    text, options, violation = PAIRS[pair]
    if pair == "gaps":
        data = data.mask(np.random.default_rng(3).random(data.shape) < 0.1)
    fit = fitted(text, data, **options)
    assert fit.converged and fit.identified and fit.table()["se"].notna().all()
    assert (fit.mixture().xs("all", level="component")["skewness"] > 0.5).all()
    assert violation is None or violation(fit.params) == pytest.approx(0, abs=1e-6)
    fit.save(tmp_path / "fit")
    loaded = sem.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary() and loaded.mixture().equals(fit.mixture())
    assert loaded.predict(data[:20]).to_numpy() == pytest.approx(
        fit.scores[:20].to_numpy(), abs=1e-3
    )
    assert not loaded.bootstrap(2).failures


def test_auto_finds_the_true_number_of_components(data, fit, normal):
    one = fitted(SQUARE, data, 1)
    assert fit.measures["bic"] < one.measures["bic"]
    assert "2 normal components, chosen by BIC from 1 to 3" in fit.summary()
    assert "mixture|" not in fit.summary() and not fit.warnings and not one.warnings
    with pytest.raises(sem.ModelError, match=r"1 and 2 components.*not chi-square"):
        fit.lr_test(one)
    kept, plain = fitted(FACTOR, normal, "auto"), sem.Model(FACTOR).fit(normal, estimator="ml")
    assert kept.params.equals(plain.params) and kept.measures["chi2"] == plain.measures["chi2"]


def test_std_lv_is_the_same_model(data, fit):
    unit = fitted(SQUARE, data, std_lv=True)
    assert unit.measures["loglik"] == pytest.approx(fit.measures["loglik"], abs=1e-3)
    assert unit.mixture().loc[("all", "X"), "sd"] == pytest.approx(1)
    assert unit.params["b"] == pytest.approx(fit.params["b"] * fit.params["X~~X"], abs=1e-3)


def test_a_profile_ends_where_the_test_rejects(data, factor):
    held = fitted(f"X =~ x1 + {factor.profile('X=~x2').high}*x2 + x3", data)
    assert factor.lr_test(held).p_value == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize(
    ("latent", "count", "warning"),
    [
        (np.arange(200) % 2 * 4.0, 2, "A width is at its floor in the mixture (component 1, "),
        (np.append(np.linspace(-2, 2, 199), 12), 2, "A share is tiny in the mixture: component 2"),
        (np.arange(200) % 2 * 4.0, 4, "more components than the data can tell apart"),
    ],
)
def test_degenerate_components_are_named_and_the_rest_stands(latent, count, warning):
    fit = fitted(FACTOR, measured(latent), count)
    assert fit.converged and fit.identified and any(warning in own for own in fit.warnings)
    loading = fit.table().loc["X=~x2"]
    assert abs(loading["estimate"] - 1) < 3 * loading["se"] < 0.15


def test_a_collapse_is_a_failure(data):
    heap = data.assign(x0=data["x0"].clip(0))
    fit = fitted("X =~ x0", heap)
    assert not fit.converged and "collapsed onto a heap" in fit.warnings[0]


@pytest.mark.parametrize("estimator", ["cls", "laplace", "ml"])
def test_skewed_scores_bring_a_warning_and_fail_the_check(data, normal, factor, estimator):
    for cases, is_skewed in ((data, True), (normal, False)):
        fit = sem.Model(SQUARE).fit(cases, estimator=estimator)
        assert any("'mixture': 'auto'" in warning for warning in fit.warnings) == is_skewed
    linear = sem.Model(FACTOR).fit(data, estimator=estimator)
    assert not any("skewed" in warning for warning in linear.warnings)
    row = linear.check_shape().loc["latents"]
    gain = fitted(FACTOR, data, 1).measures["bic"] - factor.measures["bic"]
    assert row["test"] == "BIC" and np.isnan(row["p"]) and f"lower by {gain:.0f} " in row["advice"]


def test_the_check_keeps_what_fits(factor, normal):
    assert "Keep normal latents" in fitted(FACTOR, normal, 1).check_shape()["advice"].item()
    assert "Keep 2 components" in factor.check_shape()["advice"].item()


def test_the_density(fit):
    x, y = next(line for line in sem.plots.density(fit, ax=Figure().add_subplot()).lines).get_data()
    masses = y * (x[1] - x[0])
    assert [masses.sum(), masses @ x**2] == pytest.approx([1, fit.params["X~~X"]], rel=0.02)
    assert [title for title, _ in _densities(fit._results).plots] == ["Density of X"]


def test_the_command_line_and_a_study(command, data, tmp_path):
    (tmp_path / "m.sem").write_text(FACTOR, encoding="utf-8")
    data.to_csv(tmp_path / "d.csv", index=False)
    status, out, _ = command("fit m.sem d.csv --estimator ml --ml-option mixture=2 --json")
    assert status == 0 and json.loads(out)["measures"]["components"] == 2
    design = sem.Design(
        FACTOR,
        params={"X=~x2": 1, "X=~x3": 1},
        error_sds=dict.fromkeys(["x1", "x2", "x3"], 0.4),
        exogenous={"X": {"sd": 1, "skewness": 2}},
    )
    studies = (sem.study(design, 200, 2, "ml", ml_options={"mixture": k}) for k in ("auto", 1))
    auto, plain = (study.estimates["estimate"] for study in studies)
    assert 1e-5 < (auto - plain).abs().max() < 0.05


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FACTOR, {"estimator": "cls"}, "cls cannot take the ml option mixture"),
        (FACTOR, {"estimator": "laplace"}, "laplace cannot take the ml option mixture"),
        (FACTOR + "X ~ w", {}, "for exogenous latents"),
        ("y ~ w", {"ml_options": {"mixture": "auto"}}, "for exogenous latents"),
        (FACTOR, {"ml_options": {"mixture": 2, "se": "satorra-bentler"}}, "Use se=robust"),
        *(
            (FACTOR, {"ml_options": {"mixture": k}}, "from 1 to 8")
            for k in (0, 9, 2.5, True, "2", None)
        ),
    ],
)
def test_refused_fits(data, text, options, message):
    with pytest.raises(sem.ModelError, match=message):
        sem.Model(text).fit(data, **{"estimator": "ml", "ml_options": {"mixture": 2}, **options})


def test_refused_results(data, fit, factor):
    with pytest.raises(sem.SemError, match="mixture=2 needs cases"):
        fitted(FACTOR, sem.Moments(data[["x1", "x2", "x3"]].cov(), 200))
    for call in (fit.linear_counterpart, factor.modification_indices):
        with pytest.raises(sem.ModelError, match="without the ml option mixture"):
            call()
    with pytest.raises(sem.ModelError, match="has no mixture"):
        sem.Model(FACTOR).fit(data).mixture()
