"""The tables that a reviewer asks for, as the report and the command line show them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.diagnosis.counterpart import PREFIX, LinearCounterpart, linear_counterpart
from pyomo_sem.diagnosis.covariances import residual_correlations
from pyomo_sem.diagnosis.modification import modification_indices
from pyomo_sem.diagnosis.reliability import reliability
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.report.coefficients import standardised_table, without_standardised_errors
from pyomo_sem.report.estimates import listed_paths
from pyomo_sem.report.facts import flaw
from pyomo_sem.report.grid import Table, estimate_cells, p_value, three_decimals, z_value
from pyomo_sem.report.tables import measure_row, robust_first

_LARGEST = 10
# Equations in all groups. The indices of more take many seconds, and must be asked for.
_MOST_FOR_INDICES = 150


def standardised_estimates(results: Results, table: pd.DataFrame, level: float) -> Table:
    """Without the intercepts, and what has no standardised form or is 0 or 1 by definition."""
    is_trivial = (table["se"] == 0) & (table["estimate"].round(9).isin([0, 1]))
    shown = table[table["estimate"].notna() & (table["kind"] != "intercept") & ~is_trivial]

    def cells(row: Any) -> list[Any]:
        estimate, se, *interval = estimate_cells(row)
        return [estimate, se, z_value(row.z), p_value(row.p), *interval]

    ends = [f"{100 * level:g}% {end}" for end in ("low", "high")]
    note = "By the delta method. An error's variance is given as a share of its variable's."
    rows = [*listed_paths(results, shown, cells, mark_shared=False)]
    return Table("Standardised estimates", ["std", "se", "z", "p", *ends], rows, [note])


def reliabilities(table: pd.DataFrame) -> Table:
    rows: list[tuple[Any, ...]] = []
    for group, part in table.groupby("group", sort=False):
        rows += [(f"Group {group}",)] * bool(group)
        for name, count, *shares in part[
            ["indicators", "omega", "omega_observed", "ave"]
        ].itertuples():
            rows.append((name, count, *map(three_decimals, shares)))
    notes = [
        "Omega is the factor's share in the variance of its indicators' sum, as the model implies "
        "it or as observed. AVE is its share in their variances."
        + " A factor that shares an indicator has no AVE."
        * bool((table["ave"].isna() & table["omega"].notna()).any())
    ]
    return Table("Reliability", ["indicators", "omega", "observed omega", "AVE"], rows, notes)


def largest_residuals(results: Results, table: pd.DataFrame) -> Table:
    pairs = {}
    for group in results.spec.groups:
        own = table.xs(group.name) if len(results.spec.groups) > 1 else table
        names, values = own.index, own.to_numpy()[:, table.columns.get_indexer(own.index)]
        for j, k in combinations(range(len(names)), 2):
            pairs[f"{names[j]} and {names[k]}" + f" ({group.name})" * bool(group.name)] = values[
                j, k
            ]
    gaps = pd.Series(pairs, dtype=float).dropna().round(9)
    largest = gaps[gaps != 0].sort_values(key=np.abs, ascending=False, kind="stable")[:_LARGEST]
    note = (
        "The sample's correlation less the model's. fit.residual_correlations() has all "
        f"{len(gaps)} pairs."
        if len(largest)
        else "The model reproduces every correlation."
    )
    rows = [(name, three_decimals(gap)) for name, gap in largest.items()]
    return Table("Largest residual correlations", ["residual"], rows, [note])


def largest_indices(table: pd.DataFrame) -> Table:
    shown = table[:_LARGEST]
    rows = [
        (f"{name}{' =' * bool(row['parameter'])}", row["mi"], row["epc"], row["std_epc"])
        for name, row in shown.iterrows()
    ]
    notes = [
        "The index is about what chi-square would fall by if that one term were freed, and epc "
        f"its expected change. fit.modification_indices() has all {len(table)}."
        + " A row marked '=' releases a term from a constraint."
        * any(shown["parameter"])
        if rows
        else "No term can be freed: the model would not be identified."
    ]
    return Table("Largest modification indices", ["index", "epc", "std epc"], rows, notes)


def counterpart_fit(found: LinearCounterpart) -> Table:
    rows: list[tuple[str, ...]] = [("Fit of the counterpart, not of your model",)]
    values = {name.removeprefix(PREFIX): value for name, value in found.measures.items()}
    rows += [measure_row(name, value) for name, value in robust_first(values).items()]
    if found.test is not None:
        rows.append(("Likelihood-ratio test of the counterpart against your model",))
        scaled = "_scaled" * (found.test.scaling is not None)
        rows += [measure_row(f"chi2{scaled}", found.test.chi2), measure_row("df", found.test.df)]
        rows.append(measure_row(f"p_value{scaled}", found.test.p_value))
    note = (
        f"The counterpart is your model with {listing(found.zeroed)} at 0."
        + " Its indices say how well the rest of the model fits the means and covariances."
        * ("chi2" in values)
        + " A small p in the test speaks for the nonlinear terms." * (found.test is not None)
    )
    return Table("Linear counterpart", [""], rows, [note])


def _noted(table: Table, warnings: list[str]) -> Table:
    return Table(table.title, table.header, table.rows, [*table.notes, *warnings])


def _or_why_not(title: str, make: Callable[[], Table]) -> Table:
    try:
        return make()
    except ModelError as refusal:
        return Table(title, [], [], [str(refusal)])


def diagnosis_tables(results: Results, inference: Inference, level: float) -> Iterator[Table]:
    """All that a sound fit of a likelihood has. Where a reader would miss one, a note says why."""
    if "loglik" not in results.measures or results.edited or flaw(results):
        return

    def counterpart() -> Table:
        found = linear_counterpart(results)
        return _noted(counterpart_fit(found), found.warnings)

    def indices() -> Table:
        if len(results.weights) > _MOST_FOR_INDICES:
            raise ModelError("Left out for a model of this size. Use fit.modification_indices().")
        table, warnings = modification_indices(results, inference)
        return _noted(largest_indices(table), warnings)

    if results.presentation.has_curves:
        yield _or_why_not("Linear counterpart", counterpart)
    table = standardised_table(results, inference, level, by_path=True)
    if (standardised := standardised_estimates(results, table, level)).rows:
        yield _noted(standardised, without_standardised_errors(results, inference, table))
    with suppress(ModelError):  # there is no factor
        table, warnings = reliability(results)
        yield _noted(reliabilities(table), warnings)
    if results.spec.outcomes:
        return
    yield _or_why_not(
        "Residual correlations", lambda: largest_residuals(results, residual_correlations(results))
    )
    if not results.presentation.has_curves:
        yield _or_why_not("Modification indices", indices)
