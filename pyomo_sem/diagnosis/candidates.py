"""The paths, covariances and intercepts that could be freed in one group of a linear model."""

from collections.abc import Iterator
from itertools import combinations_with_replacement, product
from typing import NamedTuple

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, factors, symbols
from pyomo_sem.algebra.splines import has_spline
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.inference.standardise import Sd, path_factor
from pyomo_sem.language.names import split_suffix
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import COLUMN, ERROR, LATENT, PARAM, Group


class Candidate(NamedTuple):
    """One cell of the matrix "beta", "psi" or "gamma" of a `System`."""

    name: str
    kind: str
    matrix: str
    cell: tuple[int, int]

    def value(self, system: System) -> Expr:
        return getattr(system, self.matrix).get(self.cell, ZERO)

    def column(self, system: System) -> int:
        """With the three matrices side by side."""
        return ("beta", "psi", "gamma").index(self.matrix) * len(system.variables) + self.cell[1]

    def factor(self, system: System, sd: Sd) -> float:
        """What standardises it."""
        j, k = self.cell
        if self.kind == "variance":
            return sd(system.variables[j]) ** -2
        if self.kind == "covariance":
            return 1 / (sd(system.disturbances[j]) * sd(system.disturbances[k]))
        predictors = system.variables if self.matrix == "beta" else system.predictors
        return path_factor(system.variables[j], predictors[k], sd)


def loading_cells(group: Group, system: System) -> set[tuple[int, int]]:
    """Those of `=~`. For a latent without any, those that give a column by latents alone."""
    kinds = {(path.outcome, path.predictor): path.kind for path in group.paths}
    measured = {predictor for (_, predictor), kind in kinds.items() if kind == "loading"}
    regressed = {e.label for e in group.equations if symbols(e.right, kind=COLUMN)}
    unmeasured = {v for v in system.variables if v.kind == LATENT} - measured

    def is_loading(j: int, k: int) -> bool:
        outcome, predictor, label = (
            system.variables[j],
            system.variables[k],
            system.disturbances[j].name,
        )
        if (outcome, predictor) in kinds:
            return kinds[outcome, predictor] == "loading"
        return outcome.kind != LATENT and predictor in unmeasured and label not in regressed

    return {cell for cell in system.beta if is_loading(*cell)}


def name_of(term: Expr) -> str:
    """As lavaan's syntax has it."""
    return ":".join(part.name if part.op == "sym" else format_expr(part) for part in factors(term))


def _paths(
    system: System, loadings: set[tuple[int, int]], structural: set[int], outcomes: set[int]
) -> Iterator[Candidate]:
    names = [*map(name_of, system.variables)]
    latents = {j for j, variable in enumerate(system.variables) if variable.kind == LATENT}
    indicators, pieces = {j for j, _ in loadings}, {*filter(has_spline, system.predictors)}
    measuring = (outcomes - latents) - (structural - indicators)
    for k, j in product(range(len(names)), sorted(outcomes)):
        if (j, k) in loadings or (j in measuring and k in latents and (j, k) not in system.beta):
            yield Candidate(f"{names[k]}=~{names[j]}", "loading", "beta", (j, k))
        elif j != k and {j, k} <= structural:
            yield Candidate(f"{names[j]}~{names[k]}", "regression", "beta", (j, k))
    for j, (k, predictor) in product(sorted(outcomes), enumerate(system.predictors)):
        if predictor is ONE:
            yield Candidate(f"{names[j]}~1", "intercept", "gamma", (j, k))
        elif predictor in pieces:  # no term of its own, but it may be released from a constraint
            if (own := system.gamma.get((j, k), ZERO)).kind == PARAM:
                yield Candidate(split_suffix(own.name)[0], "regression", "gamma", (j, k))
        elif j in structural:
            yield Candidate(f"{names[j]}~{name_of(predictor)}", "regression", "gamma", (j, k))


def candidates_of(group: Group, system: System) -> Iterator[Candidate]:
    """Also those that are free already. Regressions join only the variables that are in some."""
    loadings, disturbances = loading_cells(group, system), system.disturbances
    structural = {j for cell in system.beta.keys() - loadings for j in cell}
    structural |= {j for j, k in system.gamma if k > 0}
    latents = {j for j, variable in enumerate(system.variables) if variable.kind == LATENT}
    # An observed predictor stays one, whether it is taken as given or as normal.
    outcomes = latents | {j for j, own in enumerate(disturbances) if own.kind == ERROR}
    yield from _paths(system, loadings, structural, outcomes)
    families = latents, outcomes - latents, outcomes & structural
    stated = {frozenset((c.left, c.right)): c.name for c in group.covariances}
    for j, k in combinations_with_replacement(range(len(disturbances)), 2):
        if (j, k) in system.psi or any({j, k} <= family for family in families):
            pair = disturbances[j], disturbances[k]
            name = stated.get(frozenset(pair), "").removesuffix(group.suffix)
            name = name or f"{pair[0].name}~~{pair[1].name}"
            yield Candidate(name, "variance" if j == k else "covariance", "psi", (j, k))
