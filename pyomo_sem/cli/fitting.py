"""The commands that fit a model, or show one."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyomo_sem.arguments import check_level, check_replicates
from pyomo_sem.cli import arguments as a
from pyomo_sem.cli.diagnosing import DIAGNOSIS, check_estimator, diagnose, with_standardised
from pyomo_sem.cli.effects import checks_text, effects, requested
from pyomo_sem.cli.output import (
    NOT_CONVERGED,
    print_json,
    print_warnings,
    printing_input_warnings,
    working,
)
from pyomo_sem.errors import DataError
from pyomo_sem.examples import Example, examples
from pyomo_sem.examples import example as shipped_example

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_sem.fit import Fit
    from pyomo_sem.resampling.bootstrap import Bootstrap
    from pyomo_sem.resampling.profile import ProfileInterval


def _record(fit: "Fit", level: float) -> dict[str, Any]:
    return {
        "params": fit.params.to_dict(),
        "objective": fit.objective,
        "converged": fit.converged,
        "identified": fit.identified,
        "status": fit.status,
        "warnings": fit.warnings,
        "weights": fit.weights.to_dict(),
        "measures": fit.measures,
        "level": level,
        "table": fit.table(level).to_dict("index"),
        "table_notes": fit.table_notes,
        "constraints": fit.constraints.reset_index(names="name").to_dict("records"),
    }


def _bootstrap_text(fit: "Fit", resampled: "Bootstrap", level: float) -> str:
    from pyomo_sem.report.estimates import bootstrap_intervals
    from pyomo_sem.report.summary import table_lines

    table = bootstrap_intervals(fit._results, fit._inference, resampled, level)
    return "\n".join(table_lines(table))


def _profile_text(profiles: Sequence["ProfileInterval"]) -> str:
    from pyomo_sem.report.estimates import profile_intervals
    from pyomo_sem.report.summary import table_lines

    return "\n".join(table_lines(profile_intervals(profiles)))


def _table_with_intervals(
    fit: "Fit", resampled: "Bootstrap | None", profiles: Sequence["ProfileInterval"], level: float
) -> "pd.DataFrame":
    table = fit.table(level, by_path=True).rename_axis("path")
    for end in ("low", "high") if profiles else ():
        table[f"profile_{end}"] = table["parameter"].map(
            {p.name: getattr(p, end) for p in profiles}
        )
    if resampled is None:
        return table
    intervals = resampled.table(level)[["se", "ci_low", "ci_high"]].add_prefix("bootstrap_")
    return table.join(intervals, on="parameter")


def _marked_if_flawed(table: "pd.DataFrame", fit: "Fit") -> "pd.DataFrame":
    """The file outlives the warning on the terminal."""
    from pyomo_sem.report.facts import flaw

    if found := flaw(fit._results):
        table = table.copy()
        table.insert(0, "do not rely on these numbers", found, allow_duplicates=True)
    return table


def _check_outputs(given: Mapping[str, Any], inputs: Sequence[Path]) -> None:
    from pyomo_sem.data.writing import check_output, check_page_output, check_table_output

    checks = dict.fromkeys(("scores", "table"), check_table_output)
    checks |= {"save": check_output, "report": check_page_output}
    outputs = {name: given[name] for name in checks if given[name]}
    for name, path in outputs.items():
        checks[name](path, inputs)
    if len({path.resolve() for path in outputs.values()}) < len(outputs):
        raise DataError("Two outputs would go to the same file. Give each a name of its own.")


def _fit_and_tell(model_path: Path, data: Path | Example, given: Mapping[str, Any]) -> None:
    check_level(level := given["level"])
    if given["replicates"] is not None:
        check_replicates(given["replicates"], "--bootstrap: the number of replicates")
    check_estimator(given)
    wanted = requested(given)
    with working("Working"):
        from pyomo_sem.data.writing import write_table
        from pyomo_sem.model import Model

        inputs = [model_path, data if isinstance(data, Path) else data.data_path]
        _check_outputs(given, inputs)
        model = Model.from_file(model_path)
        frame = a.read_cases_or_moments(data, given) if isinstance(data, Path) else data.data
        keywords = a.fit_keywords(given)
        with printing_input_warnings() as printed:
            result = model.fit(frame, **keywords)
        asked = dict.fromkeys(given["profiles"] or ())
        profiles = [result.profile(name, level) for name in asked if result.converged]
        resampled = None
        if given["replicates"] is not None and result.converged:
            resampled = result.bootstrap(given["replicates"], given["seed"], keywords["jobs"])
        diagnosis = diagnose(result, given)
        record = _record(result, level) | diagnosis.record if given["json"] else None
        if given["scores"]:
            write_table(_marked_if_flawed(result.scores, result), given["scores"], inputs)
        if given["table"]:
            by_path = _table_with_intervals(result, resampled, profiles, level)
            if given["standardized"]:
                by_path = with_standardised(by_path, diagnosis)
            write_table(_marked_if_flawed(by_path, result), given["table"], inputs)
        if given["save"]:
            result.save(given["save"])
        if given["report"]:
            result.report(given["report"], bootstrap=resampled, profiles=profiles, level=level)
        slopes = effects(result, wanted, level)
        checks = result.check_shape() if given["check_shape"] and result._results.is_sound else None
    if record is None:
        print(result.summary(level))
        if resampled is not None:
            print(_bootstrap_text(result, resampled, level))
        if profiles:
            print(_profile_text(profiles))
        if diagnosis.lines:
            print("\n".join(diagnosis.lines))
        for slope in slopes:
            print(slope.text(level))
        if checks is not None:
            print(checks_text(checks))
    else:
        if checks is not None:
            record["shape_checks"] = checks.to_dict("index")
        if slopes:
            record["effects"] = [slope.record() for slope in slopes]
        if profiles:
            record["profiles"] = {
                p.name: {"low": p.low, "high": p.high, "warnings": p.warnings} for p in profiles
            }
        if resampled is not None:
            table = resampled.table(level).to_dict("index")
            record["bootstrap"] = {"table": table, "failures": resampled.failures}
        print_json(record)
    # On a terminal the summary has just shown them.
    if record is not None or not sys.stdout.isatty():
        print_warnings(message for message in result.warnings if message not in printed)
    print_warnings(() if resampled is None else resampled.warnings)
    print_warnings(dict.fromkeys(warning for p in profiles for warning in p.warnings))
    print_warnings(diagnosis.warnings)
    print_warnings(dict.fromkeys(warning for slope in slopes for warning in slope.warnings))
    print_warnings(
        ["The check of shapes was left out."] * (given["check_shape"] and checks is None)
    )
    if not result.converged:
        print_warnings(["The profiles were left out."] * bool(asked))
        print_warnings(["The bootstrap was left out."] * (given["replicates"] is not None))
        raise typer.Exit(NOT_CONVERGED)


@a.taking(
    a.OUTPUTS,
    DIAGNOSIS,
    a.FITTING,
    a.TUNING,
    a.MATCHING,
    a.SAMPLING,
    a.MISSING,
    a.MOMENTS,
    a.READING,
)
def fit(model: a.ModelFile, data: a.DataFile, **given: Any) -> None:
    """Fit a model to a data file."""
    _fit_and_tell(model, data, given)


@a.taking(a.OUTPUTS, DIAGNOSIS, a.FITTING, a.TUNING)
def example(
    name: Annotated[str | None, typer.Argument(help="Without it, list the examples.")] = None,
    **given: Any,
) -> None:
    """List the shipped examples, or fit one."""
    if name is not None:
        chosen = shipped_example(name)
        if not given["json"]:
            print(chosen.model_path.read_text(encoding="utf-8"))
        _fit_and_tell(chosen.model_path, chosen, given)
    elif given["json"]:
        print_json({known.name: known.description for known in examples().values()})
    else:
        for known in examples().values():
            print(f"{known.name:<13}{known.description}")


@a.taking(a.MATCHING, a.MOMENTS, a.READING)
def equations(
    model: a.ModelFile,
    data: Annotated[Path | None, typer.Argument(help="Tells columns from parameters.")] = None,
    **given: Any,
) -> None:
    """Print the equations and constraints that a model stands for."""
    from pyomo_sem.model import Model

    frame = None if data is None else a.read_cases_or_moments(data, given)
    print(Model.from_file(model).equations(frame, **a.fit_keywords(given)))
