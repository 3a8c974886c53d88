"""Each feature in each use of a fit, against a twin that gets there without the feature."""

import html
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
X, GAPS = "X =~ x1 + x2 + x3\n", "X =~ x1 + gaps + x3\n"
ITEMS = "X =~ u1 + u2 + u3\nordered: u1, u2, u3\n"
LINE, PRODUCT = "y ~ X + z", "y ~ X + z + X:z"
BY_ARM, BY_HAND = "y ~ X + arm + X:arm", "y ~ X + drug + talk + X:drug + X:talk"
CURVE = "y = t + spline(X, knots=3) + "
NAMED, PLAIN = "a*`arm[drug]` + b*`arm[talk]`", "a*drug + b*talk"
WEIGHTS, CLUSTERS = {"sampling_weights": "w"}, {"cluster": "cl"}
# What each use says where it is refused.
LINEAR = {"counterpart": "its own linear"}
CURVED = {"indices": "need a linear model"}
SPLINE = {"indices": "a spline"}
ORDINAL = dict.fromkeys(["indices", "residuals"], "ordinal, count or censored")
CLS = dict.fromkeys(["indices", "residuals", "omega", "counterpart", "intervals"], "estimator cls")
MOMENTS = dict.fromkeys(["effect", "shape", "bootstrap"], "needs cases")


class Twins(NamedTuple):
    text: str
    options: dict
    refused: dict
    # What the twin has instead: its text, its options, and "repeated" rows or the "cases".
    twin_text: str = ""
    twin_options: dict | None = None
    twin_data: str = ""


CASES = {
    "weights, dummies, groups, gaps, std_lv": Twins(
        GAPS + LINE + " + arm",
        {**WEIGHTS, "group": "g", "std_lv": True},
        LINEAR,
        twin_options={"group": "g"},
        twin_data="repeated",
    ),
    "weights, clusters, product, laplace": Twins(
        X + PRODUCT, {**WEIGHTS, **CLUSTERS, "estimator": "laplace"}, CURVED, "", {}, "repeated"
    ),
    "weights, ordinal items, product": Twins(ITEMS + PRODUCT, WEIGHTS, ORDINAL, "", {}, "repeated"),
    "dummies, product, clusters": Twins(GAPS + BY_ARM, CLUSTERS, CURVED, GAPS + BY_HAND),
    "dummies, product, clusters, cls": Twins(
        X + BY_ARM, {**CLUSTERS, "estimator": "cls"}, CLS, X + BY_HAND
    ),
    "dummies, spline, std_lv": Twins(
        X + CURVE + NAMED, {"std_lv": True}, SPLINE, X + CURVE + PLAIN
    ),
    "orthogonal, robust": Twins(
        X + "U =~ u1 + u2 + u3\ny ~ X",
        {"orthogonal": True, "ml_options": {"se": "robust"}},
        LINEAR,
        X + "U =~ u1 + u2 + u3\ny ~ X\nX ~~ 0*U",
        {"ml_options": {"se": "robust"}},
    ),
    "moments, std_lv": Twins(X + LINE, {"std_lv": True}, LINEAR | MOMENTS, twin_data="cases"),
}


def paths(table):
    return table[table["kind"].isin(["loading", "regression"])]


# Those that come first are the same for weights and for repeated rows, and under any scaling.
USES = {
    "std": lambda fit: paths(fit.table(by_path=True))["std"],
    "effect": lambda fit: fit.effect("y", "X")["std"],
    "residuals": lambda fit: fit.residual_correlations(),
    "omega": lambda fit: fit.reliability().iloc[:, :5],
    "indices": lambda fit: np.sort(fit.modification_indices()["std_epc"].abs())[-5:],
    "counterpart": lambda fit: fit.linear_counterpart().params,
    "intervals": lambda fit: paths(fit.table(by_path=True, standardized=True))["ci_low"],
    "shape": lambda fit: fit.check_shape("y").loc["y~X", ["chi2", "df"]],
    "bootstrap": lambda fit: fit.bootstrap(2, standardized=True).estimates.filter(like="=~"),
}
NEED_THE_SAME_ROWS = ("intervals", "shape", "bootstrap")


@pytest.fixture(scope="module", params=CASES)
def case(request, trial):
    twins, data = CASES[request.param], trial
    if twins.twin_data == "cases":
        own = trial[["x1", "x2", "x3", "y", "z"]]
        data = sem.Moments(own.cov(), len(own), own.mean())
    rows = trial.loc[trial.index.repeat(trial.w)] if twins.twin_data == "repeated" else trial
    options = twins.options if twins.twin_options is None else twins.twin_options
    fit = sem.Model(twins.text).fit(data, **{"estimator": "ml", **twins.options})
    twin = sem.Model(twins.twin_text or twins.text).fit(
        rows.reset_index(drop=True),
        **{"estimator": twins.options.get("estimator", "ml"), **options},
    )
    assert fit.converged and fit.identified
    return twins, data, fit, twin


@pytest.mark.parametrize("use", USES)
def test_pair(case, use):
    twins, _, fit, twin = case
    if use in twins.refused:
        with pytest.raises(sem.ModelError, match=twins.refused[use]):
            USES[use](fit)
    elif twins.twin_data == "repeated" and use in NEED_THE_SAME_ROWS:
        assert np.isfinite(found := np.asarray(USES[use](fit), float)).all() and found.size
    else:
        found, expected = (np.asarray(USES[use](own), float) for own in (fit, twin))
        assert np.isfinite(found).any()
        np.testing.assert_allclose(found, expected, atol=5e-4)


def test_the_saved_fit_and_the_reports_call(case, trial, tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_sem.report.gallery.gallery", lambda *_: [])
    twins, data, fit, _ = case
    fit.save(tmp_path / "saved.fit")
    loaded = sem.load(tmp_path / "saved.fit")
    pd.testing.assert_frame_equal(loaded.predict(trial[:3]), fit.predict(trial[:3]))
    loaded.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    names = {"sem": sem, "text": twins.text, "data": data}
    exec(re.search(r"fit = sem\.Model\(text\).*?\n\)", page, re.DOTALL)[0], names)  # noqa: S102
    pd.testing.assert_frame_equal(names["fit"].table(), fit.table())
