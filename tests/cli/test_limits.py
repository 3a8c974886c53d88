"""Inputs past a limit are refused before any fitting, and a lack of memory is named."""

from pathlib import Path

import cyipopt
import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from pyomo_sem import fitting
from pyomo_sem.data import reading
from pyomo_sem.language import limits
from pyomo_sem.resampling import replicates
from pyomo_sem.solving.adapters import ipopt
from tests import samples

MODELS = {
    "GROUPS": (2, "F =~ a + b + c", "--group g", "has 3 groups, and the limit is 2"),
    "TERMS_IN_GROUPS": (5, "a ~ b + c", "--group g", "terms and equations, and the limit is 5"),
    "COLUMNS": (2, "F =~ a + b + c", "", "3 observed variables, and the limit is 2"),
    "PATHS": (3, "a + b ~ k*c + k*d", "", "4 loadings and regression terms, and the limit is 3"),
    "PARAMETERS": (2, "a = k*b + l*c + m*d", "", "3 parameters, and the limit is 2"),
}


@pytest.fixture
def run(command):
    cases = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("abcd"))
    cases.assign(g=[1, 2, 3] * 10).to_csv("d.csv", index=False)

    def run(model, flags=""):
        Path("m.sem").write_text(model)
        return command(f"fit m.sem d.csv {flags}")

    return run


def raise_memory_error(*_, **__):
    raise MemoryError


@pytest.mark.parametrize("limit", MODELS)
def test_a_model_past_a_limit(run, monkeypatch, limit):
    most, model, flags, message = MODELS[limit]
    monkeypatch.setattr(limits, limit, most)
    monkeypatch.setattr(fitting, "find_estimator", pytest.fail)
    status, _, err = run(model, flags)
    assert (status, message in err) == (2, True)


@pytest.mark.parametrize("flag", ["--bootstrap", "--starts"])
def test_a_billion_is_refused_before_the_fit(run, monkeypatch, flag):
    monkeypatch.setattr(fitting, "find_estimator", pytest.fail)
    status, _, err = run("a ~ b", f"{flag} 1000000000")
    assert (status, "not 1,000,000,000. Ask for fewer" in err) == (2, True)


def test_a_billion_in_python():
    fit = sem.Model(samples.LINE).fit(samples.line(30))
    for work in (fit.bootstrap, fit.permutation_test, lambda n: sem.study("ganzach", samples=n)):
        with pytest.raises(sem.ModelError, match="at most 1,000,000"):
            work(10**9)


def test_a_large_model_within_the_limits_says_that_it_is_slow(run, monkeypatch):
    monkeypatch.setattr(limits, "SLOW_PARAMETERS", 1)
    status, _, err = run("a = k*b + l*c")
    assert (status, "2 parameters, so the fit may take many minutes" in err) == (0, True)


def test_replicates_are_made_as_they_are_needed(monkeypatch):
    given = []
    monkeypatch.setattr(replicates, "run_tasks", lambda _, tasks, *__: given.append(tasks) or [])
    replicates.run_replicates(pytest.fail, 10**6, 0, 1, "")
    assert isinstance(given[0], range)


@pytest.mark.parametrize(
    ("status", "log", "is_memory"),
    [
        (-3, "MUMPS returned INFO(1) =-13 - out of memory when trying to allocate", True),
        (-3, "Error=-7 returned from MUMPS in Factorization.", True),
        (-102, "", True),
        (-3, "WARNING: Problem in step computation; switching to emergency mode.", False),
    ],
)
def test_ipopt_without_memory(run, monkeypatch, status, log, is_memory):
    class Failing(cyipopt.Problem):
        def add_option(self, name, value):
            if name == "output_file":
                Path(value).write_text(log)
            else:
                super().add_option(name, value)

        def solve(self, start):
            return start, super().solve(start)[1] | {"status": status}

    monkeypatch.setattr(cyipopt, "Problem", Failing)
    monkeypatch.setattr(ipopt, "_LOGGED_FROM", 0)
    code, _, err = run("F =~ a + b + c", "--weights W1")
    assert (code, "out of memory" in err, "--solver schur" in err) == (
        1 + is_memory,
        *[is_memory] * 2,
    )


def test_python_without_memory(monkeypatch):
    monkeypatch.setattr(cyipopt, "Problem", raise_memory_error)
    with pytest.raises(sem.SolverError, match=r"out of memory.*schur") as caught:
        sem.Model(samples.LINE).fit(samples.line(30))
    assert isinstance(caught.value, MemoryError)


def test_a_file_too_large_for_memory(run, monkeypatch):
    monkeypatch.setattr(reading, "read_delimited", raise_memory_error)
    status, _, err = run("a ~ b")
    assert (status, "out of memory while reading d.csv" in err) == (2, True)
