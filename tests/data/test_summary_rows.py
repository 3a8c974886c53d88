"""Rows of statistics below the cases are left out, and cases that resemble them are not."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_sem as sem
from pyomo_sem.data.selecting import as_frame, select

ITEMS = ["q1", "q2", "q3", "q4"]
LISTS = {
    "mean": ["mean"],
    "sd": ["std"],
    "variance": ["var"],
    "count": ["count"],
    "sum": ["sum"],
    "usual": ["mean", "std", "count"],
    "extremes first": ["min", "max", "median", "mean"],
    "all": ["count", "sum", "mean", "median", "std", "var", "sem", "min", "max", "skew", "kurt"],
}


@pytest.fixture(params=["ratings", "measurements"])
def cases(request, ratings):
    answers = ratings().astype(float)
    if request.param == "ratings":
        return answers
    return (answers + np.random.default_rng(1).normal(size=answers.shape)).round(3)


def assert_only_cases(data, cases, rows=1):
    found = select(as_frame(data), ITEMS)
    assert_allclose(pd.DataFrame(found.columns), cases)
    (warning,) = found.warnings
    assert "left out" in warning
    assert warning.partition(" of ")[0].count(",") == rows - 1
    return warning


@pytest.mark.parametrize("statistics", LISTS)
@pytest.mark.parametrize("digits", [1, 2, 15])
@pytest.mark.parametrize("labels", ["none", "in the ids", "no id"])
def test_any_list_of_statistics(read, cases, statistics, digits, labels):
    below = cases.agg(LISTS[statistics]).round(digits)
    table = pd.concat([cases, below])
    if labels != "none":
        words = ["統計" + "量" * at for at in range(len(below))]
        ids = [*range(101, 161), *(words if labels == "in the ids" else [""] * len(below))]
        table.insert(0, "id", ids)
    assert_only_cases(read(table.to_csv(index=False)), cases, len(below))


@pytest.mark.parametrize("statistics", [["median"], ["min"], ["max"], ["min", "max"]], ids=str)
def test_a_statistic_that_a_case_could_have_needs_a_sign(read, cases, statistics):
    below = cases.agg(statistics)
    above, rows = cases.to_csv(index=False), below.to_csv(index=False, header=False)
    assert_only_cases(read(f"{above}\n{rows}"), cases, len(below))
    labelled = pd.concat([cases.rename(index="P{}".format), below.rename(index="{}à".format)])
    assert_only_cases(labelled, cases, len(below))


@pytest.mark.parametrize("statistic", ["median", "min", "max"])
def test_among_measurements_it_needs_none(read, statistic):
    cases = pd.DataFrame(np.random.default_rng(0).normal(size=(61, 4)).round(4), columns=ITEMS)
    assert_only_cases(pd.concat([cases, cases.agg([statistic])], ignore_index=True), cases)


def test_both_extremes_of_ratings_need_none(ratings):
    cases = ratings(30)
    cases = cases[cases.std(axis=1) > 0.55]
    assert_only_cases(pd.concat([cases, cases.agg(["min", "max"])], ignore_index=True), cases, 2)


def test_the_warning_names_the_rows_of_the_file(read, cases):
    text = cases.to_csv(sep=";", decimal=",", index_label="Nr")
    below = cases.agg(["mean", "std"]).set_axis(["MW", "Streuung"]).round(3)
    text += ";;;;\nKennwerte;;;;\n" + below.to_csv(sep=";", decimal=",", header=False)
    assert "Rows 63, 64, 65 of d.csv" in assert_only_cases(read(text), cases, 3)


@pytest.mark.parametrize("kind", ["xlsx", "sav", "dta", "parquet", "frame", "dict", "pandas"])
def test_every_kind_of_input(tmp_path, cases, kind):
    table = pd.concat([cases, cases.describe()], ignore_index=True)
    path = tmp_path / f"d.{kind}"
    data = {"frame": pd.concat([cases, cases.describe()]), "dict": table.to_dict("list")}
    if kind == "pandas":
        gap = pd.DataFrame(np.nan, [0], ITEMS)
        data[kind] = pd.concat([cases, gap, cases.describe()], ignore_index=True)
    writers = {
        "xlsx": lambda: table.to_excel(path, index=False),
        "sav": lambda: pyreadstat.write_sav(table, path),
        "dta": lambda: table.astype("float32").to_stata(path, write_index=False),
        "parquet": lambda: table.to_parquet(path),
    }
    writers.get(kind, lambda: None)()
    assert_only_cases(data.get(kind, path), cases.astype("float32" if kind == "dta" else float), 8)


def test_statistics_that_pass_over_gaps_and_missing_codes(read, cases):
    cases = cases.mask(np.random.default_rng(2).random(cases.shape) < 0.1)
    below = cases.agg(["mean", "std", "count"]).round(2)
    for table in (cases, cases.fillna(-99)):
        text = pd.concat([table, below]).to_csv(index=False)
        assert_only_cases(read(text, na_values=[-99]), cases, 3)


def test_a_long_table_with_a_long_list(ratings):
    cases = ratings(5000)
    quantiles = cases.quantile(np.linspace(0, 1, 15)).rename(index="Perzentil {:.2f}".format)
    table = pd.concat([cases, cases.agg(["mean", "count"]), quantiles]).reset_index()
    assert_only_cases(table, cases, 17)


def test_cases_next_to_the_statistics_stay(ratings):
    cases = ratings(600)
    cases.iloc[-1] = cases.median()
    means = cases.agg(["mean", "std"])
    assert_only_cases(pd.concat([cases, means.round(1)], ignore_index=True), cases, 2)
    later = pd.DataFrame([[1, 4, 2, 3], [5, 2, 4, 4]], columns=ITEMS)
    table = pd.concat([cases, means, later], ignore_index=True)
    found = select(as_frame(table), ITEMS)
    assert_array_equal(pd.DataFrame(found.columns), pd.concat([cases, later]))
    assert "Row 603 of the data stands below a row of statistics" in found.warnings[1]


def test_an_unlabelled_median_goes_if_the_mean_below_it_is_exact(cases):
    table = pd.concat([cases, cases.agg(["median", "mean"])], ignore_index=True)
    assert_only_cases(table, cases, 2)


def test_cases_at_the_extremes_above_labelled_statistics_stay(ratings):
    cases = ratings(2000, points=2)
    cases.iloc[-4:] = [[1] * 4, [2] * 4] * 2
    assert_only_cases(pd.concat([cases, cases.agg(["min", "mean", "std"]).round(2)]), cases, 3)


def test_means_of_other_cases_are_doubted(ratings):
    cases = ratings()
    table = pd.concat([cases, cases[:20].agg(["mean"])], ignore_index=True)
    (warning,) = select(as_frame(table), ITEMS).warnings
    assert "Row 61 of the data has fractions" in warning


@pytest.mark.parametrize("size", [8, 15, 40])
def test_a_last_case_at_the_median_stays(ratings, size):
    for seed in range(25):
        cases = ratings(size, items=3 + seed % 6, seed=seed)
        cases.iloc[-1] = cases[:-1].median().round().astype(int)
        if seed % 2:
            cases.insert(0, "id", range(size))
        assert as_frame(cases) is cases


@pytest.mark.parametrize(
    "columns",
    [
        {"t": range(500), "u": range(500)},
        {f"x{k}": np.linspace(0, 10, 1001) * k for k in range(1, 7)},
        {f"x{k}": [*np.resize(np.repeat([-1, 1], 2**k), 32), 0] for k in range(5)},
    ],
    ids=["running numbers", "sorted", "centre point"],
)
def test_a_designed_last_case_stays(columns):
    frame = pd.DataFrame(columns)
    assert as_frame(frame) is frame


def test_the_fit_is_that_of_the_cases_and_means_can_still_be_scored(ratings):
    cases, model = ratings(), sem.Model("F =~ q1 + q2 + q3 + q4")
    table = pd.concat([cases, cases.agg(["mean", "std", "count"])])
    with pytest.warns(sem.SemWarning, match="Rows 61, 62, 63 of the data"):
        fit = model.fit(table, estimator="ml")
    assert_array_equal(fit.params, model.fit(cases, estimator="ml").params)
    assert (len(table), table.attrs) == (63, {})
    assert len(fit.predict(table[:61])) == 61
