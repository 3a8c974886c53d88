"""The command that tests two saved fits against each other."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from pyomo_sem.cli import arguments as a
from pyomo_sem.cli.output import print_json, print_warnings


def lr_test(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A file that --save wrote.")],
    other: Annotated[Path, typer.Argument(metavar="OTHER", help="That of the other model.")],
    json: a.Json = False,
) -> None:
    """Compare two saved fits of nested models by the likelihood-ratio test."""
    from pyomo_sem.fit import load

    test = load(fit).lr_test(load(other))
    if json:
        print_json(asdict(test))
    else:
        scaled = "" if test.scaling is None else f" (scaled by {test.scaling:.3f})"
        print(f"chi2 {test.chi2:.3f}{scaled}, df {test.df}, p {test.p_value:.3g}")
    print_warnings(test.warnings)
