"""The commands that draw data from a design, and run Monte Carlo studies of it."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from pyomo_sem.cli import arguments as a
from pyomo_sem.cli.output import NOT_CONVERGED, print_json, print_warnings, working
from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.examples import PAPER_STUDIES
from pyomo_sem.progress import progress

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_sem.simulation.design import Design
    from pyomo_sem.simulation.outcome import Study

_DESIGN = "A design's TOML file, or a shipped example's name."
_FORMATS = "a CSV, TSV, xlsx or Parquet file."
_HEADINGS = {
    "published_bias": "publ. bias",
    "published_sd": "publ. sd",
    "rmse_ratio": "rmse/publ.",
}

Seed = Annotated[int | None, Option(metavar="N", help="The seed; by default the design's.")]


def simulate(
    design: Annotated[str, Argument(metavar="DESIGN", help=_DESIGN)],
    n: Annotated[int | None, Option("--n", "-n", metavar="N", help="How many cases.")] = None,
    seed: Seed = None,
    sample: Annotated[int, Option(metavar="N", help="Which sample of a study to draw.")] = 0,
    scores: Annotated[bool, Option("--scores", help="Add the true latents as columns.")] = False,
    output: Annotated[Path | None, Option(metavar="FILE", help=f"Write to {_FORMATS}")] = None,
    json: a.Json = False,
) -> None:
    """Draw data from a model and its true values."""
    with progress("Working"):
        from pyomo_sem.data.writing import check_table_output, csv_text, write_table
        from pyomo_sem.simulation import sampling
        from pyomo_sem.simulation.design import find_design

        found = find_design(design)
        if output:
            check_table_output(output, found.files)
        frame = sampling.simulate(found, n, seed=seed, sample=sample, scores=scores)
        if output:
            write_table(frame, output, found.files, index=False)
    if json:
        print_json({"params": found.population.params, "data": frame.to_dict("list")})
    elif not output:
        sys.stdout.write(csv_text(frame, index=False))


def _items(text: str | None) -> list[str] | None:
    return None if text is None else [item.strip() for item in text.split(",")]


def _sizes(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(size) for size in text.split(",")]
    except ValueError:
        raise ModelError(f"--sizes takes whole numbers, as in 100,500, not '{text}'.") from None


def _keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    from pyomo_sem.model import Model

    return a.fit_keywords(given) | {
        "sizes": _sizes(given["sizes"]),
        "samples": given["samples"],
        "methods": _items(given["methods"]),
        "report": _items(given["report"]),
        "standard_errors": given["standard_errors"],
        "model": given["model"] and Model.from_file(given["model"]),
    }


def _check_outputs(
    tables: Sequence[Path], checkpoints: Sequence[Path], inputs: Sequence[object]
) -> None:
    from pyomo_sem.data.writing import check_output, check_table_output

    for path in tables:
        check_table_output(path, inputs)
    for path in checkpoints:
        check_output(path, inputs)
    paths = [path.expanduser().resolve() for path in (*tables, *checkpoints)]
    if len(set(paths)) < len(paths):
        raise DataError("--output, --estimates and --checkpoint need a file each. Rename one.")


def _table(result: "Study", design: "Design") -> "pd.DataFrame":
    return result.comparison() if design.published else result.table()


def _print_study(name: str, design: "Design", result: "Study") -> None:
    table = _table(result, design)
    if table["true"].notna().all():
        table = table.drop(columns="mean")
    table = table.drop(columns="published_rmse", errors="ignore").rename(columns=_HEADINGS)
    print(f"Study of {name}")
    if source := design.published.get("source"):
        print(f"publ.: {source}")
        print("z: our bias less the published one, in standard errors of that difference")
    coarse = dict.fromkeys(("z", "rmse/publ.", "coverage"), "{:.2f}".format)
    text = table.reset_index().to_string(
        index=False, float_format="{:.3f}".format, formatters=coarse, na_rep="-"
    )
    print(f"\n{text}\n")
    counts = result.failures.groupby(["n", "method", "status"], sort=False).size()
    for n, method, status, count in counts.reset_index().to_numpy():
        print(f"Failed: {count} at n={n} under {method}: {status}")


@a.taking(a.TUNING)
def study(
    design: Annotated[
        str, Argument(metavar="DESIGN", help=f"{_DESIGN} 'paper' runs the paper's six studies.")
    ],
    sizes: Annotated[str | None, Option(metavar="N,N", help="The sample sizes.")] = None,
    samples: Annotated[int | None, Option(metavar="N", help="How many of each size.")] = None,
    methods: Annotated[
        str | None, Option(metavar="M,M", help="Of W1,Wn,Ww,Wo,Wa,laplace,ml.")
    ] = None,
    report: Annotated[str | None, Option(metavar="P,P", help="The parameters to show.")] = None,
    standard_errors: Annotated[
        bool, Option("--standard-errors", help="Add their mean and their coverage.")
    ] = False,
    seed: Seed = None,
    jobs: a.Jobs = "1",
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Keep finished fits here, and resume from it.")
    ] = None,
    json: a.Json = False,
    output: Annotated[
        Path | None, Option(metavar="FILE", help=f"Write the table to {_FORMATS}")
    ] = None,
    estimates: Annotated[
        Path | None, Option(metavar="FILE", help="Write every estimate to such a file.")
    ] = None,
    model: Annotated[
        Path | None, Option(metavar="FILE", help="Fit this model instead of the design's.")
    ] = None,
    solver: Annotated[
        str | None, Option(metavar="S", help="By default schur, and ipopt where it fails.")
    ] = None,
    starts: a.Starts = 1,
    ml_options: a.MlOptions = None,
    **tuning: Any,
) -> None:
    """Run a Monte Carlo study of a design, or all of the paper's.

    What is not given comes from the design. Exit status 1: a method failed on every sample of a
    size.
    """
    given = locals() | tuning
    import pandas as pd

    from pyomo_sem.data.writing import write_table
    from pyomo_sem.simulation import studies
    from pyomo_sem.simulation.design import find_design

    names = PAPER_STUDIES if design == "paper" else (design,)
    designs, keywords = {name: find_design(name) for name in names}, _keywords(given)
    checkpoints = {
        name: checkpoint.parent / f"{checkpoint.stem}-{name}{checkpoint.suffix}"
        if len(names) > 1
        else checkpoint
        for name in names
        if checkpoint
    }
    inputs = [model, solver, *(file for found in designs.values() for file in found.files)]
    _check_outputs([path for path in (output, estimates) if path], [*checkpoints.values()], inputs)
    results = {}
    for name, found in designs.items():
        with working(name):
            results[name] = studies.study(found, checkpoint=checkpoints.get(name), **keywords)
        if not json:
            _print_study(name, found, results[name])

    def joined(frames: Mapping[str, "pd.DataFrame"]) -> "pd.DataFrame":
        return pd.concat(frames, names=["design"]).reset_index("design")

    table = joined({name: _table(r, designs[name]).reset_index() for name, r in results.items()})
    warnings = [f"{name}: {text}" for name, r in results.items() for text in r.warnings]
    if output:
        write_table(table, output, inputs, index=False)
    if estimates:
        every = joined({name: result.estimates for name, result in results.items()})
        write_table(every, estimates, inputs, index=False)
    if json:
        failures = joined({name: r.failures for name, r in results.items()}).to_dict("records")
        print_json({"table": table.to_dict("records"), "failures": failures, "warnings": warnings})
    print_warnings(warnings)
    if any(r.fits.groupby(["n", "method"])["failed"].all().any() for r in results.values()):
        raise typer.Exit(NOT_CONVERGED)
