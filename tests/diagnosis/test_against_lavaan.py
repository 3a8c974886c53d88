"""Against the figures of lavaan and semTools in lavaan.json."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
FITS = [(name, "ml") for name in ("plain", "gaps", "groups", "bollen", "predictors")]
FITS.append(("bollen", "laplace"))


def in_one_order(table):
    """`b~~a` as `a~~b`."""
    return table.rename(
        lambda n: re.sub(r"(\w+)~~(\w+)", lambda m: "~~".join(sorted(m.groups())), n)
    )


def theirs(figures, columns):
    return in_one_order(pd.DataFrame(figures, columns, dtype=float).T)


@pytest.mark.parametrize(("name", "estimator"), FITS)
def test_modification_indices(beside_lavaan, name, estimator):
    fit, case = beside_lavaan(name, estimator)
    ours = in_one_order(fit.modification_indices())
    expected = theirs(case["indices"], ["mi", "epc", "std_epc"])
    # lavaan also lets an observed predictor become an outcome.
    expected = expected[~expected.index.str.match("ageyr|agemo|sex")]
    assert ours["mi"].is_monotonic_decreasing
    assert set(ours.index[ours["parameter"] == ""]) == set(expected.index)
    assert_allclose(ours.loc[expected.index, expected.columns], expected, rtol=2e-3, atol=5e-4)


def test_releasing_an_equality_is_lavaans_score_test(beside_lavaan):
    fit, case = beside_lavaan("groups")
    ours, expected = fit.modification_indices(), theirs(case["released"], ["mi", "epc"])
    assert_allclose(ours.loc[expected.index, ["mi", "epc"]], expected, rtol=2e-3, atol=1e-4)
    assert ours.loc["x3~1.g2", "parameter"] == "x3~1"


@pytest.mark.parametrize(("name", "estimator"), [*FITS, ("robust", "ml")])
def test_standardised_solution(beside_lavaan, name, estimator):
    fit, case = beside_lavaan(name, estimator)
    ours = in_one_order(fit.table(by_path=True, standardized=True))
    expected = theirs(case["standardised"], ["estimate", "se", "ci_low", "ci_high"])
    # With observed predictors a latent is centred here and not there, which shifts intercepts.
    shifted = ours.index.str.endswith("~1") & (name == "predictors")
    ours = ours[~shifted]
    assert len(ours) > 20
    assert_allclose(ours[expected.columns], expected.loc[ours.index], rtol=1e-3, atol=1e-4)
    by_parameter, paths = fit.table(standardized=True), fit.table(by_path=True, standardized=True)
    first = paths.drop_duplicates("parameter").set_index("parameter").loc[by_parameter.index]
    assert list(by_parameter.columns) == list(fit.table().columns)
    assert_allclose(by_parameter, first[by_parameter.columns], atol=1e-9)


@pytest.mark.parametrize(("name", "estimator"), FITS)
def test_residual_correlations(beside_lavaan, name, estimator):
    fit, case = beside_lavaan(name, estimator)
    ours, names = fit.residual_correlations(), case["variables"]
    groups = [ours.loc[g] for g in ("Pasteur", "Grant-White")] if "group" in case else [ours]
    for own, expected in zip(groups, case["residuals"], strict=True):
        upper = own.loc[names, names].to_numpy()[np.triu_indices(len(names), 1)]
        assert_allclose(upper, expected, atol=1e-4)


@pytest.mark.parametrize(("name", "estimator"), FITS)
def test_reliability(beside_lavaan, name, estimator):
    fit, case = beside_lavaan(name, estimator)
    ours = fit.reliability()
    for column, by_factor in case["reliability"].items():
        expected = np.array([*by_factor.values()], dtype=float).T.ravel()
        assert_allclose(ours[column], expected, atol=1e-4)
