"""A sample with clusters and weights, with each thing that is done with a fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
TEXT = "f =~ x4 + a*x5 + b*x6\na + b == 2"
DESIGNS = {
    "cls": {"cluster": "class"},
    "laplace": {"cluster": "class", "sampling_weights": "w"},
    "ml": {"cluster": "class", "sampling_weights": "w"},
}


@pytest.fixture(scope="module", params=DESIGNS)
def case(request, pupils_with_gaps):
    data = pupils_with_gaps[60:240]
    options = {"estimator": request.param, "group": "school", **DESIGNS[request.param]}
    fit = sem.Model(TEXT).fit(data, **options)
    assert fit.converged and fit.identified
    return data, options, fit


def predict(data, options, fit):
    new = data[["school", "x4", "x5", "x6"]][:3]
    # Centring moves the scores of least squares a little.
    pd.testing.assert_frame_equal(fit.predict(new), fit.scores[:3], atol=0.02)


def save_load_and_bootstrap(data, options, fit):
    fit.save("saved.fit")
    loaded = sem.load("saved.fit")
    assert loaded.summary() == fit.summary() and loaded.measures == fit.measures
    assert ("sampling weights from w" in fit.summary()) == ("sampling_weights" in options)
    for name in ("cluster_of_case", "sampling_weights"):
        np.testing.assert_array_equal(*(getattr(f._results.dataset, name) for f in (fit, loaded)))
    resampled = loaded.bootstrap(2).estimates
    assert (resampled["a"] + resampled["b"]).tolist() == pytest.approx([2, 2])
    assert (resampled["a"] - fit.params["a"]).abs().between(1e-6, 0.3).all()


def report(data, options, fit):
    fit.report("report.html", level=0.9)
    page = Path("report.html").read_text(encoding="utf-8")
    assert "30 clusters by class" in page and "30 clusters" in fit._repr_html_()
    assert '<th scope="col">90% low' in page
    assert all(f"{name}=&#39;{value}&#39;" in page for name, value in options.items())


def build(data, options, fit):
    if options["estimator"] != "ml":
        problem = sem.Model(TEXT).build(data, **options)
        assert len(problem.pyomo.Z) == len(data)
        pd.testing.assert_frame_equal(problem.solve().table(), fit.table(), atol=1e-4, rtol=1e-3)


def refusals(data, options, fit):
    for use in (lambda: fit.profile("a"), fit.permutation_test):
        with pytest.raises(sem.ModelError, match="cluster"):
            use()


def test_refusals_before_a_fit(pupils):
    with pytest.raises(sem.SemError, match="independent cases of equal weight"):
        sem.study("regression", cluster="class")
    for use in (sem.Model(TEXT).build, sem.Model(TEXT).compare):
        with pytest.raises(sem.ModelError, match="cls takes no sampling_weights"):
            use(pupils, sampling_weights="w")


@pytest.mark.parametrize("use", [predict, save_load_and_bootstrap, report, build, refusals])
def test_pair(case, use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pyomo_sem.report.gallery.gallery", lambda *_, **__: [])
    use(*case)


def test_command_line(command, pupils):
    pupils.to_csv("data.csv", index=False)
    fits, flags = [], "--estimator ml --cluster class --sampling-weights w --level 0.8"
    for name, text in (("small", "x4 ~ b*x1 + 0*x7"), ("large", "x4 ~ b*x1 + x7")):
        Path(f"{name}.sem").write_text(text, encoding="utf-8")
        fits.append(
            sem.Model(text).fit(pupils, estimator="ml", cluster="class", sampling_weights="w")
        )
        line = f"fit {name}.sem data.csv {flags} --save {name}.fit --table t.csv --bootstrap 3"
        status, out, _ = command(line + " --json" * (name == "large"))
        assert status == 0 and (name == "large" or ("80% low" in out and " 10% " in out))
    low = pytest.approx(fits[1].table(0.8).loc["b", "ci_low"])
    assert json.loads(out)["table"]["b"]["ci_low"] == low == pd.read_csv("t.csv")["ci_low"][0]
    resampled = fits[1].bootstrap(3).table(0.8).loc["b", "ci_low"]
    assert json.loads(out)["bootstrap"]["table"]["b"]["ci_low"] == pytest.approx(resampled)

    test = fits[0].lr_test(fits[1])
    assert json.loads(command("lr-test small.fit large.fit --json")[1]) == vars(test)
    assert command("lr-test large.fit small.fit")[1].startswith(f"chi2 {test.chi2:.3f} (scaled by")
    for line, says in (
        ("lr-test large.fit large.fit", "as many parameters"),
        ("lr-test large.fit absent.fit", "absent.fit"),
        ("fit large.sem data.csv --level 95", "between 0 and 1"),
    ):
        status, _, errors = command(line)
        assert status == 2 and says in errors
