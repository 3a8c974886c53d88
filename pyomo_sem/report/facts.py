"""What a reader must know first: the method, the status, the cases, and how names were read."""

import numpy as np

from pyomo_sem.inference.results import COMPONENTS, Results
from pyomo_sem.language.statements import is_lavaan_name
from pyomo_sem.report.mixtures import mixture_line
from pyomo_sem.report.outcomes import outcomes_line


def _data_line(results: Results) -> str:
    dataset = results.dataset
    used = dataset.used
    cells = sum(int(np.isfinite(values[used]).sum()) for values in dataset.columns.values())
    all_cells = dataset.n * len(dataset.columns)
    line = f"{used.sum()} of {dataset.n} cases, {cells} of {all_cells} cells used"
    if dataset.summaries:
        line = f"the {'means and ' * results.spec.has_means}covariances of {dataset.size} cases"
    if len(results.spec.groups) == 1:
        return line
    groups = (
        f"{group.name} ({dataset.group_sizes[k]}"
        + (f", names end in {group.suffix})" if group.suffix else ")")
        for k, group in enumerate(results.spec.groups)
    )
    return f"{line}; groups {', '.join(groups)}"


def _sample_line(results: Results) -> str:
    dataset, parts = results.dataset, []
    if dataset.cluster_of_case is not None:
        strata = dataset.stratum_of_cluster
        spans = ", across the groups" * (len(dataset.group_names) > len(set(strata)))
        parts.append(f"{len(strata)} clusters by {dataset.cluster_column}{spans}")
    if dataset.sampling_weights is not None:
        parts.append(
            f"sampling weights from {dataset.weights_column} "
            f"(effective n {dataset.effective_size:.0f})"
        )
    return "; ".join(parts)


def flaw(results: Results) -> str:
    """Why the numbers are not to be taken as estimates; empty for a good fit."""
    if not results.converged:
        return "not converged"
    return {True: "", False: "not identified", None: "identification unchecked"}[results.identified]


def _latents_line(results: Results) -> str:
    spec = results.spec
    centred = [
        {c.stated_mean[0].name for c in group.constraints if c.kind == "center" and not c.penalty}
        for group in spec.groups
    ]

    def remark(name: str) -> str:
        where = [group.name for group, own in zip(spec.groups, centred, strict=True) if name in own]
        if len(where) == len(spec.groups):
            return " (centred in each group)" if len(where) > 1 else " (centred)"
        return f" (centred in {' and '.join(where)})" if where else ""

    remarks = [*map(remark, spec.latents)]
    if len(remarks) > 1 and len(set(remarks)) == 1:
        return ", ".join(spec.latents) + remarks[0].replace("(", "(all ", 1)
    return ", ".join(map(str.__add__, spec.latents, remarks)) or "none"


def _parameters_line(results: Results) -> str:
    """The user's own names, since a misspelt column would be among them."""
    unlisted = results.presentation.unlisted if COMPONENTS in results.measures else ()
    names = [n for n in results.params.index if n not in (*results.spec.derived, *unlisted)]
    own = [name for name in names if not is_lavaan_name(name)]
    if rest := len(names) - len(own):
        own.append(f"{'and ' * bool(own)}{rest} with lavaan's names")
    return ", ".join(own) or "none"


def facts(results: Results) -> dict[str, str]:
    count = results.iterations
    steps = "" if count is None else f", {count} iteration{'s' * (count != 1)}"
    references = [f"{c.column} (reference level: {c.reference})" for c in results.spec.categories]
    return {
        "Status": f"{flaw(results).upper() or 'converged'} ({results.status}{steps})",
        "Data": _data_line(results),
        **({"Sample": _sample_line(results)} if results.dataset.design else {}),
        "Columns": ", ".join(results.spec.columns),
        **({"Outcomes": outcomes_line(results)} if results.spec.outcomes else {}),
        **({"Dummies": ", ".join(references)} if references else {}),
        "Latents": _latents_line(results),
        **({"Mixture": mixture_line(results)} if COMPONENTS in results.measures else {}),
        "Parameters": _parameters_line(results),
    }
