"""Fits of a covariance matrix: against lavaan's sample.cov, and with every other feature."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
LAVAAN = json.loads(Path(__file__).with_name("lavaan.json").read_text())
COLUMNS = [*(f"x{k}" for k in range(1, 10)), "ageyr", "sex"]
CFA = "v =~ x1 + x2 + x3; t =~ x4 + x5 + x6; s =~ x7 + x8 + x9"
MIMIC = "v =~ x1 + x2 + x3; t =~ x4 + x5 + x6; v ~ a*ageyr + sex; t ~ b*v + ageyr; ab := a*b"
FACTOR = "f =~ x1 + a*x2 + b*x3 + x9\n"


def of(data, means=False):
    return sem.Moments(data[COLUMNS].cov(), len(data), data[COLUMNS].mean() if means else None)


def by_school(data, means=False):
    return {name: of(own, means) for name, own in data.groupby("school", sort=False)}


FITS = {
    "plain": (CFA, of, {}),
    "means": (CFA, lambda data: of(data, True), {}),
    "predictors": (MIMIC, of, {}),
    "random": (MIMIC, of, {"ml_options": {"fixed_x": False}}),
    "correlations": (CFA, lambda data: sem.Moments(data[COLUMNS].corr(), 301), {"std_lv": True}),
    "groups": (CFA, by_school, {"equal": "loadings"}),
    "invariance": (CFA, lambda data: by_school(data, True), {"equal": ["loadings", "intercepts"]}),
}


def fitted(text, moments, **options):
    return sem.Model(text).fit(moments, **{"estimator": "ml"} | options)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_and_its_saved_copy_agree_with_lavaan(holzinger_data, tmp_path, name):
    text, moments, options = FITS[name]
    fit = fitted(text, moments(holzinger_data), **options)
    fit.save(tmp_path / "saved.fit")
    loaded, theirs = sem.load(tmp_path / "saved.fit"), LAVAAN[name]
    assert {k: fit.measures[k] for k in theirs["measures"]} == approx(theirs["measures"], abs=1e-5)
    table = loaded.table(by_path=True)
    for path, figures in theirs["paths"].items():
        row = table.loc[path + ".g2" * (path + ".g2" in table.index)]
        assert row[["estimate", "se", "std"]].tolist() == approx(figures, abs=1e-4)
    assert ("intercept" in table["kind"].tolist()) == (name in ("means", "invariance"))
    assert any("holds correlations" in own for own in fit.warnings) == (name == "correlations")
    assert loaded.summary() == fit.summary() == pickle.loads(pickle.dumps(fit)).summary()
    assert "covariances of 301 cases" in fit.summary()


@pytest.mark.parametrize(
    "text",
    [
        "i =~ 1*x4 + 1*x5 + 1*x6; s =~ 0*x4 + 1*x5 + 2*x6; x4 + x5 + x6 ~ 0*1; i + s ~ 1; i ~ sex",
        FACTOR + "f ~ ageyr + sex\nvar(f) <= 0.5\nr := cov(f, ageyr)",
        FACTOR + "x4 ~ f + x5\na >= b",
        "f =~ x1 + x2",
    ],
)
def test_moments_with_means_give_what_the_cases_give(holzinger_data, text):
    ours, theirs = fitted(text, of(holzinger_data, True)), fitted(text, holzinger_data)
    assert (ours.status, ours.identified) == (theirs.status, theirs.identified)
    assert ours.measures["loglik"] == approx(theirs.measures["loglik"], abs=1e-5)
    if theirs.identified:
        assert ours.warnings == theirs.warnings
        pd.testing.assert_frame_equal(ours.table(), theirs.table(), atol=2e-3, rtol=0)
        pd.testing.assert_frame_equal(ours.error_cov, theirs.error_cov, atol=1e-3, rtol=0)
        new = holzinger_data[:5]
        pd.testing.assert_frame_equal(ours.predict(new), theirs.predict(new), atol=1e-3, rtol=0)


def test_tests_profiles_and_starts_need_no_cases(holzinger_data):
    moments = of(holzinger_data)
    ours = [fitted(FACTOR + more, moments, starts=2) for more in ("", "a == b")]
    theirs = [fitted(FACTOR + more, holzinger_data) for more in ("", "a == b")]
    assert ours[0].lr_test(ours[1]).chi2 == approx(theirs[0].lr_test(theirs[1]).chi2, abs=1e-5)
    assert ours[0].profile("a").high == approx(theirs[0].profile("a").high, abs=1e-3)
    others = theirs[1], fitted(FACTOR + "a == b", sem.Moments(moments.covariance, 300))
    for other in (*others, fitted(FACTOR + "a == b", of(holzinger_data, True))):
        with pytest.raises(sem.ModelError, match="same Moments"):
            ours[0].lr_test(other)


def test_diagnoses_need_no_cases(holzinger_data):
    ours, theirs = fitted(MIMIC, of(holzinger_data)), fitted(MIMIC, holzinger_data)
    for name in ("modification_indices", "residual_correlations", "reliability"):
        first, second = (getattr(fit, name)().head(5) for fit in (ours, theirs))
        pd.testing.assert_frame_equal(first, second, atol=1e-3)


def test_equations_lose_their_intercepts_and_a_large_n_costs_nothing(holzinger_data):
    moments = sem.Moments(holzinger_data[COLUMNS].cov(), 10**9)
    fit = fitted("latent: f\nx1 = f\nx2 = a*f + t2\nx3 = b*f + t3", moments)
    covariance = moments.covariance
    assert list(fit.params.index) == ["a", "b", "x1~~x1", "x2~~x2", "x3~~x3", "f~~f"]
    assert fit.converged
    assert fit.params["a"] == approx(covariance.x2.x3 / covariance.x1.x3)
    assert "~1" not in sem.Model(FACTOR).equations(moments)


@pytest.mark.parametrize(
    ("more", "options", "named"),
    [
        ("", {"estimator": "cls"}, "estimator cls needs cases"),
        ("", {"estimator": "laplace"}, "estimator laplace needs cases"),
        ("", {"ml_options": {"se": "robust"}}, "se=robust needs cases"),
        ("", {"cluster": "sex"}, "cluster=.* needs cases"),
        ("", {"sampling_weights": "sex"}, "sampling_weights=.* needs cases"),
        ("", {"ordered": ["x1"]}, "ordered=.* needs cases"),
        ("", {"na_values": -99}, "na_values=.* needs cases"),
        ("", {"group": "sex"}, "One matrix has no groups"),
        ("ordered: x1", {}, "'x1' needs cases"),
        ("count: x1", {}, "'x1' needs cases"),
        ("x4 ~ f:f", {}, "nonlinear equation 'x4' needs cases"),
        ("x4 ~ x5:x6", {}, "nonlinear equation 'x4' needs cases"),
        ("log(x4) = t + c*f", {}, "nonlinear equation .* needs cases"),
        ("x4 ~ x5\nk := var(x5^2)", {}, "statistic var.* needs cases"),
        ("x1 + x2 ~ 0*1\nf ~ 1", {}, "intercept of 'x2'.*means="),
        ("x1 ~ m*1\nx2 ~ m*1", {}, "intercept of 'x1'.*means="),
        ("x1 ~ m*1\nm > 0", {}, "intercept of 'x1'.*means="),
        ("x4 = c*x5", {}, "intercept of 'x4'.*means="),
        ("m := mean(x1)", {}, r"mean\(x1\).*means="),
    ],
)
def test_a_model_or_option_that_needs_more_is_refused_by_name(holzinger_data, more, options, named):
    with pytest.raises(sem.ModelError, match=named):
        fitted(FACTOR + more, of(holzinger_data), **options)


def test_results_that_need_cases_are_refused_or_left_out(holzinger_data, tmp_path):
    moments, model = of(holzinger_data), sem.Model(FACTOR + "x4 ~ f")
    fit = model.fit(moments, estimator="ml")
    for name in ("scores", "score_sds", "residuals", "bootstrap", "permutation_test"):
        with pytest.raises(sem.ModelError, match=name.split("_")[0] + ".* needs cases"):
            getattr(fit, name)()
    for name in (
        "relation",
        "simple_slopes",
        "residuals",
        "qq",
        "error_correlations",
        "worst_cases",
    ):
        with pytest.raises(sem.ModelError, match=f"plots.{name} needs cases"):
            getattr(sem.plots, name)(fit)
    for action in (model.build, model.compare, fitted(FACTOR, holzinger_data).predict):
        with pytest.raises(sem.ModelError, match="needs cases"):
            action(moments)
    with pytest.raises(sem.ModelError, match="predict needs the variables' means"):
        fit.predict(holzinger_data)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Standardised path diagram" in page
    assert not any(words in page for words in ("Q-Q", "fit worst", "rms error", "rms of"))
    assert repr(fit).endswith("301 cases, optimal>")


def test_groups_must_be_alike(holzinger_data):
    plain, with_means = of(holzinger_data), of(holzinger_data, True)
    refused = {
        "Only some groups have means": {"a": plain, "b": with_means},
        "others are not": {"a": plain, "b": holzinger_data},
        "two or more": {"a": plain},
        "'b' lacks x9": {"a": plain, "b": sem.Moments(plain.covariance.iloc[:8, :8], 99)},
    }
    for named, groups in refused.items():
        with pytest.raises(sem.DataError, match=named):
            fitted(FACTOR, groups)
    with pytest.raises(sem.ModelError, match="intercept of 'x1'"):
        fitted(FACTOR, by_school(holzinger_data), equal="intercepts")
    fit = fitted(FACTOR, by_school(holzinger_data, True), group="school")
    theirs = fitted(FACTOR, holzinger_data, group="school").scores
    np.testing.assert_allclose(fit.predict(holzinger_data), theirs, atol=1e-3)


def test_a_matrix_that_is_not_positive_definite_names_its_variables():
    rows = [[1], [0.9, 1], [0.9, -0.9, 1], [0, 0, 0, 1]]
    moments = sem.Moments(rows, 100, names=["a", "b", "c", "d"])
    with pytest.raises(sem.DataError, match=r"not positive definite, above all in [abc, ]{7}\."):
        fitted("d ~ a + b + c", moments)
    assert fitted("b ~ a", moments).converged


def test_the_command_line_fits_a_matrix(command, holzinger_data):
    holzinger_data[COLUMNS].cov().to_csv("matrix.csv")
    Path("cfa.sem").write_text(CFA)
    line = "fit cfa.sem matrix.csv --estimator ml"
    status, output, _ = command(f"{line} --moments 301 --json --table table.csv")
    assert (status, json.loads(output)["measures"]["chi2"]) == (0, approx(85.3055, abs=1e-4))
    refused = {
        "": "--moments N",
        "--moments 301 --scores s.csv": "--scores needs cases",
        "--moments 301 --bootstrap 9": "--bootstrap needs cases",
        "--moments 301 --table matrix.csv": "matrix.csv",
    }
    for flags, named in refused.items():
        status, _, errors = command(f"{line} {flags}")
        assert status != 0
        assert named in " ".join(errors.split())
