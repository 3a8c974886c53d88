"""Text predictors: what becomes dummies, what does not, and where their levels serve."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_sem as sem
from pyomo_sem.data.options import DataOptions
from pyomo_sem.fitting import prepare
from pyomo_sem.language import parse
from pyomo_sem.resampling import permutation

FACTOR = "f =~ x4 + x5 + x6\nf ~ age\n"
ODD = ["<b>&$\\frac$", "=1+1", "a`; x1 ~~ 0*x1 #\nb", "z.g2"]


def prepared(text, data, **options):
    return prepare(parse(text), data, DataOptions(**options))


def cycled(data, cells):
    return data.assign(k=pd.Series(np.resize(np.array(cells, dtype=object), len(data))))


def test_least_squares_gives_the_differences_of_the_cell_means(pupils):
    text = "x1 ~ age + school + age:school\ngap := `x1~age[old]` - `x1~age[young]`"
    fit = sem.Model(text).fit(pupils)
    means = pupils.groupby(["school", "age"])["x1"].mean()
    first, second = means["Grant-White"], means["Pasteur"]
    assert fit.params["x1~1"] == approx(first["mid"])
    assert fit.params["gap"] == approx(first["old"] - first["young"])
    difference = (second["old"] - second["mid"]) - (first["old"] - first["mid"])
    assert fit.params["x1~age[old]:school[Pasteur]"] == approx(difference)
    assert "age (reference level: mid)" in fit.summary()


def test_a_product_with_a_latent_is_that_of_a_dummy_of_ones_own(pupils):
    text = "f =~ x4 + x5 + x6\nx1 ~ f + {0} + b*f:{0}"
    own = pupils.assign(**{"school[Pasteur]": pupils["school"] == "Pasteur"})
    made, data = prepared(text.format("school"), pupils)
    given, own_data = prepared(text.format("`school[Pasteur]`"), own)
    assert made.groups == given.groups
    assert (data.columns["school[Pasteur]"] == own_data.columns["school[Pasteur]"]).all()


@pytest.mark.parametrize(
    ("cells", "dtype", "dummies"),
    [
        (["b", "C", " a "], object, ["k[b]", "k[C]"]),
        (["b", "a", "NA", "", None, "refused"], "string", ["k[b]"]),
        (["None", "Some", -99], object, ["k[Some]"]),
        (["a", "b"], pd.CategoricalDtype(["unused", "b", "a"]), ["k[a]"]),
        ([pd.Interval(0, 1), pd.Interval(1, 2)], "category", ["k[(1, 2]]"]),
        (["1", "2", "3.5", "None", "refused"], object, ["k"]),
        ([1, 2, 3], "category", ["k"]),
        (["1", "2"], "category", ["k"]),
        ([True, False, None], object, ["k"]),
        (["TRUE", "false"], object, ["k"]),
    ],
)
def test_words_become_dummies_and_numbers_stay(pupils, cells, dtype, dummies):
    data = cycled(pupils, cells).astype({"k": dtype})
    spec, _ = prepared("x1 ~ k", data, na_values=("refused", -99))
    assert list(spec.columns) == ["x1", *dummies]


@pytest.mark.parametrize(
    ("text", "cells", "words"),
    [
        ("x1 ~ k", [1, 2, 3, "dunno"], "text where a number is needed: 'dunno'.*na_values"),
        ("x1 ~ k", ["10%", "20%"], "text where a number is needed"),
        ("x1 ~ k", ["a", "b", "#DIV/0!"], "text where a number is needed"),
        ("x1 ~ k", [pd.Timestamp(2020, 1, 1), pd.Timestamp(2021, 1, 1)], "a date"),
        ("x1 ~ k", [f"p{k}" for k in range(301)], "301 different values.*like an id"),
        ("x1 ~ k", ["a", None], "only level is 'a'"),
        ("x1 ~ k", ["a b", "a  b"], "the same name"),
        ("k ~ x1", ["a", "b"], "not as an outcome"),
        ("x1 ~ k; k ~ x2", ["a", "b"], "not as an outcome"),
        ("f =~ x1 + x2 + k", ["Agree", "Disagree"], "recode=.*or an indicator"),
        ("x1 ~ k; x2 = b*k", ["a", "b"], "not in an equation"),
        ("x1 ~ k + x2; x2 ~~ k", ["a", "b"], "nowhere else"),
        ("x1 ~ b*k", ["a", "b", "c"], r"2 dummies, and the label 'b'.*`x1~k\[b\]`"),
        ("x1 ~ k:k", ["a", "b"], "no square"),
    ],
)
def test_what_cannot_become_dummies(pupils, text, cells, words):
    with pytest.raises(sem.SemError, match=words):
        prepared(text, cycled(pupils, cells))


def test_the_advice_on_a_dummy_can_be_followed(pupils):
    text = "f =~ x4 + x5 + x6\nx1 ~ f + school\n"
    with pytest.warns(sem.SemWarning, match=r"Add 'f ~~ `school\[Pasteur\]`'"):
        sem.Model(text).fit(pupils, estimator="ml")
    fit = sem.Model(text + "f ~~ `school[Pasteur]`").fit(pupils, estimator="ml")
    assert fit.params["f~~school[Pasteur]"] < 0 and not fit.warnings


def test_every_level_needs_cases_in_every_group(pupils):
    data = pupils[(pupils["school"] == "Pasteur") | (pupils["age"] != "mid")]
    with pytest.raises(sem.DataError, match=r"'mid' of column 'age' .* group 'Grant-White'"):
        prepared("x1 ~ age", data, group="school")
    data = pupils.assign(x1=pupils["x1"].mask(pupils["age"] == "old"))
    with pytest.raises(sem.DataError, match=r"'old' of column 'age' .* the cases that are used"):
        prepared("x1 ~ age", data, missing="listwise")


def test_a_dummy_does_not_replace_a_column(pupils):
    with pytest.raises(sem.DataError, match="like another column"):
        prepared("x1 ~ age", pupils.assign(**{"age[old]": 1}))


@pytest.mark.parametrize(
    ("text", "cells", "words"),
    [
        ("x1 ~ k", ["Agree", "Neutral", "Strongly disagree"], "recode="),
        ("x1 ~ k", ["5 mg", "10 mg"], "recode="),
        ("x1 ~ k", ["male", "Male", "female"], "two levels"),
        ("x1 ~ k", ["a", "b"] * 150 + ["c"], "a single case ('c')"),
        ("x1 ~ k + x2:k", ["a", "b"], "gives x2 no effect where k is 'a'"),
    ],
)
def test_doubts(pupils, text, cells, words):
    spec, dataset = prepared(text, cycled(pupils, cells))
    assert [words in warning for warning in (*spec.warnings, *dataset.warnings)] == [True]


@pytest.mark.filterwarnings("ignore:f is regressed on columns alone")
@pytest.mark.parametrize("estimator", ["cls", "laplace", "ml"])
def test_the_saved_levels_serve_new_cases_and_the_bootstrap(pupils, tmp_path, estimator):
    order = pd.CategoricalDtype(["young", "mid", "old"])
    data = pupils[:90].astype({"age": order}).rename(columns={"age": "AGE"})
    fit = sem.Model(FACTOR).fit(data, estimator=estimator, ignore_case=True)
    fit.save(tmp_path / "saved.fit")
    again = sem.load(tmp_path / "saved.fit")
    assert again.summary() == fit.summary() and "reference level: young" in fit.summary()
    old = pupils[:90].query("age == 'old'")[:2]
    assert again.predict(old)["f"].tolist() == approx(fit.scores["f"][old.index].tolist(), abs=1e-4)
    with pytest.raises(sem.DataError, match=r"'olde' in row 1 .* not a level of the fit"):
        again.predict(old.assign(age="olde"))
    with pytest.raises(sem.DataError, match="lack 'AGE'"):
        again.predict(old.drop(columns="age"))
    assert again.bootstrap(2).estimates["f~AGE[old]"].nunique() == 2


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
@pytest.mark.parametrize("estimator", ["cls", "ml"])
@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_replicate_without_a_level_fails(pupils, estimator, rare):
    data = cycled(pupils[:31], ["m", "n"] * 15 + [rare])
    found = sem.Model("x1 ~ k").fit(data, estimator=estimator).bootstrap(6, seed=1)
    drawn = [30 in np.random.default_rng([1, k]).choice(31, 31) for k in range(6)]
    assert found.failures and list(found.estimates.index) == list(np.flatnonzero(drawn))


def test_a_permutation_leaves_each_case_one_level(pupils, monkeypatch):
    shuffled = []
    fit = sem.Model("x1 ~ age").fit(pupils)
    monkeypatch.setattr(
        permutation, "least_objective", lambda _, d, __: (shuffled.append(d) or 1, 1)
    )
    fit.permutation_test(2)
    real, null = (data.columns for data in shuffled[:2])
    assert (null["age[old]"] + null["age[young]"]).max() == 1
    assert (null["age[old]"] != real["age[old]"]).any()


def test_a_level_is_never_syntax_or_markup(pupils, command):
    cycled(pupils, ODD).to_csv("data.csv", index=False)
    Path("m.sem").write_text("x1 ~ k")
    status, printed, _ = command("equations m.sem data.csv")
    assert status == 0 and len(parse(printed).equations) == 1 and not parse(printed).coefficients
    status, printed, _ = command("fit m.sem data.csv --report r.html --table t.csv")
    assert status == 0 and f"reference level: {ODD[0]}" in printed
    page = Path("r.html").read_text(encoding="utf-8")
    assert "reference level: &lt;b&gt;&amp;" in page and "<b>&" not in page
    assert "x1~k[=1+1]" in pd.read_csv("t.csv", index_col=0).index


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_a_design_draws_levels_with_a_fits_estimates(pupils):
    fit = sem.Model("x1 ~ age").fit(pupils)
    shares = {"mid": 0.5, "old": 0.4, "young": 0.1}
    given = {"params": fit.params, "error_sds": {"x1": 0.001}}
    design = sem.Design("x1 ~ age", exogenous={"age": {"levels": shares}}, **given)
    drawn = sem.simulate(design, 4000)
    assert dict(drawn["age"].value_counts(normalize=True)) == approx(shares, abs=0.03)
    means = drawn.groupby("age", observed=True)["x1"].mean()
    assert dict(means) == approx(dict(pupils.groupby("age")["x1"].mean()), abs=1e-3)
    study = sem.study(design, sizes=8, samples=6)
    lacking = sum(sem.simulate(design, 8, sample=k)["age"].nunique() < 3 for k in range(6))
    assert 0 < lacking < 6 and f"{lacking} failed" in repr(study)
    with pytest.raises(sem.ModelError, match="sum to 1"):
        sem.Design("x1 ~ age", exogenous={"age": {"levels": {"a": 0.5, "b": 0.4}}}, **given)
