"""The command line. Each command imports what it needs when it runs, so `--help` is quick."""

import sys
import warnings
from typing import Annotated

import typer

from pyomo_sem.cli import fitting, scoring, simulating, solving, testing
from pyomo_sem.cli.output import BAD_INPUT, INTERRUPTED
from pyomo_sem.errors import SemError, SemWarning, explaining_memory
from pyomo_sem.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    fitting.fit,
    fitting.example,
    fitting.equations,
    scoring.predict,
    testing.lr_test,
    simulating.simulate,
    simulating.study,
    solving.solvers,
    solving.compare,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pyomo-sem {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit nonlinear and constrained latent-variable models.

    Exit status: 0 converged, 1 not converged, 2 bad input, 130 interrupted.
    """


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name must not crash a console that lacks its letters
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), explaining_memory():
            warnings.simplefilter("ignore", SemWarning)  # the commands print them plainly
            app(arguments, prog_name="pyomo-sem")
    except SemError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except SystemExit as leaving:
        if leaving.code == INTERRUPTED:
            print("interrupted", file=sys.stderr)
        raise
