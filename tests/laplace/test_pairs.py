"""Each kind of model with each thing that is done with a fit."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
CURVE = "latent: X\nx1 = X\nx2 = c*X\ny = t + a*X + b*X^2 + d*w\n"
TRUTH = {"c": 0.8, "t": 1.0, "a": 0.5, "b": 0.4, "d": 0.3}
# The model, and the options of its fit.
KINDS = {
    "groups": (CURVE + "equal: c", {"group": "g"}),
    "gaps": (CURVE, {"na_values": [-99]}),
    "constraints": (CURVE + "a + b <= 0.8\nX >= -1.5\nd == 0 penalty 0.1", {}),
    "kinks": (CURVE.replace("X^2", "pos(X)") + "abs(d) <= 0.2", {}),
    "no error": (CURVE + "x1 ~~ 0*x1", {}),
}


def design(text):
    error_sds = dict.fromkeys(("x1", "x2", "y"), 0.3)
    return sem.Design(
        text, params=TRUTH, error_sds=error_sds, exogenous={"X": {"sd": 1}, "w": {"sd": 1}}
    )


@cache
def case(kind):
    text, options = KINDS[kind]
    data = sem.simulate(design(CURVE), 120).assign(g=["a", "b"] * 60)
    if "na_values" in options:
        data.loc[:9, "x1"] = data.loc[10:19, "y"] = data.loc[5:14, "w"] = -99
    fit = sem.Model(text).fit(data, estimator="laplace", **options)
    assert fit.converged and fit.identified
    return text, data, options, fit


def bootstrap(text, data, options, fit):
    found = fit.bootstrap(4)
    assert found.failures == 0
    assert (found.estimates["t"] - fit.params["t"]).abs().between(1e-6, 0.4).all()


def predict(text, data, options, fit):
    rows = [3, 7, 12, *fit.scores["X"].nsmallest(2).index]
    found = fit.predict(data.loc[rows])
    pd.testing.assert_frame_equal(found, fit.scores.loc[rows], atol=1e-4)


def save_and_load(text, data, options, fit):
    fit.save("saved.fit")
    loaded = sem.load("saved.fit")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.score_sds, fit.score_sds)
    predict(text, data, options, loaded)


def report(text, data, options, fit):
    fit.report("report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "Laplace" in page and page.count("<img") > 3


def build(text, data, options, fit):
    problem = sem.Model(text).build(data, estimator="laplace", **options)
    assert len(problem.pyomo.Z) == len(data)
    pd.testing.assert_frame_equal(problem.solve().table(), fit.table(), atol=1e-4, rtol=1e-3)
    assert problem.result().converged


def compare(text, data, options, fit):
    found = sem.Model(text).compare(data, ["ipopt", "schur"], estimator="laplace", **options)
    assert found.fits["ipopt"].objective == pytest.approx(fit.objective)
    assert found.table().loc["schur", "distance"] < 1e-6


def several_starts(text, data, options, fit):
    found = sem.Model(text).fit(data, estimator="laplace", starts=2, **options)
    assert found.objective == pytest.approx(fit.objective)
    assert np.allclose(found.optima.loc[0, fit.params.index], fit.params, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "use", [bootstrap, predict, save_and_load, report, build, compare, several_starts]
)
def test_pair(kind, use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    use(*case(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_command_line(kind, command):
    text, data, options, fit = case(kind)
    Path("model.sem").write_text(text, encoding="utf-8")
    data.to_csv("data.csv", index=False)
    flags = " --group g" * ("group" in options) + " --na-values -99" * ("na_values" in options)
    for name, more in (("fit", ""), ("compare", " --solver ipopt")):
        status, out, _ = command(
            f"{name} model.sem data.csv --estimator laplace --json{flags}{more}"
        )
        assert status == 0
        assert json.loads(out)["params"] == pytest.approx(fit.params.to_dict(), abs=1e-6)


@pytest.mark.parametrize("kind", ["gaps", "constraints", "kinks"])
def test_study(kind):
    text = KINDS[kind][0]
    study = sem.study(design(CURVE), 100, 2, ["laplace"], model=sem.Model(text), report=["c"])
    fits = (
        sem.Model(text).fit(sem.simulate(design(CURVE), 100, sample=k), estimator="laplace")
        for k in (0, 1)
    )
    mean = np.mean([fit.params["c"] for fit in fits])
    assert study.table()["bias"].item() == pytest.approx(mean - TRUTH["c"], abs=1e-5)
