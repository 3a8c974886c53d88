"""What users can call and read. `python -m tests.api.public` prints it, as a release's record."""

import contextlib
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import typer

import pyomo_sem as sem
from pyomo_sem.cli import app, main


def results():
    """One result of every kind, by the call that gives it."""
    example = sem.example("regression")
    model, data = example.model, example.data[:40]
    fit, ml = model.fit(data, starts=2), model.fit(data, estimator="ml")
    return {
        "example": example,
        "fit": fit,
        "ml fit": ml,
        "bootstrap": fit.bootstrap(3),
        "permutation_test": fit.permutation_test(2),
        "lr_test": ml.lr_test(sem.Model(model.text + "a == 0.5").fit(data, estimator="ml")),
        "compare": model.compare(data, ["schur"]),
        "study": sem.study("regression", 30, 2, "W1", standard_errors=True),
    }


def _public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def callables(found):
    """The exported functions and classes, and the methods of those classes and of the results."""
    named = {name: getattr(sem, name) for name in sem.__all__ if name != "plots"}
    named |= {f"plots.{name}": getattr(sem.plots, name) for name in sem.plots.__all__}
    named |= {type(result).__name__: type(result) for result in found.values()}
    for owner, kind in list(named.items()):
        for name in _public(kind) if inspect.isclass(kind) else ():
            if getattr(getattr(kind, name), "__module__", "").startswith("pyomo_sem"):
                named[f"{owner}.{name}"] = getattr(kind, name)
    return {name: thing for name, thing in named.items() if callable(thing)}


def parameters(thing):
    """Of the classes, users call only these three."""
    if inspect.isclass(thing) and thing not in (sem.Model, sem.Design, sem.Moments):
        return []
    return [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]


def _signature(thing):
    texts = {False: [], True: []}
    for p in parameters(thing):
        texts[p.kind is p.KEYWORD_ONLY].append(str(p.replace(annotation=p.empty)))
    return {"in order": texts[False], "any order": texts[True]}


def _command(command):
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    options = [p for p in command.params if p.param_type_name == "option"]

    def text(name, p):
        if p.required:
            return name
        return f"{name}{'...' * p.multiple}={p.default or None!r}"

    return {
        "in order": [text(p.name, p) for p in arguments],
        "any order": [text(flag, p) for p in options for flag in p.opts],
    }


def _frames(found):
    fit, study = found["fit"], found["study"]
    frames = {"fit.table(by_path=True)": fit.table(by_path=True)}
    frames["study.comparison()"] = study.comparison()
    for name, result in found.items():
        if hasattr(result, "table"):
            frames[f"{name}.table()"] = result.table()
        for attribute in _public(result):
            if isinstance(value := getattr(result, attribute), pd.DataFrame):
                frames[f"{name}.{attribute}"] = value
    return frames


def _command_outputs(example):
    """The keys of --json, and the columns of the files that a fit writes."""
    outputs = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("model.sem").write_text(example.model.text, encoding="utf-8")
        example.data[:40].to_csv("data.csv", index=False)
        for line in (
            "fit model.sem data.csv --bootstrap 3 --table t.csv --scores s.csv --save a.fit",
            "predict a.fit data.csv",
            "compare model.sem data.csv --solver schur",
            "simulate regression -n 5",
            "study regression --sizes 30 --samples 2 --methods W1",
        ):
            with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
                main([*line.split(), "--json"])
            outputs[f"{line.split()[0]} --json"] = {"any order": list(json.loads(out.getvalue()))}
        for flag, path in (("--table", "t.csv"), ("--scores", "s.csv")):
            outputs[f"fit {flag}"] = {"in order": list(pd.read_csv(path))}
    return outputs


def interface(found):
    """For each subject, the entries that must keep their position and those that must only stay."""
    root = typer.main.get_command(app)
    record = {f"{name}()": _signature(thing) for name, thing in callables(found).items()}
    for name, command in {"": root, **root.commands}.items():
        record[f"pyomo-sem {name}".strip()] = _command(command)
    for name, result in found.items():
        record[f"attributes of {name}"] = {"any order": _public(result)}
    for name, frame in _frames(found).items():
        record[f"columns of {name}"] = {"in order": list(frame)}
    for name in ("fit", "ml fit"):
        record[f"{name}.params"] = {"in order": list(found[name].params.index)}
        record[f"{name}.measures"] = {"any order": list(found[name].measures)}
    return record | _command_outputs(found["example"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", sem.SemWarning)
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface(results()).items())
    print("{\n" + ",\n".join(lines) + "\n}")
