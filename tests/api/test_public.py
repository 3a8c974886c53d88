"""What was released stays, and help() explains it. A release adds its record to released/."""

import doctest
import inspect
import json
import re
from pathlib import Path

import matplotlib
import pytest

import pyomo_sem as sem
from tests.api import public

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


@pytest.fixture(scope="module")
def results():
    return public.results()


def broken_promises(released, current):
    """New entries may follow the old ones, but a new argument must have a default."""
    broken = [f"{subject} is gone" for subject in released if subject not in current]
    for subject in released.keys() & current.keys():
        old, new = released[subject], current[subject]
        ordered, now = old.get("in order", []), [e for entries in new.values() for e in entries]
        if new.get("in order", [])[: len(ordered)] != ordered:
            broken.append(f"{subject} no longer starts with {ordered}")
        broken += [f"{subject} lacks {e}" for e in old.get("any order", []) if e not in now]
        if subject.startswith("pyomo-sem") or re.fullmatch(r"[\w.]+\(\)", subject):
            added = set(now).difference(*old.values())
            broken += [f"{subject} now requires {e}" for e in added if "=" not in e]
    return broken


def test_released_signatures_flags_and_columns_stay(results):
    current = public.interface(results)
    assert RELEASES
    for release in RELEASES:
        assert broken_promises(json.loads(release.read_text()), current) == [], release.stem


@pytest.mark.parametrize(
    ("in_order", "any_order", "allowed"),
    [
        (["a", "b=1", "d=0"], ["e=0", "c=2"], True),
        (["b=1", "a"], ["c=2"], False),
        (["a", "b=2"], ["c=2"], False),
        (["a", "b=1"], ["d=2"], False),
        (["a", "b=1"], ["c=2", "d"], False),
    ],
)
def test_only_optional_additions_are_allowed(in_order, any_order, allowed):
    released = {"f()": {"in order": ["a", "b=1"], "any order": ["c=2"]}}
    current = {"f()": {"in order": in_order, "any order": any_order}}
    assert (broken_promises(released, current) == []) == allowed


def section(thing, title):
    pattern = rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)"
    found = re.search(pattern, inspect.getdoc(thing) or "", re.M | re.S)
    return found[1] if found else ""


def test_every_public_callable_documents_its_parameters_and_result(results):
    faults = []
    for name, thing in public.callables(results).items():
        entries = re.findall(r"^(\w+(?:, \w+)*) : .*\n {4}\S", section(thing, "Parameters"), re.M)
        documented = {parameter for entry in entries for parameter in entry.split(", ")}
        if wrong := documented ^ {parameter.name for parameter in public.parameters(thing)}:
            faults.append(f"{name}: Parameters and the signature differ in {sorted(wrong)}")
        # A dataclass without a docstring is given its signature as one.
        if not thing.__doc__ or thing.__doc__.startswith(f"{name}("):
            faults.append(f"{name}: no docstring")
        returns = not inspect.isclass(thing) and inspect.signature(thing).return_annotation
        if returns and not section(thing, "Returns"):
            faults.append(f"{name}: no Returns")
        if "docs/" in (thing.__doc__ or ""):
            faults.append(f"{name}: points to docs/, which the wheel lacks")
    assert faults == []


def test_the_examples_in_the_docstrings_run(results, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for name, thing in {"pyomo_sem": sem, **public.callables(results)}.items():
        text = inspect.getdoc(thing) or ""
        runner.run(doctest.DocTestParser().get_doctest(text, {"sem": sem}, name, None, 0))
    matplotlib.pyplot.close("all")
    assert runner.failures == 0 < runner.tries
