"""The arguments that several commands share, and their translation for the Python API."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option

from pyomo_sem.errors import DataError, ModelError

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_sem.data.moments import Moments


Command = TypeVar("Command", bound=Callable[..., None])


def _text(help_text: str, metavar: str) -> Any:
    return Option(help=help_text, metavar=metavar)


def _pairs(name: str, help_text: str) -> Any:
    return Option(name, help=f"{help_text} May be repeated.", metavar="NAME=VALUE")


ModelFile = Annotated[Path, Argument(metavar="MODEL", help="The model, a .sem file.")]
DataFile = Annotated[
    Path, Argument(metavar="DATA", help="CSV, Excel, SPSS, Stata, SAS or Parquet.")
]

Weights = Annotated[str, _text("W1, Wn, Ww, Wo, Wa, or your own as x1=4,x2=25.", "W")]
Estimator = Annotated[str, _text("cls (least squares), laplace or ml (maximum likelihood).", "E")]
MlOptions = Annotated[
    list[str] | None, _pairs("--ml-option", "Such as se=robust, link=logit or mixture=auto.")
]
Solver = Annotated[str, _text("A profile's name or path, or a Pyomo solver's name.", "S")]
Starts = Annotated[int, _text("How many starts to try.", "N")]
Seed = Annotated[int, _text("The seed of all that is random.", "N")]
Jobs = Annotated[str, _text("Workers: a number, or a Dask scheduler's address.", "N")]

Missing = Annotated[str, _text("available (use every cell there is) or listwise.", "HOW")]
NaValues = Annotated[
    list[str] | None, Option(metavar="CODE", help="A code for missing. May be repeated.")
]
IdColumn = Annotated[
    str | None, Option("--id", metavar="COLUMN", help="The column that names the cases.")
]

Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Scores = Annotated[Path | None, _text("Write the scores to a CSV, xlsx or Parquet file.", "FILE")]


# By name, each option's annotation and default.
Options = dict[str, tuple[Any, Any]]

FITTING: Options = {
    "weights": (Weights, "Ww"),
    "estimator": (Estimator, "cls"),
    "solver": (Solver, "ipopt"),
    "starts": (Starts, 1),
    "seed": (Seed, 0),
    "jobs": (Jobs, "1"),
    "ml_options": (MlOptions, None),
}
MISSING: Options = {"missing": (Missing, "available"), "na_values": (NaValues, None)}
# What a fit writes beside its summary.
OUTPUTS: Options = {
    "json": (Json, False),
    "level": (Annotated[float, _text("The confidence level of the intervals.", "P")], 0.95),
    "scores": (Scores, None),
    "table": (Annotated[Path | None, _text("Write the estimates to such a file.", "FILE")], None),
    "report": (
        Annotated[Path | None, _text("Write tables and plots to one HTML file.", "FILE")],
        None,
    ),
    "save": (
        Annotated[Path | None, _text("Save the fit, with the data it used, for predict.", "FILE")],
        None,
    ),
}
# Of the loss, the weights and the solver.
TUNING: Options = {
    "loss": (Annotated[str, _text("squared; huber or absolute resist outliers.", "L")], "squared"),
    "weight_options": (
        Annotated[
            list[str] | None, _pairs("--weight-option", "box, penalty or exact for Wo; box for Wa.")
        ],
        None,
    ),
    "solver_options": (
        Annotated[
            list[str] | None, _pairs("--solver-option", "Such as max_iter=100 or time_limit=60.")
        ],
        None,
    ),
}
# How the model meets the data's columns.
MATCHING: Options = {
    "group": (
        Annotated[str | None, _text("The column that names each case's group.", "COLUMN")],
        None,
    ),
    "equal": (
        Annotated[
            str,
            _text(
                "Equal across groups: loadings,intercepts,thresholds,regressions,residuals.",
                "KINDS",
            ),
        ],
        "",
    ),
    "ignore_case": (
        Annotated[
            bool,
            Option("--ignore-case", help="Match names to columns whatever their case or spacing."),
        ],
        False,
    ),
    "ordered": (Annotated[str, _text("The binary and ordinal columns.", "A,B,C")], ""),
    "std_lv": (
        Annotated[bool, Option("--std-lv", help="Scale each factor by a variance of 1.")],
        False,
    ),
    "orthogonal": (
        Annotated[bool, Option("--orthogonal", help="Fix the latents' covariances at 0.")],
        False,
    ),
}
# How the cases were drawn.
SAMPLING: Options = {
    "cluster": (
        Annotated[str | None, _text("The column that names each case's cluster.", "COLUMN")],
        None,
    ),
    "sampling_weights": (
        Annotated[str | None, _text("The column of sampling weights.", "COLUMN")],
        None,
    ),
}
MOMENTS: Options = {
    "moments": (
        Annotated[
            int | None, _text("DATA is the covariance or correlation matrix of N cases.", "N")
        ],
        None,
    ),
}
# The keywords of `read_data`.
READING: Options = {
    "id_column": (IdColumn, None),
    "sheet": (Annotated[str | None, _text("The workbook's sheet.", "NAME")], None),
    "encoding": (
        Annotated[str | None, _text("The data file's encoding, such as cp1252.", "NAME")],
        None,
    ),
    "delimiter": (Annotated[str | None, _text("What separates the columns.", "SIGN")], None),
    "decimal": (
        Annotated[str | None, _text("The decimal sign, a point or a comma.", "SIGN")],
        None,
    ),
    "header_row": (Annotated[int | None, _text("The row that holds the column names.", "N")], None),
    "names": (
        Annotated[str | None, _text("The column names of a file that has none.", "A,B,C")],
        None,
    ),
    "recode": (
        Annotated[
            list[str] | None,
            Option(
                metavar="ANSWER=NUMBER",
                help="The number for an answer in words, or NA for missing. May be repeated.",
            ),
        ],
        None,
    ),
}
_FLAGS_OF_CASES = {
    "id_column": "--id",
    "header_row": "--header-row",
    "recode": "--recode",
    "scores": "--scores",
    "replicates": "--bootstrap",
}


def taking(*groups: Options) -> Callable[[Command], Command]:
    """Shows these options to Typer as the command's own. They arrive in its `**given`."""

    def extended(command: Any) -> Any:
        own = [p for p in signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        shared = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            for group in groups
            for name, (annotation, default) in group.items()
        ]
        command.__signature__ = Signature([*own, *shared])
        command.__annotations__ |= {parameter.name: parameter.annotation for parameter in shared}
        return command

    return extended


def _typed(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def named_values(pairs: Sequence[str] | None) -> dict[str, Any]:
    values = {}
    for pair in pairs or ():
        name, equals, value = pair.rpartition("=")
        if not equals or not name.strip():
            raise ModelError(f"'{pair}' is not a name and a value. Write it as NAME=VALUE.")
        values[name.strip()] = _typed(value.strip())
    return values


def worker_choice(jobs: str) -> int | str:
    return int(jobs) if jobs.lstrip("-").isdecimal() else jobs


def read_frame(path: Path, given: Mapping[str, Any]) -> "pd.DataFrame":
    from pyomo_sem.data.reading import read_data

    options = {name: given[name] for name in READING}
    return read_data(path, **options | {"recode": _answers_and_numbers(given["recode"])})


def read_cases_or_moments(path: Path, given: Mapping[str, Any]) -> "pd.DataFrame | Moments":
    from pyomo_sem.data.dataset import needs_cases
    from pyomo_sem.data.moments import Moments

    if given["moments"] is None:
        return read_frame(path, given)
    for name, flag in _FLAGS_OF_CASES.items():
        if given.get(name) is not None:
            raise needs_cases(flag, "Leave it out, or fit the cases themselves.")
    options = {name: given[name] for name in READING if name not in _FLAGS_OF_CASES}
    return Moments.from_file(path, given["moments"], **options)


def _answers_and_numbers(pairs: Sequence[str] | None) -> dict[str, Any]:
    numbers: dict[str, Any] = {}
    for pair in pairs or ():
        ((answer, number),) = named_values([pair]).items()
        number = None if str(number).lower() in ("", "na", "none") else number
        if (
            re.search(r"=\s*-?[\d.]+\s*[,;]", answer)
            or numbers.setdefault(answer, number) != number
        ):
            raise DataError(
                f"--recode takes one answer and its one number, so '{pair}' cannot be used. "
                "Give the flag once for each answer."
            )
    return numbers


def fit_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `Model.fit`, from those of a command's arguments that it has."""
    translations = {
        "weights": lambda text: named_values(text.split(",")) if "=" in text else text,
        "weight_options": named_values,
        "ml_options": named_values,
        "solver_options": named_values,
        "jobs": worker_choice,
        "equal": _listed,
        "ordered": _listed,
        "na_values": lambda codes: [_number_or_text(code) for code in codes or ()],
    }
    plain = ("estimator", "loss", "solver", "starts", "seed", "group", "missing", "ignore_case")
    keywords = {n: given[n] for n in (*plain, "std_lv", "orthogonal", *SAMPLING) if n in given}
    return keywords | {
        n: translate(given[n]) for n, translate in translations.items() if n in given
    }


def _listed(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _number_or_text(code: str) -> float | str:
    if re.fullmatch(r"[-+]?[\d.]+([,; ]+[-+]?[\d.]+)+", code.strip()):
        raise DataError(
            f"--na-values takes one code, not '{code}'. Repeat the flag for each code, and write "
            "decimals with a point."
        )
    value = _typed(code)
    return code if isinstance(value, bool) else value
