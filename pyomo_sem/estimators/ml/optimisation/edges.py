"""The edges of the parameter space, for models with ordinal, count or censored outcomes.

Continuous indicators have a likelihood beyond a correlation of 1, as they have beyond a variance
of 0. These outcomes need the latents' own distribution, so their maximum may lie on that edge.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.expr import ZERO, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.cautions import NEARLY_SEPARATED, OWN_VARIANCE, error_shares
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.likelihood.information import units_of
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.estimators.ml.optimisation.ascent import first_curvature
from pyomo_sem.language.spec import Constraint

# The least eigenvalue of the latents' correlations, where an ascent has run against the edge,
# and where that is a likely cause of a failure.
_SINGULAR, NEARLY_SINGULAR = 2e-3, 0.025
_EXACTLY_SINGULAR = 1e-10
# Of a latent's variance, between the start and the edge: so much stays its own. With less, the
# integration's error would swamp the information. The second is for many dimensions.
_FLOORS = (4e-3, 0.02)
# In standard errors.
_DIFFERENCE = 1e-4
_PATIENCE = 3


def _has_many_dimensions(likelihood: Likelihood) -> bool:
    return any(b.kernel and len(b.kernel.rule.dimensions) > 2 for b in likelihood.blocks)


def _correlations(psi: Array, latents: list[int]) -> Array:
    sds = np.sqrt(np.diag(psi)[latents])
    return psi[np.ix_(latents, latents)] / sds / sds[:, None]


def _distinct_latents(psi: Array) -> list[int]:
    """Those that covary with others, and are no combination of the ones before."""
    kept: list[int] = []
    for j in np.flatnonzero((np.diag(psi) > 0) & ((psi != 0).sum(axis=1) > 1)).tolist():
        if np.abs(np.linalg.eigvalsh(_correlations(psi, [*kept, j]))).min() > _EXACTLY_SINGULAR:
            kept.append(j)
    return kept


def _singular_latents(likelihood: Likelihood, x: Array, least: float) -> Iterator[list[int]]:
    """By group: all that covary with others, if some of them are perfectly correlated.

    A correlation that is 1 at any values, as between identical twins, is no edge.
    """
    count = len(likelihood.statement.spec.latents)
    nearby = x * np.random.default_rng(0).uniform(1.0, 1.01, len(x))
    for here, near in zip(likelihood.matrices(x), likelihood.matrices(nearby), strict=True):
        psi = here.psi[:count, :count]
        latents = [j for j in _distinct_latents(near.psi[:count, :count]) if psi[j, j] > 0]
        yield latents if (np.linalg.eigvalsh(_correlations(psi, latents)) < least).any() else []


def _floors(
    statement: Statement, group: int, latents: list[int], least: Array
) -> Iterator[Constraint]:
    """On each one's variance given those before it, which is concave in their covariances."""
    psi, spec = statement.systems[group].factorised.psi, statement.spec
    rest = {(j, k): statement.in_free(psi.get((j, k), ZERO)) for j in latents for k in latents}
    for place, pivot in enumerate(latents):
        if place and symbols(body := rest[pivot, pivot]):
            name = OWN_VARIANCE + spec.latents[pivot] + spec.groups[group].suffix
            yield Constraint(name, body / float(least[pivot]), 1.0, np.inf)
        for j, k in [(j, k) for j, k in rest if pivot < j <= k]:
            rest[j, k] -= rest[pivot, j] * rest[pivot, k] / rest[pivot, pivot]


def at_an_edge(likelihood: Likelihood, x: Array, least: float = _SINGULAR) -> list[str]:
    """The latents, in any group, among which some are perfectly correlated."""
    spec = likelihood.statement.spec
    by_group = _singular_latents(likelihood, x, least) if spec.outcomes else ()
    found = {j for latents in by_group for j in latents}
    return [spec.latents[j] for j in sorted(found)]


def has_met_an_edge(likelihood: Likelihood, x: Array) -> bool:
    """One that no constraint keeps the ascent away from yet."""
    is_kept_away = any(row.name.startswith(OWN_VARIANCE) for row in likelihood.statement.rows)
    return not is_kept_away and bool(at_an_edge(likelihood, x))


def within_edges(likelihood: Likelihood, start: Array, x: Array) -> Statement:
    """With the constraints that keep an ascent from `start` off the edge that it met at `x`."""
    statement, rows = likelihood.statement, list[Constraint]()
    first, last = likelihood.matrices(start), likelihood.matrices(x)
    for group, latents in enumerate(_singular_latents(likelihood, x, _SINGULAR)):
        sizes = np.sqrt(np.diag(first[group].psi) * np.diag(last[group].psi))
        rows += _floors(
            statement, group, latents, _FLOORS[_has_many_dimensions(likelihood)] * sizes
        )
    return replace(statement, rows=(*statement.rows, *rows))


def held_at_an_edge(active: Collection[str]) -> list[str]:
    """The warning, given the names of the active constraints."""
    own = [name.removeprefix(OWN_VARIANCE) for name in active if name.startswith(OWN_VARIANCE)]
    warning = (
        f"The fit holds {listing(own)} just short of a perfect correlation with other latents (a "
        "Heywood case). Merge latents that the data cannot tell apart. If one hardly varies, as a "
        "growth model's slope may, fix its variance and covariances at 0."
    )
    return [warning] if own else []


def runs_towards_separation(likelihood: Likelihood, here: Evaluation, rounds: int) -> bool:
    """Whether an item has next to no error, and the data cannot tell how little.

    Thousands of nodes a case would only follow it further out. In few dimensions they cost
    little, so it gets some `rounds` on fine nodes to come to rest.
    """
    is_early = rounds < _PATIENCE and not _has_many_dimensions(likelihood)
    if is_early or not likelihood.statement.spec.outcomes:
        return False

    def log_shares(x: Array) -> Array:
        return np.log([share for _, share in error_shares(likelihood.fitted(x))])

    at = log_shares(here.x)
    if not (steep := at < np.log(NEARLY_SEPARATED)).any():
        return False
    steps = _DIFFERENCE * units_of(here)
    slopes = np.array([log_shares(here.x + step) - at for step in np.diag(steps)]) / steps[:, None]
    variances = (slopes * np.linalg.solve(first_curvature(likelihood, here), slopes)).sum(axis=0)
    return bool((variances[steep] > 1).any())
