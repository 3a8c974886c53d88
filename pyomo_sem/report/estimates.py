"""The estimates as a reader sees them: by group and kind, with the notes that they need."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from pyomo_sem.errors import listing
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.language.splines import coefficient_names
from pyomo_sem.language.terms import is_interaction, terms
from pyomo_sem.report.coefficients import path_table
from pyomo_sem.report.grid import Table, estimate_cells, p_value, three_decimals, z_value
from pyomo_sem.report.outcomes import notes_on_outcomes
from pyomo_sem.resampling.bootstrap import Bootstrap
from pyomo_sem.resampling.profile import ProfileInterval

Rows = Iterator[tuple[Any, ...]]


def _centring_intercepts(results: Results) -> list[str]:
    """Those of centred latents, which say nothing that the other estimates do not."""
    names = (
        f"{constraint.stated_mean[0].name}~1{group.suffix}"
        for group in results.spec.groups
        for constraint in group.constraints
        if constraint.kind == "center"
    )
    return [name for name in names if name in results.params]


def _shared_by_groups(table: pd.DataFrame) -> list[str]:
    free = table[(table["parameter"] != "") & (table["group"] != "")]
    counts = free.groupby("parameter", sort=False)["group"].nunique()
    return list(counts.index[counts > 1])


def _reversed_latents(results: Results) -> Iterator[str]:
    loadings = [path for path in results.spec.groups[0].paths if path.kind == "loading"]
    for name in results.spec.latents:
        own = [path for path in loadings if path.predictor.name == name]
        negative = [p for p in own if p.value.name and results.params[p.value.name] < 0]
        if own and own[0].value.value > 0 and 2 * len(negative) > len(own):
            yield (
                f"{name} runs against most of its indicators, because {own[0].outcome.name} sets "
                "its sign. If that item is reversed, so are all paths to and from this latent: "
                "put another indicator first."
            )


def _on_standardising(results: Results, table: pd.DataFrame) -> Iterator[str]:
    equations = results.spec.groups[0].equations
    if any(is_interaction(term) for equation in equations for term in terms(equation.right)):
        yield "The std of a product or square uses its variables' sds, not the term's own."
    yield results.presentation.on_standardising
    if table["std"][table["kind"] == "defined"].notna().any():
        yield (
            "The std of a defined quantity is its formula in standardised estimates, which suits "
            "an indirect effect but not every formula."
        )


def _notes(results: Results, inference: Inference, table: pd.DataFrame) -> Iterator[str]:
    if _shared_by_groups(table):
        yield "A row marked '=' is held equal across groups, by its label or by 'equal'."
    if untested := _centring_intercepts(results):
        yield f"There is no test of {listing(untested)}, which only keeps a latent's mean at 0."
    yield from notes_on_outcomes(results)
    yield from _reversed_latents(results)
    yield from _on_standardising(results, table)
    yield from inference.notes
    if inference.covariance.notna().to_numpy().any():
        if results.dataset.cluster_of_case is not None:
            yield f"The standard errors allow for the clusters of {results.dataset.cluster_column}."
        yield results.presentation.on_standard_errors
    yield results.presentation.on_estimates


def listed_paths(
    results: Results,
    table: pd.DataFrame,
    cells: Callable[[Any], Sequence[Any]],
    mark_shared: bool = True,
) -> Rows:
    """Each path's name and `cells`, under a heading for its kind and group."""
    table = table[~table["parameter"].isin(coefficient_names(results.spec))]
    suffixes = {group.name: group.suffix for group in results.spec.groups}
    shared, parts = _shared_by_groups(table), table.groupby(["group", "kind"], sort=False)
    for (group, kind), part in parts:
        if parts.ngroups > 1:
            heading = "Defined" if kind == "defined" else f"{kind}s".capitalize()
            yield (heading + f", group {group}" * bool(group),)
        row: Any
        for row in part.itertuples():
            name = row.Index
            if row.parameter != name:
                name = name.removesuffix(suffixes.get(str(group), ""))
                name += f" ({row.parameter})" * (row.parameter not in ("", name))
            yield name + " =" * (mark_shared and row.parameter in shared), *cells(row)


def estimates(results: Results, inference: Inference, level: float = 0.95) -> Table:
    table, untested = path_table(results, inference, level), _centring_intercepts(results)

    def cells(row: Any) -> list[Any]:
        estimate, se, *interval = estimate_cells(row)
        tests = ("", "") if row.Index in untested else (z_value(row.z), p_value(row.p))
        se = se if row.parameter else "fixed"
        return [estimate, se, *tests, *interval, three_decimals(row.std)]

    return Table(
        "Estimates" if results.converged else "Last iterate",
        ["estimate", "se", "z", "p", f"{100 * level:g}% low", f"{100 * level:g}% high", "std"],
        [*listed_paths(results, table, cells)],
        [*filter(None, _notes(results, inference, table))],
    )


def profile_intervals(profiles: Sequence[ProfileInterval]) -> Table:
    rows = [(p.name, p.estimate, f"{100 * p.level:g}%", p.low, p.high) for p in profiles]
    return Table("Profile intervals", ["estimate", "level", "low", "high"], rows)


def bootstrap_intervals(
    results: Results, inference: Inference, found: Bootstrap, level: float = 0.95
) -> Table:
    table, resampled = path_table(results, inference, level), found.table(level)
    free = table[table["parameter"] != ""]
    rows = listed_paths(results, free, lambda row: estimate_cells(resampled.loc[row.parameter]))
    failed = f"; {found.failures} more failed" * bool(found.failures)
    drawn = " of whole clusters" * (results.dataset.cluster_of_case is not None)
    counts = f"From {len(found.estimates)} replicates{drawn}{failed}."
    ends = [f"{50 + side * 50 * level:g}%" for side in (-1, 1)]
    return Table("Bootstrap", ["estimate", "se", *ends], [*rows], [counts])
