"""The flags that ask for a fit's diagnosis."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pyomo_sem.cli.arguments import Options
from pyomo_sem.errors import ModelError, SemWarning

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_sem.fit import Fit
    from pyomo_sem.report.grid import Table

_HELP = {
    "standardized": "Add the standardised estimates' errors and intervals.",
    "reliability": "Add each factor's omega and average variance extracted.",
    "residual_correlations": "Add the largest residual correlations.",
    "modification_indices": "Add the largest modification indices.",
    "linear_counterpart": "Add the fit of the model without its products, and a test.",
}
_FLAGS = {name: "--" + name.replace("_", "-") for name in _HELP}
DIAGNOSIS: Options = {
    name: (Annotated[bool, Option(_FLAGS[name], help=text)], False) for name, text in _HELP.items()
}


@dataclass
class Diagnosis:
    # For --json, by the option's name.
    record: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_estimator(given: Mapping[str, Any]) -> None:
    """Before the fit, which may take long."""
    if not (flags := [flag for name, flag in _FLAGS.items() if given[name]]):
        return
    from pyomo_sem.estimators.registry import ESTIMATORS

    chosen = given["estimator"].lower()
    if chosen in ESTIMATORS and not ESTIMATORS[chosen].takes_ml_options:
        raise ModelError(
            f"{flags[0]} needs a likelihood, and the estimator {chosen} has none. Add "
            "--estimator ml or --estimator laplace."
        )


def _makers(fit: "Fit", level: float) -> dict[str, Callable[[], tuple[Any, "Table"]]]:
    """Each gives its part of the JSON object, and its table."""
    from pyomo_sem.report import diagnosis as shown

    def standardized() -> tuple[Any, "Table"]:
        table = fit.table(level, by_path=True, standardized=True)
        records = table.reset_index(names="name").to_dict("records")
        return records, shown.standardised_estimates(fit._results, table, level)

    def reliability() -> tuple[Any, "Table"]:
        table = fit.reliability()
        return table.to_dict("index"), shown.reliabilities(table)

    def residual_correlations() -> tuple[Any, "Table"]:
        table = fit.residual_correlations()
        record = table.to_dict("index")
        if table.index.nlevels > 1:
            record = {g: own.droplevel(0).to_dict("index") for g, own in table.groupby(level=0)}
        return record, shown.largest_residuals(fit._results, table)

    def modification_indices() -> tuple[Any, "Table"]:
        table = fit.modification_indices()
        return table.reset_index(names="name").to_dict("records"), shown.largest_indices(table)

    def linear_counterpart() -> tuple[Any, "Table"]:
        found = fit.linear_counterpart()
        record = {"zeroed": found.zeroed, "measures": found.measures, "warnings": found.warnings}
        return record | {"test": found.test and asdict(found.test)}, shown.counterpart_fit(found)

    every = standardized, reliability, residual_correlations, modification_indices
    return {make.__name__: make for make in (*every, linear_counterpart)}


def with_standardised(paths: "pd.DataFrame", found: Diagnosis) -> "pd.DataFrame":
    """The table by path, with further columns."""
    rows, columns = found.record["standardized"], ("se", "ci_low", "ci_high")
    return paths.assign(**{f"std_{name}": [row[name] for row in rows] for name in columns})


def diagnose(fit: "Fit", given: Mapping[str, Any]) -> Diagnosis:
    """What this fit does not have is left out with a warning, so that the fit is not lost."""
    from pyomo_sem.report.summary import table_lines

    found = Diagnosis()
    for name in (name for name in _FLAGS if given[name]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SemWarning)
            try:
                found.record[name], table = _makers(fit, given["level"])[name]()
                found.lines += table_lines(table)
            except ModelError as refusal:
                found.record[name] = None
                found.warnings.append(f"{_FLAGS[name]} was left out. {refusal}")
        raised = (str(w.message) for w in caught if issubclass(w.category, SemWarning))
        found.warnings += [message for message in raised if message not in fit.table_notes]
    return found
