"""Each loss and penalty, with groups, gaps and a constraint, in each use of a fit."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
FACTOR = "latent: X\nx1 = X\nx2 = c*X\nx3 = e*X\ny = a*X + d*w\n"
DESIGN = sem.Design(
    FACTOR,
    params={"c": 0.8, "e": 1.1, "a": 0.7, "d": 0.0},
    error_sds=dict.fromkeys(("x1", "x2", "x3", "y"), 0.2),
    exogenous={"X": {"sd": 1}, "w": {"sd": 1}},
)
TEXT = FACTOR + "equal: c, e\nc <= 0.75\n"
LASSO = TEXT + "penalize: 400*abs(d)"
KINDS = {
    "huber": (TEXT, {"loss": "huber", "weights": "W1", "solver": "schur"}),
    "absolute": (TEXT, {"loss": "absolute", "weights": "W1"}),
    "lasso": (LASSO, {}),
    "lasso under laplace": (LASSO, {"estimator": "laplace"}),
}


@cache
def case(kind):
    text, options = KINDS[kind]
    data = sem.simulate(DESIGN, 50).assign(g=["a", "b"] * 25)
    data.loc[:2, "x2"] = np.nan
    data.loc[5, "y"] += 1.5
    fit = sem.Model(text).fit(data, group="g", **options)
    assert fit.converged and fit.identified
    assert fit.params["c"] == pytest.approx(0.75, abs=1e-6)
    assert (fit.params[["d", "d.g2"]] == 0).all() == (text is LASSO)
    assert any("takes over its noise" in w for w in fit.warnings) == (kind == "absolute")
    return text, data, options, fit


def bootstrap(text, data, options, fit):
    found = fit.bootstrap(2)
    assert found.failures == 0
    assert (found.estimates["a"] - fit.params["a"]).abs().between(1e-6, 0.4).all()
    assert (found.estimates["d"] == 0).all() == (text is LASSO)


def save_load_and_predict(text, data, options, fit):
    fit.save("saved.fit")
    loaded = sem.load("saved.fit")
    assert loaded.summary() == fit.summary()
    rows = [1, 5, 8]
    pd.testing.assert_frame_equal(loaded.predict(data.loc[rows]), fit.scores.loc[rows], atol=1e-4)


def profile(text, data, options, fit):
    with pytest.raises(sem.ModelError, match=r"no profile|known weights|has penalties"):
        fit.profile("a")


def study(text, data, options, fit):
    method, loss = options.get("estimator", "W1"), options.get("loss", "squared")
    line = "y = a*x1 + d*w" + "; penalize: 400*abs(d)" * (text is LASSO)
    given = {"model": line, "report": "a", "checkpoint": "study.jsonl"}
    found = sem.study(DESIGN, 30, 2, method, loss=loss, **given)
    alike = options | ({} if method == "laplace" else {"weights": "W1"})
    fits = [sem.Model(line).fit(sem.simulate(DESIGN, 30, sample=k), **alike) for k in (0, 1)]
    assert found.table()["mean"].item() == pytest.approx(np.mean([f.params["a"] for f in fits]))
    if loss != "squared":
        with pytest.raises(sem.DataError, match="differs in loss"):
            sem.study(DESIGN, 30, 2, method, **given)


@pytest.mark.parametrize("use", [bootstrap, save_load_and_predict, profile, study])
@pytest.mark.parametrize("kind", KINDS)
def test_pair(kind, use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    use(*case(kind))


def test_the_command_line_and_the_report(command):
    case("huber")[1].to_csv("data.csv", index=False)
    text = "y = a*x1 + d*w; penalize: 400*abs(d)"
    Path("model.sem").write_text(text, encoding="utf-8")
    status, output, _ = command("fit model.sem data.csv --loss huber --json --report page.html")
    expected = sem.Model(text).fit("data.csv", loss="huber")
    assert status == 0 and json.loads(output)["objective"] == pytest.approx(expected.objective)
    page = Path("page.html").read_text(encoding="utf-8")
    assert "loss=" in page and "huber" in page and "threshold[y]" in page and "exactly 0" in page
