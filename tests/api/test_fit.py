import pickle

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from tests import samples


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"weights": "W2"}, "no weights 'W2'"),
        ({"weights": {"xx1": 1}}, "Did you mean 'x1'"),
        ({"weights": {"x1": -1}}, "positive"),
        ({"weights": {"x1": float("nan")}}, "positive"),
        ({"weights": 3}, "no weights"),
        ({"weight_options": {"box": 2}}, "no option 'box'"),
        ({"weights": "Wa", "weight_options": {"box": 0.5}}, "above 1"),
        ({"estimator": "gls"}, "no estimator"),
        ({"weight_options": ["box"]}, "dict"),
        ({"starts": 0}, "starts"),
        ({"seed": -1}, "seed"),
        ({"missing": "drop"}, "listwise"),
    ],
)
def test_bad_options_name_the_cause(keywords, words):
    with pytest.raises(sem.SemError, match=words):
        sem.Model(samples.LINE).fit(samples.line(20), **keywords)


def test_an_unconverged_fit_says_so_everywhere(democracy_text, democracy_data):
    with pytest.warns(sem.SemWarning, match="did not converge.*max_iter"):
        fit = sem.Model(democracy_text).fit(democracy_data, solver_options={"max_iter": 1})
    assert not fit.converged
    assert fit.status == "iteration limit reached, in the W_n step"
    assert fit.params.notna().all()
    assert "NOT CONVERGED" in fit.summary()


def test_the_summary_shows_how_names_were_read_and_fits_80_columns():
    long = "a_rather_long_name_" * 5
    data = samples.line(50).rename(columns={"y2": long}) * 1e7
    text = f"f =~ x1 + x2 + y1 + {long}\nmean(f^3) + 1e-3*mean(f^4) + mean({long}) >= -1e30"
    summary = sem.Model(text).fit(data).summary()
    assert max(map(len, summary.splitlines())) <= 80
    assert "Columns     x1, x2, y1," in summary
    assert "Latents     f" in summary
    assert "bias" in summary


def test_the_callers_frame_is_left_alone_and_a_fit_can_be_pickled():
    data = samples.line(30)
    fit = sem.Model(samples.LINE).fit(data)
    assert data.equals(samples.line(30))
    assert pickle.loads(pickle.dumps(fit)).table().equals(fit.table())


def test_changing_a_result_does_not_change_the_fit():
    data = samples.line(30)
    fit, untouched = sem.Model(samples.LINE).fit(data), sem.Model(samples.LINE).fit(data)
    fit.scores["X"] *= 10
    fit.scores["note"] = "mine"
    fit.params["a"] = 99
    assert fit.summary() == untouched.summary()


def test_options_may_be_arrays_and_a_level_must_be_a_share():
    data = samples.line(30)
    data.loc[0, "x1"] = -98
    fit = sem.Model(samples.LINE).fit(data, na_values=np.array([-99, -98]))
    assert np.isnan(fit.residuals.loc[0, "x1"])
    for level in ("a", 95):
        with pytest.raises(sem.ModelError, match="level"):
            fit.table(level)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("f =~ a + WB-1r", "backticks: `WB-"),
        ("my model.sem", "from_file"),
        ("f ~= x1 + x2", "'=~', not"),
        ("f =~ Q 1 + Q 2", "`Q 1`"),
    ],
)
def test_common_slips_get_their_own_advice(text, words):
    with pytest.raises(sem.ModelError, match=words):
        sem.Model(text)


def test_notes_appear_only_where_they_hold():
    data = samples.line(50)
    assert "bias" not in sem.Model("y1 ~ x1").fit(data).summary()
    summary = sem.Model("f =~ x1 + x2 + y1 + y2\nx1 ~~ x2").fit(data).summary()
    assert "covariance of this fit's residuals" in summary
    assert repr(summary) == summary


def test_an_equation_that_loses_its_error_is_named():
    rng = np.random.default_rng(0)
    level, slope = rng.normal(size=(2, 200))
    data = samples.noisy(rng, **{f"t{k}": (level + k * slope, 0.7) for k in range(4)})
    text = "i =~ 1*t0 + 1*t1 + 1*t2 + 1*t3\ns =~ 0*t0 + 1*t1 + 2*t2 + 3*t3\nintercepts: latents"
    with pytest.warns(sem.SemWarning, match="t0 have all but lost their errors"):
        sem.Model(text).fit(data)


@pytest.mark.parametrize(
    ("keyword", "words"),
    [
        ("sheet", r"read_data\(path, sheet="),
        ("group_equal", "equal="),
        ("estimater", "'estimator'"),
    ],
)
def test_a_keyword_that_belongs_elsewhere_is_explained(keyword, words):
    with pytest.raises(sem.ModelError, match=words):
        sem.Model(samples.LINE).fit(samples.line(20), **{keyword: 1})


def test_a_warning_points_at_the_users_line():
    with pytest.warns(sem.SemWarning) as caught:
        sem.Model(samples.LINE).fit(samples.line(20), solver_options={"max_iter": 0}).table()
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y1 ~ b1*x1 + b2*x2\nb1 = b2", "^Line 2: 'b1' is a parameter, so write '=='"),
        ("y1 = b1*x1 + b2*x2\nb1 = b2", "^Line 2: 'b1' is a parameter, so write '=='"),
        ("y1 ~ x1 + x2 + x1*x2", "product as 'x1:x2'"),
    ],
)
def test_habits_from_r_get_the_right_advice_first(text, words):
    with pytest.raises(sem.ModelError, match=words):
        sem.Model(text).fit(samples.line(20))


def test_a_parameter_in_two_terms_is_not_taken_for_a_misspelt_column():
    data = samples.curve(np.tanh, 60).assign(ylo=0)
    fit = sem.Model("y = lo + (hi - lo)*logistic(k*x1)").fit(data)
    assert (fit.converged, fit.warnings) == (True, [])


def test_value_labels_read_as_categories_point_to_read_data():
    data = samples.line(20)
    data["y1"] = pd.cut(data["y1"], 2, labels=["Never", "Always"])
    with pytest.raises(sem.DataError, match=r"value labels.*read_data"):
        sem.Model(samples.LINE).fit(data)


@pytest.mark.filterwarnings("ignore:The model is not identified")
def test_a_misspelling_of_a_column_in_use_is_traced_to_that_column():
    data = samples.line(30).rename(columns={"x1": "hours", "x2": "gpa"})
    with pytest.warns(sem.SemWarning, match="'hour' was read as a parameter.* mean 'hours'"):
        sem.Model("y1 = a + b*hours + c*hour^2").fit(data)


def test_a_column_of_categories_is_not_advised_to_be_missing():
    data = samples.line(20).assign(gender=["M", "F"] * 10)
    with pytest.raises(sem.DataError, match="Code its categories") as caught:
        sem.Model("gender ~ y1").fit(data)
    assert "na_values" not in str(caught.value)
