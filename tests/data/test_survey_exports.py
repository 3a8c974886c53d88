"""Files as survey tools and Mplus write them: several headers or none, and answers in words."""

import html
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pyomo_sem as sem
from pyomo_sem.data.selecting import select

CASES = "11,1,2,3,20\n12,2,4,5,31\n13,5,3,1,27\n14,4,4,2,45\n"
IDS = ",".join(['"{""ImportId"":""QID""}"'] * 5)
HEADERS = {
    "Qualtrics, repeated tag": f"Q9,a,b,c,Q9\nResponse ID,I am calm,I sleep,I work,Age\n{IDS}\n",
    "Qualtrics, numeric tag": f"id,a,b,c,7\nResponse ID,I am calm,I sleep,I work,Age\n{IDS}\n",
    "repeated tag": "Q9,a,b,c,Q9\nResponse ID,I am calm,I sleep,I work,Your age\n",
    "numeric label": "id,a,b,c,d\nResponse ID,I am calm,I sleep,I work,1\n",
    "SurveyMonkey": "Respondent ID,Do you agree?,,,Age?\n,a,b,c,Open-Ended Response\n",
}
WORDS = {"Never": 1, "Rarely": 2, "Now and then": 3, "Often": 4, "Always": 5}


@pytest.mark.parametrize("form", HEADERS)
def test_several_rows_above_the_cases(read, form):
    frame = read(HEADERS[form] + CASES)
    assert_array_equal(frame[["a", "b", "c"]], [[1, 2, 3], [2, 4, 5], [5, 3, 1], [4, 4, 2]])


@pytest.mark.parametrize("more", [0, 4])
def test_surveymonkey_keeps_the_questions_that_have_one_column(read, more):
    text = "Respondent ID,Collector ID,Age?,Agree?" + "," * (1 + more) + "\n,,Response,a,b"
    text += "".join(f",c{at}" for at in range(more)) + "\n"
    frame = read(text + CASES.replace("\n", ",1" * more + "\n"))
    assert list(frame.columns[:5]) == ["Respondent ID", "Collector ID", "Age?", "a", "b"]


def test_a_first_case_that_refused_is_no_row_of_labels(read):
    frame = read("id,a,b,c,d\n10,skip,skip,skip,skip\n" + CASES, na_values=["skip"])
    assert frame["id"].tolist() == [10, 11, 12, 13, 14]


@pytest.mark.parametrize(
    "text",
    [
        "   3.000       *   1.250\n   4.000   2.000   2.500\n",
        "3,NA,1.25\n4,2,2.5\n",
        "3;;1,25\n4;2;2,5\n",
        "3\t.\t1.25\t\n4\t2\t2.5\t\n",
    ],
    ids=["Mplus", "commas", "semicolons", "tabs"],
)
def test_a_file_without_names(read, text):
    with pytest.raises(sem.DataError, match=r"no column names.*names=.*--names"):
        read(text)
    assert_array_equal(read(text, names=["a", "b", "c"]), [[3, np.nan, 1.25], [4, 2, 2.5]])
    for names in (["a", "b"], list("abcde")):
        with pytest.raises(sem.DataError, match=f"has {len(names)} names, but d.csv has 3 columns"):
            read(text, names=names)


def test_a_first_case_with_a_text_id_is_no_header_but_years_are(read):
    with pytest.raises(sem.DataError, match="no column names"):
        read("P1,3,3,4\nP2,1,2,2\nP3,5,4,4\n")
    assert list(read("land,2019,2020\nA,1,2\nB,5,4\n").columns) == ["land", "2019", "2020"]


def test_names_replace_a_header(read, tmp_path):
    text = "one,two\n1,2\n3,5\n4,1\n"
    expected = {"a": [1, 3, 4], "b": [2, 5, 1]}
    assert read(text, names=["a", "b"], header_row=1).to_dict("list") == expected
    unasked = select(read(text, names=["a", "b"]), ["a"])
    assert unasked.n == 3
    assert "header_row=1" in unasked.warnings[0]
    pd.DataFrame(expected).to_excel(tmp_path / "d.xlsx", index=False, header=False)
    assert sem.read_data(tmp_path / "d.xlsx", names="a b").to_dict("list") == expected


def test_answers_in_words(read):
    text = "id,x,y\nOften,often ,None\nb,Now  and then,1\nc,Don’t know,2\nd,,None\n"
    with pytest.raises(sem.DataError, match=r"'often ', 'Now  and then'.*recode=.*--recode"):
        select(read(text), ["x"])
    frame = read(text, recode=WORDS | {"Don't know": None, "None": 0}, id_column="id")
    assert_array_equal(frame[["x", "y"]], [[4, 0], [3, 1], [np.nan, 2], [np.nan, 0]])
    assert frame.index[0] == "Often"
    with pytest.raises(sem.DataError, match=r"'Don’t know' in row 4.*na_values.*recode="):
        select(read(text, recode=WORDS), ["x"])


def test_an_answer_none_without_a_number_is_reported(read):
    data = select(read("x,y\nNone,1\nOften,2\nRarely,4\nNever,3\n", recode=WORDS), ["x", "y"])
    assert "'None' in 'x' was read as missing" in data.warnings[0]


def test_categories_of_a_typed_file_are_recoded(tmp_path):
    pd.DataFrame({"x": pd.Categorical(["Often", None, "Never"])}).to_parquet(tmp_path / "d.parquet")
    assert_array_equal(sem.read_data(tmp_path / "d.parquet", recode=WORDS)["x"], [4, np.nan, 1])


def test_the_flags_in_fit_predict_and_the_report(command, ratings, tmp_path):
    answers, words = ratings(), dict(enumerate(["--", "-", "o", "+", "++"], 1))
    (tmp_path / "m.sem").write_text("F =~ q1 + q2 + q3 + q4")
    answers.map(words.get).to_csv(tmp_path / "d.csv.gz", index=False, header=False)
    flags = "--names q1,q2,q3,q4 --recode ?=NA "
    flags += " ".join(f"--recode={word}={number}" for number, word in words.items())
    status, out, _ = command(f"fit m.sem d.csv.gz --json --save f.fit --report r.html {flags}")
    fit = sem.Model.from_file(tmp_path / "m.sem").fit(answers)
    assert (status, json.loads(out)["params"]) == (0, pytest.approx(fit.params.to_dict()))
    page = html.unescape((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "names=['q1', 'q2', 'q3', 'q4'], recode={'?': None, '--': 1" in page
    scores = json.loads(command(f"predict f.fit d.csv.gz --json {flags}")[1])["scores"]
    assert scores["F"] == pytest.approx(fit.scores["F"].tolist(), abs=1e-4)
    status, _, err = command("fit m.sem d.csv.gz --recode a=1,b=2")
    assert (status, "once for each answer" in err) == (2, True)
