"""Modification indices where lavaan has none, against the likelihood ratio of a refit."""

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
TWO = "F =~ x1 + l2*x2 + x3\nG =~ y1 + m2*y2 + m3*y3\nG ~ F + z\n"


@pytest.fixture(scope="module")
def nearly_right():
    """Its moments are exactly those of TWO with a small loading of y3 on F.

    So close to the truth, the score test and the likelihood ratio agree.
    """
    noise = np.random.default_rng(0).normal(size=(200, 9))
    f, g, z, *errors = np.linalg.qr(noise - noise.mean(axis=0))[0].T * np.sqrt(200)
    g = 0.6 * f + 0.48 * z + 0.64 * g
    true = {"x1": f, "x2": 0.8 * f, "x3": f, "y1": g, "y2": 0.8 * g, "y3": g + 0.005 * f}
    items = {k: v + 0.6 * e for (k, v), e in zip(true.items(), errors, strict=True)}
    return pd.DataFrame(items | {"z": z + 2})


def fitted(text, data, estimator="ml"):
    return sem.Model(text).fit(data, estimator=estimator)


@pytest.mark.parametrize(
    ("constraint", "estimator"),
    [
        ("l2 * m2 == 0.64", "ml"),
        ("m3 >= 1.01", "ml"),
        ("m3 >= 1.01", "laplace"),
        ("cov(y3, F) == cov(y1, F)", "ml"),
    ],
)
def test_an_index_allows_for_the_constraints(nearly_right, constraint, estimator):
    fit = fitted(TWO + constraint, nearly_right, estimator)
    freed = fitted(f"{TWO}{constraint}\nF =~ y3", nearly_right, estimator)
    row = fit.modification_indices().loc["F=~y3"]
    assert row["mi"] == pytest.approx(fit.lr_test(freed).chi2, rel=0.02)
    assert row["epc"] == pytest.approx(freed.params["F=~y3"], rel=0.02)


def test_only_a_binding_bound_can_be_released(nearly_right):
    bound, free = fitted(TWO + "l2 >= 0.81", nearly_right), fitted(TWO + "l2 >= 0", nearly_right)
    row = bound.modification_indices().loc["F=~x2"]
    assert row["mi"] == pytest.approx(2 * (bound.objective - free.objective), rel=0.02)
    assert row["epc"] == pytest.approx(free.params["l2"] - 0.81, rel=0.02)
    assert "F=~x2" not in free.modification_indices().index


def test_units_and_origins_do_not_matter(nearly_right):
    data = nearly_right.assign(y3=nearly_right["y3"] + 0.3 * nearly_right["x1"])
    moved = data.assign(z=data["z"] + 2000, x1=data["x1"] * 1000, y2=data["y2"] / 1000 + 1)
    first, second = (fitted(TWO, d).modification_indices() for d in (data, moved))
    assert set(first.index) == set(second.index)
    pd.testing.assert_frame_equal(
        first[["mi", "std_epc"]], second.loc[first.index, ["mi", "std_epc"]], rtol=1e-3, atol=1e-4
    )


def test_a_saturated_model_has_none(nearly_right):
    assert fitted("F =~ x1 + x2 + x3", nearly_right).modification_indices().empty


@pytest.mark.parametrize("estimator", ["ml", "laplace"])
def test_a_variance_at_zero(nearly_right, estimator):
    data = nearly_right.assign(w=nearly_right[["x1", "x2", "x3"]].sum(axis=1))
    data["w"] += 0.3 * data["y1"]
    fit = fitted("F =~ x1 + x2 + x3 + w", data, estimator)
    fixed = fitted("F =~ x1 + x2 + x3 + w\nw ~~ 0*w", data)
    ours, expected = fit.modification_indices(), fixed.modification_indices()
    assert "w~~w" not in ours.index
    assert ours["mi"].to_dict() == pytest.approx(expected["mi"].to_dict(), rel=1e-3)
    errors = fit.table(standardized=True)["se"]
    assert errors[["w~~w", "F=~w"]].isna().all()
    assert errors["F=~x2"] == pytest.approx(fixed.table(standardized=True)["se"]["F=~x2"], 1e-3)
