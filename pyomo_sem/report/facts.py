"""What a reader must know first: the method, the status, the cases, and how names were read."""

import numpy as np

from pyomo_sem.inference.results import Results


def method_line(results: Results) -> str:
    options = results.options
    if options.estimator == "ml":
        return "Marginal maximum likelihood"
    weights = "your own weights" if options.strategy == "own" else f"weights {options.strategy}"
    return f"Case-based least squares, {weights}, solver {options.profile.name}"


def _data_line(results: Results) -> str:
    dataset = results.dataset
    used = dataset.used
    cells = sum(int(np.isfinite(values[used]).sum()) for values in dataset.columns.values())
    all_cells = dataset.n * len(dataset.columns)
    line = f"{used.sum()} of {dataset.n} cases, {cells} of {all_cells} cells used"
    if len(results.spec.groups) == 1:
        return line
    groups = (
        f"{group.name} ({(dataset.group_of_case == k).sum()}"
        + (f", names end in {group.suffix})" if group.suffix else ")")
        for k, group in enumerate(results.spec.groups)
    )
    return f"{line}; groups {', '.join(groups)}"


def flaw(results: Results) -> str:
    """Why the numbers are not to be taken as estimates; empty for a good fit."""
    if not results.converged:
        return "not converged"
    return {True: "", False: "not identified", None: "identification unchecked"}[results.identified]


def _latents_line(results: Results) -> str:
    spec = results.spec
    constraints = spec.groups[0].constraints
    centred = {c.stated_mean[0].name for c in constraints if c.kind == "center" and not c.penalty}
    where = " in the first group" * (len(spec.groups) > 1)
    line = ", ".join(spec.latents) or "none"
    if centred == {*spec.latents}:
        return line + f" (centred{where})" * bool(centred)
    return line + f" (centred{where}: {', '.join(sorted(centred))})" * bool(centred)


def _parameters_line(results: Results) -> str:
    """The user's own names, since a misspelt column would be among them."""
    names = [name for name in results.params.index if name not in results.spec.derived]
    own = [name for name in names if "~" not in name]
    if rest := len(names) - len(own):
        own.append(f"{'and ' * bool(own)}{rest} with lavaan's names")
    return ", ".join(own) or "none"


def facts(results: Results) -> dict[str, str]:
    count = results.iterations
    steps = "" if count is None else f", {count} iteration{'s' * (count != 1)}"
    return {
        "Status": f"{flaw(results).upper() or 'converged'} ({results.status}{steps})",
        "Data": _data_line(results),
        "Columns": ", ".join(results.spec.columns),
        "Latents": _latents_line(results),
        "Parameters": _parameters_line(results),
    }
