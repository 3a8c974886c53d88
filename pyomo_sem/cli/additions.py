"""What flags add to a fit: intervals, its diagnosis, slopes and checks. Each is one function."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pyomo_sem.arguments import check_replicates
from pyomo_sem.cli.arguments import Options, worker_choice
from pyomo_sem.cli.effects import effects, requested
from pyomo_sem.errors import ModelError, SemWarning

if TYPE_CHECKING:
    from pyomo_sem.fit import Fit
    from pyomo_sem.report.grid import Table

Given = Mapping[str, Any]
_ERRORS = ("se", "ci_low", "ci_high")
# These need a likelihood.
_DIAGNOSES = {
    "standardized": "Add the standardised estimates' errors and intervals.",
    "reliability": "Add each factor's omega and average variance extracted.",
    "residual_correlations": "Add the largest residual correlations.",
    "modification_indices": "Add the largest modification indices.",
    "linear_counterpart": "Add the fit of the model without its products, and a test.",
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


ADDITIONS: Options = {
    "replicates": (
        Annotated[
            int | None,
            Option("--bootstrap", metavar="N", help="Add intervals from N bootstrap replicates."),
        ],
        None,
    ),
    "profiles": (
        Annotated[
            list[str] | None,
            Option(
                "--profile",
                metavar="NAME",
                help="Add a likelihood-based interval. May be repeated.",
            ),
        ],
        None,
    ),
    "effects": (
        Annotated[
            list[str] | None,
            Option("--effect", metavar="Y~X", help="Add the slope of Y in X. May be repeated."),
        ],
        None,
    ),
    "at": (
        Annotated[
            list[str] | None,
            Option(metavar="Z=-1,0,1", help="Where to take the slopes. May be repeated."),
        ],
        None,
    ),
    "check_shape": (
        Annotated[bool, Option("--check-shape", help="Test each relation against a spline.")],
        False,
    ),
    **{
        name: (Annotated[bool, Option(_flag(name), help=text)], False)
        for name, text in _DIAGNOSES.items()
    },
}


@dataclass
class Additions:
    # For --json.
    record: dict[str, Any] = field(default_factory=dict)
    tables: list["Table"] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Further columns for --table: by parameter, or a list with an entry for each path.
    columns: dict[str, Any] = field(default_factory=dict)
    # Keywords of `Fit.report`.
    for_report: dict[str, Any] = field(default_factory=dict)


def check_additions(given: Given) -> None:
    """Before the fit, so that a slip does not cost one."""
    if given["replicates"] is not None:
        check_replicates(given["replicates"], "--bootstrap: the number of replicates")
    requested(given)
    if asked := [name for name in _DIAGNOSES if given[name]]:
        from pyomo_sem.estimators.registry import ESTIMATORS

        chosen = given["estimator"].lower()
        if chosen in ESTIMATORS and not ESTIMATORS[chosen].takes_ml_options:
            raise ModelError(
                f"{_flag(asked[0])} needs a likelihood, and the estimator {chosen} has none. Add "
                "--estimator ml or --estimator laplace."
            )


def _profiles(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.estimates import profile_intervals

    if not fit.converged:
        found.warnings.append("The profiles were left out.")
        return
    profiles = [fit.profile(name, given["level"]) for name in dict.fromkeys(given["profiles"])]
    found.record["profiles"] = {
        p.name: {"low": p.low, "high": p.high, "warnings": p.warnings} for p in profiles
    }
    for end in ("low", "high"):
        found.columns[f"profile_{end}"] = {p.name: getattr(p, end) for p in profiles}
    found.tables.append(profile_intervals(profiles))
    found.for_report["profiles"] = profiles


def _bootstrap(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.estimates import bootstrap_intervals

    if not fit.converged:
        found.warnings.append("The bootstrap was left out.")
        return
    resampled = fit.bootstrap(given["replicates"], given["seed"], worker_choice(given["jobs"]))
    table = resampled.table(level := given["level"])
    found.record["bootstrap"] = {"table": table.to_dict("index"), "failures": resampled.failures}
    found.columns |= {f"bootstrap_{name}": table[name].to_dict() for name in _ERRORS}
    found.tables.append(bootstrap_intervals(fit._results, fit._inference, resampled, level))
    found.for_report["bootstrap"] = resampled


def _effects(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.effects import shown_effect

    slopes = effects(fit, requested(given), level := given["level"])
    found.record["effects"] = [slope.record() for slope in slopes]
    found.tables += [shown_effect(s.equation, s.x, s.table, level) for s in slopes]
    found.warnings += [warning for slope in slopes for warning in slope.warnings]


def _standardized(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.diagnosis import standardised_estimates

    table = fit.table(given["level"], by_path=True, standardized=True)
    found.record["standardized"] = table.reset_index(names="name").to_dict("records")
    found.columns |= {f"std_{name}": table[name].tolist() for name in _ERRORS}
    found.tables.append(standardised_estimates(fit._results, table, given["level"]))


def _reliability(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.diagnosis import reliabilities

    table = fit.reliability()
    found.record["reliability"] = table.to_dict("index")
    found.tables.append(reliabilities(table))


def _residual_correlations(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.diagnosis import largest_residuals

    table = fit.residual_correlations()
    record = table.to_dict("index")
    if table.index.nlevels > 1:
        record = {g: own.droplevel(0).to_dict("index") for g, own in table.groupby(level=0)}
    found.record["residual_correlations"] = record
    found.tables.append(largest_residuals(fit._results, table))


def _modification_indices(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.diagnosis import largest_indices

    table = fit.modification_indices()
    found.record["modification_indices"] = table.reset_index(names="name").to_dict("records")
    found.tables.append(largest_indices(table))


def _linear_counterpart(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.diagnosis import counterpart_fit

    linear = fit.linear_counterpart()
    record = {"zeroed": linear.zeroed, "measures": linear.measures, "warnings": linear.warnings}
    found.record["linear_counterpart"] = record | {"test": linear.test and asdict(linear.test)}
    found.tables.append(counterpart_fit(linear))


def _check_shape(fit: "Fit", given: Given, found: Additions) -> None:
    from pyomo_sem.report.splines import shown_checks

    checks = fit.check_shape()
    found.record["check_shape"] = checks.to_dict("index")
    found.tables.append(shown_checks(checks))
    found.for_report["shapes"] = checks


Add = Callable[["Fit", Given, Additions], None]
# By the name of each one's option. A refusal of the first three means a slip in their arguments.
_WITH_ARGUMENTS: dict[str, Add] = {
    "replicates": _bootstrap,
    "profiles": _profiles,
    "effects": _effects,
}
_SWITCHES: dict[str, Add] = {
    "standardized": _standardized,
    "reliability": _reliability,
    "residual_correlations": _residual_correlations,
    "modification_indices": _modification_indices,
    "linear_counterpart": _linear_counterpart,
    "check_shape": _check_shape,
}


def additions_to(fit: "Fit", given: Given) -> Additions:
    """What this fit does not have is left out with a warning, so that the fit is not lost."""
    found = Additions()
    for name, add in (_WITH_ARGUMENTS | _SWITCHES).items():
        if not given[name]:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SemWarning)
            try:
                add(fit, given, found)
            except ModelError as refusal:
                if name in _WITH_ARGUMENTS:
                    raise
                found.record[name] = None
                found.warnings.append(f"{_flag(name)} was left out. {refusal}")
        raised = (str(w.message) for w in caught if issubclass(w.category, SemWarning))
        found.warnings += [message for message in raised if message not in fit.table_notes]
    return found
