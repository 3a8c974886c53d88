"""What a study computes, what it leaves out, and how it resumes."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyomo_sem as sem
from pyomo_sem.simulation import studies

LINE = sem.Design(
    "y = b*x + t\ntwice := 2*b",
    params={"b": 0.5, "t": 1},
    error_sds={"y": 1},
    exogenous={"x": {"sd": 1}},
    n=40,
)
SMALL = {"sizes": [30, 40], "samples": 3, "methods": ["W1", "Ww"], "standard_errors": True}


def test_the_table_is_that_of_ordinary_regressions_on_the_same_samples():
    result = sem.study(LINE, samples=20, methods="W1", standard_errors=True, seed=3)
    slopes, errors = np.zeros((2, 20))
    for k in range(20):
        x, y = sem.simulate(LINE, seed=3, sample=k)[["x", "y"]].to_numpy().T
        slopes[k], intercept = stats.linregress(x, y)[:2]
        x, residuals = x - x.mean(), y - slopes[k] * x - intercept
        errors[k] = np.linalg.norm(x * residuals) / (x @ x)
    own = result.estimates.query("parameter == 'b'")
    assert list(own) == ["n", "method", "sample", "parameter", "estimate", "se", "true"]
    np.testing.assert_allclose(own["estimate"], slopes, atol=1e-7)
    np.testing.assert_allclose(own["se"], errors, rtol=0.03)
    table = result.table().loc[40, "W1"]
    expected = {
        "bias": slopes.mean() - 0.5,
        "sd": slopes.std(ddof=1),
        "rmse": np.sqrt(np.mean((slopes - 0.5) ** 2)),
        "coverage": np.mean(np.abs(slopes - 0.5) < stats.norm.ppf(0.975) * own["se"]),
        "failures": 0,
    }
    assert dict(table.loc["b", list(expected)]) == pytest.approx(expected, abs=1e-6)
    assert table.loc["twice", "bias"] == pytest.approx(2 * expected["bias"], abs=1e-6)


def test_the_result_does_not_depend_on_the_workers_or_the_other_cells():
    alone = sem.study("regression", **SMALL).estimates
    shared = sem.study("regression", **SMALL, jobs=2).estimates
    pd.testing.assert_frame_equal(alone, shared, check_exact=True)
    one_cell = sem.study("regression", 40, 3, "Ww").estimates
    assert list(one_cell["estimate"]) == list(alone.query("n == 40 and method == 'Ww'")["estimate"])


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"solver_options": {"max_iter": 1}}, "iteration limit"),
        ({"model": "latent: X\nx1 = c*X\nx2 = c*X\ny1 = a*X"}, "not identified"),
    ],
)
def test_failed_fits_are_counted_and_never_averaged(keywords, status):
    with pytest.warns(sem.SemWarning, match="2 of 2 fits failed"):
        result = sem.study("regression", 30, 2, "W1", **keywords)
    assert result.estimates.empty
    assert [status in text for text in result.failures["status"]] == [True, True]
    row = result.table().iloc[0]
    assert (row["samples"], row["failures"]) == (0, 2)
    assert row[["bias", "sd", "rmse"]].isna().all()


def test_true_values_that_break_the_centring_are_pointed_out():
    design = sem.example("exponential").design
    with pytest.warns(sem.SemWarning, match="population breaks"):
        sem.study(replace(design, exogenous={"X0": {"mean": 0.2, "sd": 1}}), 30, 2, "W1")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"methods": ["W1", "Wx"]}, "no method 'Wx'"),
        ({"methods": []}, "one value or a list"),
        ({"sizes": [50, 2.5]}, "whole number"),
        ({"samples": 1}, "from 2 up"),
        ({"report": "slope"}, "'slope' is no parameter"),
        ({"weight_options": {"box": 2}}, "no weight option of these methods"),
        ({"ml_options": {"nodes": 2}}, "only to the methods 'ml'"),
        ({"jobs": 0}, "jobs must be"),
    ],
)
def test_bad_options(keywords, message):
    with pytest.raises(sem.ModelError, match=message):
        sem.study(LINE, **keywords)


@pytest.fixture
def watched(monkeypatch):
    """The samples that are fitted. Setting `stop_after` interrupts the study."""
    run_sample = studies.run_sample

    def watch(plan, task):
        if len(watch.tasks) == watch.stop_after:
            raise KeyboardInterrupt
        watch.tasks.append(task)
        return run_sample(plan, task)

    watch.tasks, watch.stop_after = [], None
    monkeypatch.setattr(studies, "run_sample", watch)
    return watch


def test_an_interrupted_study_resumes_to_the_same_result(tmp_path, watched):
    path, watched.stop_after = tmp_path / "run.jsonl", 4
    with pytest.raises(KeyboardInterrupt):
        sem.study("regression", **SMALL, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-15])
    watched.tasks, watched.stop_after = [], None
    resumed = sem.study("regression", **SMALL, checkpoint=path)
    assert watched.tasks == [(40, 0, ["Ww"]), (40, 1, ["W1", "Ww"]), (40, 2, ["W1", "Ww"])]
    reread = sem.study("regression", **SMALL, checkpoint=path)
    assert len(watched.tasks) == 3
    unbroken = sem.study("regression", **SMALL)
    for result in (resumed, reread):
        pd.testing.assert_frame_equal(result.estimates, unbroken.estimates, check_exact=True)
        pd.testing.assert_frame_equal(result.fits, unbroken.fits)


def test_a_checkpoint_grows_with_its_study(tmp_path, watched):
    for samples in (2, 3):
        sem.study(LINE, samples=samples, checkpoint=tmp_path / "run")
    assert [sample for _, sample, _ in watched.tasks] == [0, 1, 2]
    assert len(sem.study(LINE, samples=2, checkpoint=tmp_path / "run").fits) == 2


def test_a_checkpoint_of_release_0_1_0_resumes_with_a_warning(tmp_path, watched):
    """That release wrote the fixture, with this call and two samples. It is never rewritten."""
    path = shutil.copy(Path(__file__).parent / "fixtures" / "0.1.0-regression.jsonl", tmp_path)
    before = Path(path).read_bytes()
    keywords = {"methods": ["Ww", "ml"], "standard_errors": True, "checkpoint": path}
    shares = f"4 from version 0.1.0, 2 from version {sem.__version__}"
    for _ in range(2):  # the second time, all fits are read from the file
        with pytest.warns(sem.SemWarning, match=shares):
            resumed = sem.study("regression", 40, 3, **keywords)
        assert watched.tasks == [(40, 2, ["Ww", "ml"])]
    assert Path(path).read_bytes().startswith(before)
    assert resumed.estimates["estimate"][0] == json.loads(before.splitlines()[1])["estimates"][0]
    assert sem.study("regression", 30, 2, **keywords).warnings == []
    with pytest.raises(sem.DataError, match="differs in random numbers, seed"):
        sem.study("regression", 40, 3, seed=1, **keywords)


@pytest.mark.parametrize(
    ("changes", "differs"),
    [
        ({"seed": 1}, "seed"),
        ({"design": replace(LINE, error_sds={"y": 2})}, "design"),
        ({"model": "y = b*x + t"}, "model"),
        ({"solver": "ipopt"}, "solver"),
        ({"standard_errors": True}, "standard_errors"),
        ({"report": "t"}, "report"),
    ],
)
def test_another_studys_checkpoint_is_refused_and_kept(tmp_path, changes, differs):
    path = tmp_path / "run.jsonl"
    keywords = {"design": LINE, "samples": 2, "methods": "W1", "checkpoint": path}
    sem.study(**keywords)
    before = path.read_bytes()
    with pytest.raises(sem.DataError, match=f"another study.*{differs}"):
        sem.study(**keywords | changes)
    assert path.read_bytes() == before


def test_other_files_are_refused_and_kept(tmp_path):
    path = tmp_path / "run.jsonl"
    sem.study(LINE, samples=2, checkpoint=path)
    header, first, second = path.read_text().splitlines(keepends=True)
    for text, message in (
        ("x,y\n1,2", "not a study's checkpoint"),
        (json.dumps(json.loads(header) | {"version": 2}) + "\n", "format version 2"),
        (header + first[:20] + "\n" + second, "Line 2 .* damaged"),
        (header + first + json.dumps(json.loads(second) | {"estimates": [1.0]}) + "\n", "Line 3"),
    ):
        path.write_text(text)
        with pytest.raises(sem.DataError, match=message):
            sem.study(LINE, samples=2, checkpoint=path)
        assert path.read_text() == text
