"""Clusters and sampling weights, beside what repeating cases gives, and their faults."""

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
LINE = sem.Model("x4 ~ b*x1")
CURVE = "X =~ x1 + x2\nY =~ 1*y\ny ~~ 0.02*y\nY = t + a*X + q*X^2 + exp(r*z)\nv := var(z)\n"


@pytest.mark.parametrize(("estimator", "more"), [("ml", ""), ("laplace", "X <= 1 penalty 3")])
def test_whole_weights_repeat_their_cases(estimator, more):
    """The centred Y needs the mean of a curve in a given predictor, which the weights shift."""
    data = samples.curve(lambda x: 0.5 * x + 0.3 * x**2, 60, sd=0.3)
    data["z"] = np.linspace(-1, 2, 60)
    data["y"] += np.exp(0.5 * data["z"])
    data["w"], data.loc[:5, "x2"] = np.repeat([0, 1, 3], [2, 38, 20]), np.nan
    model, repeated = sem.Model(CURVE + more), data.loc[data.index.repeat(data["w"])]
    weighted = model.fit(data.assign(w=data["w"] * 1e5), estimator=estimator, sampling_weights="w")
    plain = model.fit(repeated, estimator=estimator)
    assert weighted.converged and plain.converged
    assert weighted.objective / 58 == pytest.approx(plain.objective / 98, abs=1e-5)
    columns = ["estimate", "std"]
    pd.testing.assert_frame_equal(weighted.table()[columns], plain.table()[columns], atol=1e-3)
    pd.testing.assert_series_equal(weighted.r_squared, plain.r_squared, atol=1e-3)


def test_ordinal_outcomes_with_whole_weights_are_repeated_cases_in_clusters(pupils):
    data = (
        pupils[["x4", "x5", "x6"]].apply(pd.qcut, q=3, labels=False).assign(w=1 + pupils.index % 3)
    )
    model = sem.Model("f =~ x4 + x5 + x6\nordered: x4, x5, x6")
    weighted = model.fit(data, estimator="ml", sampling_weights="w").table()
    repeated = data.loc[data.index.repeat(data["w"])].reset_index()
    clustered = model.fit(repeated, estimator="ml", cluster="index").table()
    np.testing.assert_allclose(weighted["estimate"], clustered["estimate"], atol=1e-3)
    np.testing.assert_allclose(weighted["se"], clustered["se"] * np.sqrt(300 / 301), rtol=1e-3)


def by_formula(data, weights, factors):
    """The slope of weighted least squares, and its cluster-robust standard error."""
    x = np.column_stack([np.ones(len(data)), data["x1"]])
    bread = np.linalg.inv((x.T * weights) @ x)
    coefficients = bread @ (x.T * weights) @ data["x4"]
    influences = x @ bread[1] * weights * (data["x4"] - x @ coefficients)
    return coefficients[1], np.sqrt(factors * (influences.groupby(data["class"]).sum() ** 2).sum())


@pytest.mark.parametrize("estimator", ["cls", "laplace", "ml"])
def test_a_regression_has_the_textbook_errors(pupils, estimator):
    name = None if estimator == "cls" else "uneven"
    fit = LINE.fit(pupils, estimator=estimator, cluster="class", sampling_weights=name)
    weights, count = pupils.get(name, pd.Series(np.ones(301))).to_numpy(), pupils["class"].nunique()
    expected = by_formula(pupils, weights, count / (count - 1))
    assert fit.table().loc["b", ["estimate", "se"]].tolist() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("estimator", ["cls", "ml"])
def test_copies_in_a_cluster_add_nothing(pupils, estimator):
    model, once = sem.Model("f =~ x4 + x5 + x6\nx1 ~ f"), pupils[:80]
    single = model.fit(once, estimator=estimator, cluster="id")
    thrice = model.fit(pd.concat([once] * 3), estimator=estimator, cluster="id")
    # W_n, from which W_w's weights come, depends a little on n.
    np.testing.assert_allclose(thrice.table()["se"], single.table()["se"], rtol=0.02)
    resampled = (fit.bootstrap(3).estimates for fit in (single, thrice))
    pd.testing.assert_frame_equal(*resampled, rtol=0.02, atol=0.01)


def test_a_cluster_in_two_groups_is_one_cluster(pupils):
    """The same cases in both groups: their slopes differ in no sample."""
    twice = pd.concat([pupils.assign(g="a"), pupils.assign(g="b")])
    model = sem.Model("x4 ~ c(b1, b2)*x1\nd := b1 - b2")
    fit = model.fit(twice, estimator="ml", group="g", cluster="class")
    count = pupils["class"].nunique()
    expected = by_formula(pupils, np.ones(301), count / (count - 1))[1]
    assert fit.table().loc[["b1", "d"], "se"].tolist() == pytest.approx([expected, 0], abs=1e-5)
    assert fit.bootstrap(3).estimates["d"].abs().max() < 1e-4
    assert "across the groups" in fit.summary()


def test_rows_that_are_left_out_need_no_weight_and_no_cluster(pupils):
    data = pupils.copy()
    data.loc[:9, ["x1", "w", "class"]] = np.nan
    data.loc[10:19, ["w", "class"]] = 0, None
    options = {"estimator": "ml", "cluster": "class", "sampling_weights": "w"}
    fit, rest = LINE.fit(data, missing="listwise", **options), LINE.fit(data[20:], **options)
    pd.testing.assert_frame_equal(fit.table(), rest.table())
    assert fit.measures == pytest.approx(rest.measures, abs=1e-8)
    assert "10 cases, from" in fit.warnings[0] and "the weight 0 in 'w'" in fit.warnings[0]


def test_ids_are_read_as_the_file_has_them(pupils, tmp_path):
    """1.1 and 1.10 are two clusters, and so are two codes with one label."""
    ids = [f"{1 + row // 20 % 5}.{'1' if row % 2 else '10'}" for row in pupils.index]
    pupils.assign(c=ids).to_csv(tmp_path / "ids.csv", index=False)
    coded = pupils[["x1", "x4"]].assign(c=pupils.index % 10)
    coded.to_stata(tmp_path / "ids.dta", value_labels={"c": {0: "North", 1: "North"}})
    for name in ("ids.csv", "ids.dta"):
        assert "only 10 clusters" in LINE.fit(tmp_path / name, cluster="c").warnings[-1]


def cell(column, value):
    return lambda data: data.assign(
        **{column: data[column].astype(object).mask(data.index == 4, value)}
    )


@pytest.mark.parametrize(
    ("change", "options", "says"),
    [
        (cell("w", np.nan), {"sampling_weights": "w"}, "'w' is missing in .*4"),
        (cell("w", -9), {"sampling_weights": "w"}, r"'w' is negative \(-9\)"),
        (cell("w", 99), {"sampling_weights": "w", "na_values": 99}, "'w' is missing"),
        (cell("w", np.inf), {"sampling_weights": "w"}, "'w' has an infinite value"),
        (cell("w", "heavy"), {"sampling_weights": "w"}, "heavy"),
        (lambda d: d.assign(w=0), {"sampling_weights": "w"}, "Every sampling weight"),
        (lambda d: d.assign(w=d.index < 2), {"sampling_weights": "w"}, "too few cases"),
        (None, {"sampling_weights": np.ones(301)}, "name of one column"),
        (None, {"sampling_weights": "w", "estimator": "cls"}, "cls takes no sampling_weights"),
        (None, {"sampling_weights": "w", "ml_options": {"se": "observed"}}, "only robust"),
        (cell("class", " "), {"cluster": "class"}, "'class' is missing in .*4"),
        (cell("id", -1), {"cluster": "id", "na_values": -1}, "'id' is missing"),
        (None, {"cluster": "clas"}, "no column 'clas'"),
        (None, {"cluster": ["school", "class"]}, "name of one column"),
        (None, {"cluster": "school", "group": "school"}, "in group 'Pasteur' are in one cluster"),
    ],
)
def test_faults(pupils, change, options, says):
    with pytest.raises(sem.SemError, match=says):
        LINE.fit(change(pupils) if change else pupils, **{"estimator": "ml", **options})


@pytest.mark.parametrize(
    ("change", "options", "says"),
    [
        (None, {"cluster": "class", "group": "school"}, "only 25 clusters of 'class' in group"),
        (cell("class", "pasteur 0"), {"cluster": "class"}, "read as two clusters"),
        (None, {"cluster": "x1"}, "both a variable of the model and the cluster"),
        (None, {"sampling_weights": "x1"}, "both a variable of the model and the sampling"),
        (cell("w", 999), {"sampling_weights": "w"}, "count as about 2"),
    ],
)
def test_doubts(pupils, change, options, says):
    fit = LINE.fit(change(pupils) if change else pupils, estimator="ml", **options)
    assert fit.converged and [says in warning for warning in fit.warnings] == [True]


def test_least_squares_has_no_chi_square_for_clusters(pupils):
    assert "chi2" in LINE.fit(pupils, {"x4": 1}).measures
    assert "chi2" not in LINE.fit(pupils, {"x4": 1}, cluster="class").measures
