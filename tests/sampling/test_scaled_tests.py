"""Robust errors, scaled tests and robust indices, beside lavaan's MLR and MLM."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from pyomo_sem.estimators.distribution.robust import scaling, unrestricted
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
LAVAAN = json.loads(Path(__file__).with_name("reference.json").read_text())
CASES = LAVAAN["cases"]
ROBUST = {"estimator": "ml", "ml_options": {"se": "robust"}}
ONE = "f =~ x4 + x5 + x6 + x1"


@pytest.fixture(scope="module")
def fitted(pupils, pupils_with_gaps):
    fits = {}

    def fit(name, estimator="ml"):
        case = CASES[name]
        given = {
            key.replace("group.", "").replace(".", "_"): v
            for key, v in dict(case["options"]).items()
        }
        ml_options = {"se": "robust" if case["estimator"] == "MLR" else "satorra-bentler"}
        ml_options["fixed_x"] = given.pop("fixed_x", None)
        if (name, estimator) not in fits:
            data, model = pupils_with_gaps if case["gaps"] else pupils, sem.Model(case["model"])
            fits[name, estimator] = model.fit(
                data, estimator=estimator, ml_options=ml_options, **given
            )
        return fits[name, estimator]

    return fit


@pytest.mark.parametrize(
    ("name", "estimator"),
    [(name, "ml") for name in CASES]
    + [(name, "laplace") for name in ("weights, clusters", "mlm, predictors")],
)
def test_lavaans_figures(fitted, name, estimator):
    fit, case = fitted(name, estimator), CASES[name]
    estimates, errors, standardised = pd.DataFrame(case["estimate_se_std"]).to_numpy()
    table = fit.table(by_path=True).loc[list(case["estimate_se_std"])]
    np.testing.assert_allclose(table["estimate"], estimates, atol=1e-4)
    np.testing.assert_allclose(table["se"], errors, rtol=1e-3)
    np.testing.assert_allclose(table["std"], standardised, atol=1e-4)
    measures = dict(case["measures"])
    if not (case["gaps"] or {"group", "cluster"} & {*case["options"]}):
        del measures["srmr"]  # with a mean structure, lavaan's counts the means
    assert {key: fit.measures[key] for key in measures} == pytest.approx(measures, rel=1e-3)


@pytest.mark.parametrize("kind", ["robust", "mlm"])
def test_scaled_difference(fitted, kind):
    large, small = fitted(kind), fitted(f"{kind}, apart")
    test = large.lr_test(small)
    assert (test.chi2, test.df) == (pytest.approx(LAVAAN["differences"][kind], rel=1e-3), 2)
    assert test == small.lr_test(large) and not test.warnings


@pytest.mark.parametrize("se", ["robust", "satorra-bentler"])
def test_the_difference_from_a_saturated_model_is_the_scaled_test(pupils, se):
    large, small = (
        sem.Model(f"x4 ~ x1\nx5 ~ x4 + {path}").fit(
            pupils, estimator="ml", ml_options={"se": se}, cluster="class"
        )
        for path in ("x1", "0*x1")
    )
    assert large.lr_test(small).chi2 == pytest.approx(small.measures["chi2_scaled"], rel=1e-3)
    assert "chi2_scaled" not in large.measures


def test_nonlinear_models_with_each_case_thrice_in_its_cluster_keep_their_test():
    once = samples.curve(lambda x: 0.5 * x + 0.1 * x**2, 100, sd=0.4).reset_index()
    tests = []
    for data in (once, pd.concat([once] * 3)):
        large, small = (
            sem.Model(f"X =~ x1 + x2\ny ~ X{term}").fit(data, estimator="ml", cluster="index")
            for term in (" + X:X", "")
        )
        tests.append(large.lr_test(small))
    assert tests[1].scaling == pytest.approx(3 * tests[0].scaling, rel=1e-2)
    assert tests[1].chi2 == pytest.approx(tests[0].chi2, rel=1e-2) and tests[0].chi2 > 1


@pytest.mark.parametrize(("factor", "says"), [(1.3, "no scaled test"), (1.165, "much too large")])
def test_a_negative_or_tiny_factor_of_the_difference(fitted, factor, says):
    large, small = fitted("robust"), fitted("robust, apart")._results
    small = replace(small, measures={**small.measures, "loglik_scaling": factor})
    test = large.lr_test(sem.Fit(small, "", large._data_options))
    assert says in test.warnings[0]
    assert np.isnan([test.chi2, test.p_value]).all() == (test.scaling < 0) == (factor == 1.3)


def test_fits_must_be_drawn_and_scaled_alike(fitted):
    small = fitted("robust, apart")
    for name in ("weights", "clusters"):
        with pytest.raises(sem.ModelError, match="differ in their clusters or sampling weights"):
            fitted(name).lr_test(small)
    test = fitted("mlm").lr_test(small)
    assert test.scaling is None and "assumes normality" in test.warnings[0]


@pytest.mark.parametrize("name", ["clusters", "gaps, clusters"])
def test_chunks_change_nothing(fitted, name, pupils, pupils_with_gaps, monkeypatch):
    whole = fitted(name).measures
    monkeypatch.setattr(unrestricted, "_MOST_ENTRIES", 1000)
    data = (pupils_with_gaps if "gaps" in name else pupils).sample(frac=1, random_state=0)
    fit = sem.Model(CASES[name]["model"]).fit(data, estimator="ml", cluster="class")
    assert fit.measures == pytest.approx(whole, rel=1e-4)


def test_columns_that_no_case_has_together_leave_no_robust_index(pupils):
    data = pupils.assign(x1=pupils["x1"][::2], x6=pupils["x6"][1::2])
    fit = sem.Model(ONE).fit(data, **ROBUST)
    assert "chi2_scaled" in fit.measures and "cfi_robust" not in fit.measures
    assert any("no case has both" in warning for warning in fit.warnings)


def test_too_many_columns_with_gaps_leave_no_scaled_test(pupils_with_gaps, monkeypatch):
    monkeypatch.setattr(scaling, "_MOST_PARAMETERS", 10)
    fit = sem.Model(ONE).fit(pupils_with_gaps, **ROBUST)
    assert "chi2_scaled" not in fit.measures and "too much memory" in fit.warnings[-1]


@pytest.mark.parametrize(
    ("text", "says"), [(ONE, "needs complete data"), ("f =~ x4 + x5\nx1 ~ f:f", "linear models")]
)
def test_satorra_bentler_needs_a_linear_model_of_complete_data(pupils_with_gaps, text, says):
    with pytest.raises(sem.SemError, match=says):
        sem.Model(text).fit(pupils_with_gaps, estimator="ml", ml_options={"se": "satorra-bentler"})


def test_the_summary_shows_the_robust_measures_in_place_of_the_plain(fitted):
    rows = [
        line.split("  ")[1]
        for line in fitted("robust").summary().split("\nFit")[1].splitlines()[1:]
    ]
    assert {"chi2", "chi2, scaled", "p_value, scaled", "cfi, robust", "srmr"} <= set(rows)
    assert not {"p_value", "cfi", "rmsea"} & set(rows)
