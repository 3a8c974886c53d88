"""The commands that fit a model, or show one."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyomo_sem.arguments import check_level
from pyomo_sem.cli import arguments as a
from pyomo_sem.cli.additions import ADDITIONS, Additions, additions_to, check_additions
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


def _table_with(fit: "Fit", added: Additions, level: float) -> "pd.DataFrame":
    table = fit.table(level, by_path=True).rename_axis("path")
    for name, values in added.columns.items():
        table[name] = table["parameter"].map(values) if isinstance(values, dict) else values
    return table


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
    check_additions(given)
    with working("Working"):
        from pyomo_sem.data.writing import write_table
        from pyomo_sem.model import Model
        from pyomo_sem.report.summary import table_lines

        inputs = [model_path, data if isinstance(data, Path) else data.data_path]
        _check_outputs(given, inputs)
        model = Model.from_file(model_path)
        frame = a.read_cases_or_moments(data, given) if isinstance(data, Path) else data.data
        keywords = a.fit_keywords(given)
        with printing_input_warnings() as printed:
            result = model.fit(frame, **keywords)
        added = additions_to(result, given)
        record = _record(result, level) | added.record if given["json"] else None
        if given["scores"]:
            write_table(_marked_if_flawed(result.scores, result), given["scores"], inputs)
        if given["table"]:
            by_path = _table_with(result, added, level)
            write_table(_marked_if_flawed(by_path, result), given["table"], inputs)
        if given["save"]:
            result.save(given["save"])
        if given["report"]:
            result.report(given["report"], level=level, **added.for_report)
    if record is None:
        print(
            "\n".join([result.summary(level), *(x for t in added.tables for x in table_lines(t))])
        )
    else:
        print_json(record)
    # On a terminal the summary has just shown them.
    if record is not None or not sys.stdout.isatty():
        print_warnings(message for message in result.warnings if message not in printed)
    print_warnings(dict.fromkeys(added.warnings))
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@a.taking(
    a.OUTPUTS,
    ADDITIONS,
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


@a.taking(a.OUTPUTS, ADDITIONS, a.FITTING, a.TUNING)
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
