"""Declarations, categories, thresholds, groups, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

ITEMS = "f =~ u1 + u2 + u3; ordered: u1, u2, u3\n"
WORDS = ["never", "rarely", "often", "always"]
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


def test_the_new_words_take_nothing_from_old_models(survey):
    text = "count: y1 = ordered*x + below; censored: y2 = 3; ordered: y3 = count*x"
    assert list(sem.Model(text).fit(survey, "W1").params.index) == ["ordered", "below", "count"]


def test_the_printed_equations_are_the_same_model(ml, survey):
    text = "f =~ u1 + b1 + k + c; u1 | -1*t1 + a*t2; ordered: b1; count: k; censored: c above 2"
    printed = sem.Model(text).equations(survey)
    assert "u1 | -1*t1 + a*t2 + t3" in printed and "censored: c above 2" in printed
    pd.testing.assert_series_equal(ml(printed, survey).params, ml(text, survey).params, atol=1e-4)


def test_thresholds_take_labels_values_bounds_and_constraints(ml, survey):
    text = ITEMS + "u1 | a*t1 + 0*t2; u2 | a*t1 + lower(1.5)*t3; `u3|t3` - `u3|t2` == 0.5; d := 2*a"
    fit = ml(text, survey)
    p = fit.params
    assert fit.converged and fit.measures["npar"] == 9 + 3 - 3 and p["d"] == 2 * p["a"]
    assert (p["u2|t3"], p["u3|t3"] - p["u3|t2"]) == pytest.approx((1.5, 0.5), abs=1e-6)
    assert fit.table(by_path=True).loc["u1|t2", ["estimate", "kind"]].tolist() == [0, "threshold"]


def test_categories_follow_a_categorical_or_else_their_values(ml, survey):
    plain = ml(ITEMS, survey)
    words = pd.Categorical.from_codes(survey.u2, ["unused", *WORDS], ordered=True)
    data = survey.assign(u1=survey.u1**2 * 10, u2=words)
    data["u3"] = pd.Categorical(5 - survey.u3, [4, 3, 2, 1], ordered=True)
    fit = ml(ITEMS, data)
    pd.testing.assert_series_equal(fit.params, plain.params, atol=1e-3)
    assert "never < rarely < often < always" in " ".join(fit.summary().split())
    as_text = data[:4].assign(u2=data.u2[:4].astype(str))
    pd.testing.assert_frame_equal(fit.predict(as_text), fit.scores[:4], atol=1e-4)
    with pytest.raises(sem.DataError, match="not a level of the fit"):
        fit.predict(as_text.assign(u2="seldom"))
    with pytest.raises(sem.DataError, match="Its categories are 10, 40, 90, 160"):
        fit.predict(as_text.assign(u1=20))


def test_a_file_s_value_labels_are_shown(ml, survey, tmp_path):
    labels = {"u1": dict(enumerate(WORDS, start=1))}
    survey[["u1", "x"]].to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    fit = ml("u1 ~ x", tmp_path / "a.dta", ordered="u1")
    assert "never < rarely < often < always" in fit.summary()


def test_only_the_cases_that_are_used_give_categories(ml, survey):
    data = survey.assign(x=survey.x.mask(survey.u1 == 4))
    fit = ml("u1 ~ x", data, ordered="u1", missing="listwise")
    assert list(fit.params.index) == ["u1~x", "u1|t1", "u1|t2"]


@pytest.mark.parametrize(
    ("items", "equal", "added"),
    [
        ("u1 + u2 + u3", ["loadings", "thresholds"], "f~~f f~1 u1~~u1 u2~~u2 u3~~u3"),
        ("u1 + u2 + u3", ["loadings", "thresholds", "residuals"], "f~~f f~1"),
        ("b1 + b2 + b3", ["loadings", "thresholds"], "f~~f f~1 b2~~b2 b3~~b3"),
        ("b1 + b2 + u1", ["thresholds"], "f~~f f~1 f=~b2 f=~u1 u1~~u1"),
        ("b1 + b2 + b3", ["loadings", "intercepts"], "f~~f b1|t1 b2|t1 b3|t1"),
    ],
)
def test_later_groups_get_what_the_items_identify(items, equal, added, ml, large_survey):
    fit = ml(f"f =~ {items}", large_survey, ordered=True, group="g", equal=equal)
    assert {name[:-3] for name in fit.params.index if name.endswith(".g2")} == set(added.split())
    assert fit.converged and fit.identified
    assert any("add 'thresholds'" in w for w in fit.warnings) == ("intercepts" in equal)


def test_with_three_categories_equal_thresholds_only_change_the_scale(ml, survey):
    data = survey.assign(**{u: survey[u].clip(upper=3) for u in ("u1", "u2", "u3")})
    apart = ml(ITEMS, data, group="g")
    text = ITEMS + "u2 + u3 ~ c(0, NA)*1"
    equal = ml(text, data, group="g", equal="thresholds")
    assert equal.measures["npar"] == apart.measures["npar"]
    assert equal.measures["loglik"] == pytest.approx(apart.measures["loglik"], abs=1e-3)


def test_an_empty_category_is_an_error_only_where_its_threshold_is_free(ml, survey):
    data = survey.assign(u2=survey.u2.mask((survey.g == "b") & (survey.u2 == 2), 3))
    with pytest.raises(sem.DataError, match="in the group 'b' has the category '2' of 'u2'"):
        ml(ITEMS, data, group="g")
    assert ml(ITEMS, data, group="g", equal=["loadings", "thresholds"]).converged


def test_items_that_repeat_each_other_are_called_separated(ml, survey):
    fit = ml(ITEMS, survey.assign(u2=survey.u1)[:100])
    assert not fit.converged and "perfect separation" in fit.warnings[0]


def test_a_bound_cures_separation(ml, survey):
    fit = ml("b1 ~ b*x; b <= 3; ordered: b1", survey.assign(b1=(survey.x > 0) * 1))
    assert fit.converged and fit.params["b"] == pytest.approx(3)


def test_an_intercept_beside_free_thresholds_is_not_identified(ml, survey):
    fit = ml(ITEMS + "u1 ~ 1", survey)
    assert fit.identified is False and "u1~1" in fit.warnings[0]


@pytest.mark.parametrize("estimator", ["cls", "ml"])
def test_undeclared_binary_indicators_get_a_warning(estimator, survey):
    fit = sem.Model("f =~ y1 + y2 + b1").fit(survey, estimator=estimator)
    assert sum("'ordered: b1'" in warning for warning in fit.warnings) == 1


def changed(name, value):
    return lambda d: d.assign(**{name: value(d)})


REFUSED = [
    ("k ~ x; count: k", changed("k", lambda d: d.k - 1), "value -1.*whole number"),
    ("k ~ x; count: k", changed("k", lambda d: d.k / 2), "whole number"),
    ("u1 ~ x; ordered: u1", changed("u1", lambda d: d.index % 40), "40 different values"),
    ("c ~ x; censored: c below 0", None, "censored below 0"),
    ("b1 ~ x; censored: b1 below 0 above 1", None, "Every value"),
    ("b1 ~ x; ordered: b1", changed("b1", lambda d: d.x > 0), "perfect separation.*b1~x"),
    ("u1 ~ x + b1; ordered: u1", changed("b1", lambda d: (d.u1 == 4) & (d.x > 1)), "so u1~b1 w"),
    ("k ~ x + b1; count: k", changed("b1", lambda d: (d.k == 0) & (d.x > 0)), "so k~b1 would"),
    ("u1 ~ x; ordered: u1", changed("u1", lambda d: np.take(WORDS, d.u1 - 1)), "has text"),
    ("b1 ~ x; y1 ~ b1; ordered: b1", changed("b1", lambda d: d.b1[1:]), "listwise"),
    ("b1 ~ x + y1; y1 ~ b1; ordered: b1", None, "feedback loop"),
    ("log(u1) = a*x; ordered: u1", None, "stand alone"),
    ("u1 ~ x; ordered: u9", None, "no column of the model"),
    ("f =~ u1 + u2 + u3; ordered: f", None, "is a latent"),
    ("u1 ~ x; ordered: u1; count: u1", None, "two different ways"),
    ("u1 ~ x; u1 | t4", None, "last threshold is t3"),
    ("u1 ~ x; u1 | 1*t1 + 0*t2", None, "must rise"),
    ("u1 ~ x; u1 | a", None, "thresholds of an ordinal"),
    ("u1 ~ x; u1 ~~ 0*u1; ordered: u1", None, "above 0"),
    ("u1 ~ x; u1 ~~ u2; ordered: u1, u2", None, "u2 ~ 0\\*1"),
    ("k ~ x; k ~~ k; count: k", None, "negative binomial"),
    ("k + y1 ~ x; k ~~ y1; count: k", None, "no normal error"),
    ("k ~ x; m := mean(k); count: k", None, "cannot use 'k'"),
    ("c ~ x; censored: c", None, "Give each column its limit"),
    ("c ~ x; censored: c below 2 above 1", None, "must be less"),
]


@pytest.mark.parametrize(("text", "change", "message"), REFUSED)
def test_what_is_refused(text, change, message, ml, survey):
    with pytest.raises(sem.SemError, match=message):
        ml(text, survey if change is None else change(survey))


def test_a_link_needs_a_declaration_and_a_known_name(ml, survey):
    with pytest.raises(sem.ModelError, match="'ordered:' line"):
        ml("b1 ~ x", survey, ml_options={"link": "logit"})
    with pytest.raises(sem.ModelError, match="'probit' or 'logit'"):
        ml("b1 ~ x", survey, ordered="b1", ml_options={"link": "cloglog"})


@pytest.mark.parametrize("estimator", ["cls", "laplace"])
@pytest.mark.parametrize("method", ["fit", "build", "compare"])
def test_the_other_estimators_name_ml(estimator, method, survey):
    with pytest.raises(sem.ModelError, match="estimator='ml'"):
        getattr(sem.Model(ITEMS), method)(survey, estimator=estimator)
