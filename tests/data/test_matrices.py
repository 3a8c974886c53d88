"""A covariance or correlation matrix is never fitted as cases."""

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from pyomo_sem.data.selecting import as_frame

MESSAGE = "covariance or correlation matrix.*a row for each case"


def triangle(matrix, offset=0):
    return matrix.where(np.tri(len(matrix), k=offset, dtype=bool))


FORMS = {
    "covariances": lambda d: d.cov(),
    "rounded correlations": lambda d: d.corr().round(2),
    "whole numbers": lambda d: (d * 30).cov().round(),
    "lower": lambda d: triangle(d.cov()),
    "upper": lambda d: triangle(d.cov()).T,
    "zeros above": lambda d: triangle(d.cov()).fillna(0),
    "no diagonal": lambda d: triangle(d.corr(), -1),
    "stars": lambda d: triangle(d.corr()).map("{:.2f}**".format, na_action="ignore"),
    "means below": lambda d: pd.concat([d.corr(), d.agg(["mean", "std", "count"])]),
    "means above": lambda d: pd.concat([d.agg(["mean", "std", "count"]), triangle(d.corr())]),
    "means beside": lambda d: d.agg(["mean", "std"]).T.join(d.corr()),
    "other order": lambda d: d.cov().iloc[:, ::-1],
    "two groups": lambda d: pd.concat([d[:30].cov(), d[30:].cov()]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("named", [True, False], ids=["named rows", "bare"])
@pytest.mark.parametrize("items", [4, 7])
def test_in_a_dataframe_and_in_files(read, ratings, tmp_path, form, named, items):
    matrix = FORMS[form](ratings(items=items))
    matrix.to_excel(tmp_path / "d.xlsx", index=named)
    frame = matrix.reset_index(drop=not named)
    for data in (frame, read(matrix.to_csv(index=named)), tmp_path / "d.xlsx"):
        with pytest.raises(sem.DataError, match=MESSAGE):
            sem.Model("q1 ~ q2").fit(data)


def test_the_names_of_the_rows_tell_a_matrix_that_is_not_symmetric(ratings):
    cases = ratings()
    with pytest.raises(sem.DataError, match=MESSAGE):
        as_frame(triangle(cases.cov()).fillna(cases.corr()))
    as_spss_saves_it = [cases.agg(["mean", "std"]), cases.corr() * 0 + 60, cases.corr()]
    with pytest.raises(sem.DataError, match=MESSAGE):
        as_frame(pd.concat(as_spss_saves_it).reset_index(names="VARNAME_"))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a,b,c\n1.2\n0.5,1.1\n0.4,0.3,0.9\n", None),
        (",a,b,c\na,1.2\nb,0.5,1.1\nc,0.4,0.3,0.9\n", None),
        ("2.9 2.8 3.1\n1.2\n0.5 1.1\n0.4 0.3 0.9\n", "a b c"),
        ("1.2 0.5 0.4\n0.5 1.1 0.3\n0.4 0.3 0.9\n", "a b c"),
    ],
)
def test_a_text_of_short_rows_or_without_names(read, text, names):
    with pytest.raises(sem.DataError, match=MESSAGE):
        as_frame(read(text, names=names))


@pytest.mark.parametrize("points", [2, 5])
def test_a_small_square_table_of_ratings_is_cases(ratings, points):
    for seed in range(40):
        cases = ratings(5 + seed % 4, items=5, points=points, seed=seed) - 1
        assert as_frame(cases) is cases


def test_conditions_beside_their_dummies_are_cases():
    conditions = pd.Series(list("abc") * 4, name="condition")
    cases = pd.concat([conditions, pd.get_dummies(conditions, dtype=int)], axis=1)
    assert as_frame(cases) is cases
