"""Codes for "no answer" that nobody declared get a warning; answers do not."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pyomo_sem as sem
from pyomo_sem.data.selecting import select


def warnings_of(frame, **options):
    return select(frame, list(frame.columns), **options).warnings


@pytest.fixture
def labelled(tmp_path):
    def labelled(frame, labels, extension="sav"):
        write = pyreadstat.write_sav if extension == "sav" else pyreadstat.write_dta
        write(frame, tmp_path / f"d.{extension}", variable_value_labels={"q1": labels})
        return sem.read_data(tmp_path / f"d.{extension}")

    return labelled


@pytest.mark.parametrize("extension", ["sav", "dta"])
@pytest.mark.parametrize(
    "label",
    ["Don’t know", "REFUSED", "Prefer not to say", "weiß nicht", "Não sabe", "Не знаю", "不知道"],
)
def test_a_label_that_means_no_answer(ratings, labelled, label, extension):
    answers = ratings()
    answers.loc[3, "q1"] = 6
    frame = labelled(answers, {1: "never", 5: "always", 6: label, 7: "Missing"}, extension)
    (warning,) = warnings_of(frame)
    assert f"6 ('{label}') in 1 cell(s) of 'q1'" in warning
    assert "na_values=[6] (--na-values)" in warning
    assert warnings_of(frame[2:5], for_fitting=False) == (warning,)
    assert warnings_of(frame, na_values=[6]) == ()


def test_a_label_in_any_language_apart_from_the_labelled_scale(ratings, labelled):
    answers = ratings(20)
    answers.loc[3, "q1"] = 8
    (warning,) = warnings_of(labelled(answers, {1: "soha", 5: "mindig", 8: "nem tudja"}))
    assert "na_values=[8]" in warning


def test_labels_of_answers(ratings, labelled):
    labels = {1: "trifft nicht zu", 2: "not at all", 3: "neither", 4: "know well", 5: "no"}
    assert warnings_of(labelled(ratings(), labels)) == ()


@pytest.mark.parametrize(
    ("points", "codes"),
    [
        (5, [-1]),
        (5, [-2, -1]),
        (7, [-8]),
        (5, [8]),
        (5, [8, 9]),
        (4, [7, 8, 9]),
        (7, [9]),
        (5, [55]),
    ],
    ids=str,
)
def test_codes_outside_the_scale(ratings, points, codes):
    answers = ratings(300, points=points)
    answers.loc[: 2 * len(codes) - 1, "q2"] = codes * 2
    (warning,) = warnings_of(answers)
    assert "cell(s) of 'q2'," in warning
    assert f"na_values={codes}" in warning


def test_a_small_negative_code_among_amounts():
    ages = np.random.default_rng(0).integers(18, 80, 50)
    (warning,) = warnings_of(pd.DataFrame({"age": [*ages, -1]}))
    assert "na_values=[-1]" in warning


def test_a_code_that_is_a_real_value_elsewhere(ratings):
    answers = ratings(100).assign(years=np.arange(100) % 12 + 8)
    answers.loc[:5, "q1"] = 8
    assert "if such values are real in 'years'" in warnings_of(answers)[0]


@pytest.mark.parametrize("points", [2, 4, 5, 7, 11])
def test_small_samples_of_clean_ratings(ratings, points):
    for seed in range(40):
        answers = ratings(15 + seed, items=3 + seed % 5, points=points, seed=seed)
        assert warnings_of(answers) == warnings_of(answers - (points + 1) // 2) == ()


def test_counts_and_contrasts():
    rng = np.random.default_rng(0)
    counts = {f"k{at}": rng.negative_binomial(2, 0.45, 200) for at in range(6)}
    contrasts = {"effect": [-1, 1] * 100, "forced": [-3, -2, -1, 1, 2, 3, 1, 2] * 25}
    assert warnings_of(pd.DataFrame(counts | contrasts)) == ()


def test_codes_by_column_are_refused_rather_than_ignored(ratings):
    with pytest.raises(sem.DataError, match="hold for every column"):
        sem.Model("q1 ~ q2").fit(ratings(), na_values={"q1": [9]})
