"""The command that scores new cases with a saved fit."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from pyomo_sem.cli import arguments as a
from pyomo_sem.cli.output import NOT_CONVERGED, print_json, print_warnings
from pyomo_sem.errors import SemWarning
from pyomo_sem.progress import progress


@a.taking(a.READING)
def predict(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A file that --save wrote.")],
    data: a.DataFile,
    json: a.Json = False,
    scores: a.Scores = None,
    na_values: a.NaValues = None,
    **given: Any,
) -> None:
    """Score new cases with a saved fit. Without --scores or --json, print them as CSV."""
    given |= {"na_values": na_values}
    with progress("Scoring"), warnings.catch_warnings(record=True) as caught:
        from pyomo_sem.data.writing import check_table_output, csv_text, write_table
        from pyomo_sem.fit import load

        warnings.simplefilter("always", SemWarning)
        if scores:
            check_table_output(scores, [fit, data])
        saved = load(fit)
        predicted = saved.predict(a.read_frame(data, given), **a.fit_keywords(given))
    messages = [str(w.message) for w in caught if issubclass(w.category, SemWarning)]
    if scores:
        write_table(predicted, scores, [fit, data])
    if json:
        fitted = {"params": saved.params.to_dict(), "objective": saved.objective}
        cases = {"cases": [*map(str, predicted.index)], "scores": predicted.to_dict("list")}
        print_json({**fitted, "converged": saved.converged, "warnings": messages, **cases})
    elif not scores:
        print(csv_text(predicted), end="")
    print_warnings(messages)
    if not saved.converged:
        raise typer.Exit(NOT_CONVERGED)
