"""A mixture of normals for one group's exogenous latents, as expressions in parameters.

The latents are μ + Lz, with their usual means μ and covariances LL'. So those keep their names and
their constraints, and the mixture is only the shape of z, which has mean 0 and covariance I.

z is a raw mixture, standardised. The raw mixture's first component is standard normal. Each other
has a log-odds against it, a mean, and a triangular root with logs on its diagonal. Any values of
these parameters give a distribution.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, add
from pyomo_sem.algebra.functions import call
from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.system import System, perfectly_correlated
from pyomo_sem.language.spec import LATENT, param

AUTO, MOST_COMPONENTS = "auto", 8
# The floors: of a component's share, and of its sd in any direction as a share of the whole's.
LEAST_SHARE, LEAST_SD = 0.01, 0.15
_PREFIX = "mixture|"
# Of expressions, as NumPy arrays of objects.
Table = Any


def component_count(ml_options: Mapping[str, Any]) -> int:
    """1 until "auto" has made its choice."""
    asked = ml_options.get("mixture", 1)
    return 1 if asked == AUTO else int(asked)


def is_shape_parameter(name: str) -> bool:
    return name.startswith(_PREFIX) and name[len(_PREFIX) :][:1].isdigit()


def cholesky(matrix: Sequence[Sequence[Expr]]) -> list[list[Expr]]:
    """The rows of the lower triangle."""
    root: list[list[Expr]] = []
    for j, given in enumerate(matrix):
        row: list[Expr] = []
        root.append(row)
        for k in range(j + 1):
            rest = given[k] - add(*(a * b for a, b in zip(row, root[k][:k], strict=True)))
            row.append(call("sqrt", rest) if k == j else rest / root[k][k])
    return root


def _solved(root: list[list[Expr]], right: Table) -> Table:
    """By forward substitution."""
    found = np.empty_like(right)
    for j, k in np.ndindex(right.shape):
        known = add(*(root[j][i] * found[i, k] for i in range(j)))
        found[j, k] = (right[j, k] - known) / root[j][j]
    return found


def _identity(size: int) -> Table:
    return np.where(np.eye(size, dtype=bool), np.array(ONE), np.array(ZERO))


def shape_values(shares: Array, means: Array, covariances: Array) -> Array:
    """The parameters that give the shape of these components."""
    first, *others = np.argsort(-shares, kind="stable")
    inverse = np.linalg.inv(np.linalg.cholesky(covariances[first]))
    values = []
    for k in others:
        root = inverse @ np.linalg.cholesky(covariances[k])
        np.fill_diagonal(root, np.log(root.diagonal()))
        values += [np.log(shares[k] / shares[first]), *(inverse @ (means[k] - means[first]))]
        values += [*root[np.tril_indices(len(root))]]
    return np.array(values)


def mixed_latents(system: System) -> tuple[Expr, ...]:
    """The exogenous latents that have a variance of their own."""
    random = system.disturbances
    covariances = {frozenset((random[j], random[k])): v for (j, k), v in system.psi.items()}
    latents = [q for q in random if q.kind == LATENT and frozenset([q]) in covariances]
    copies = perfectly_correlated(latents, {}, covariances)
    return tuple(q for q in latents if q not in copies)


@dataclass(frozen=True, eq=False)
class Mixture:
    latents: tuple[Expr, ...]
    count: int
    parameters: tuple[str, ...]

    @classmethod
    def of(cls, system: System, count: int, suffix: str) -> "Mixture":
        if not (latents := mixed_latents(system)):
            raise ModelError(
                "The ml option mixture is for exogenous latents, which no equation explains, and "
                "this model has none that varies. Leave the option out."
            )
        size = (count - 1) * (len(latents) + 1) * (len(latents) + 2) // 2
        return cls(latents, count, tuple(f"{_PREFIX}{k + 1}{suffix}" for k in range(size)))

    @cached_property
    def standardised(self) -> tuple[Table, Table, Table]:
        """The shares, means and covariances of the components of z."""
        size, given = len(self.latents), map(param, self.parameters)
        odds, means = np.full(self.count, ONE), np.full((self.count, size), ZERO)
        roots = np.array([_identity(size)] * self.count)
        for k in range(1, self.count):
            odds[k], means[k] = call("exp", next(given)), [next(given) for _ in range(size)]
            for i, j in zip(*np.tril_indices(size), strict=True):
                roots[k, i, j] = call("exp", next(given)) if i == j else next(given)
        shares = odds / np.array(add(*odds))
        # Side by side, the columns whose products make a component's second moments.
        columns = np.concatenate([(means - shares @ means)[:, :, None], roots], axis=2)
        whole = cholesky((shares[:, None, None] * (columns @ columns.swapaxes(1, 2))).sum(axis=0))
        columns = np.array([_solved(whole, own) for own in columns])
        return shares, columns[:, :, 0], columns[:, :, 1:] @ columns[:, :, 1:].swapaxes(1, 2)

    def departures(self, system: System, number: int) -> System:
        """What one component adds to the entries of the whole `system`, in its cells.

        A disturbance that covaries with the latents has the same regression on them in every
        component, and so moves with them.
        """
        own, span = [system.variables.index(q) for q in self.latents], range(len(system.variables))
        psi = np.array([[system.psi.get((min(j, k), max(j, k)), ZERO) for k in span] for j in own])
        slopes = _solved(cholesky(psi[:, own].tolist()), psi).T
        moved = [k for k in span if any(entry is not ZERO for entry in psi[:, k])]
        _, means, covariances = self.standardised
        excess = slopes @ (covariances[number] - _identity(len(own)))
        pairs = combinations_with_replacement(moved, 2)
        return replace(
            system,
            beta=dict.fromkeys(system.beta, ZERO),
            psi=dict.fromkeys(system.psi, ZERO) | {(j, k): excess[j] @ slopes[k] for j, k in pairs},
            gamma=dict.fromkeys(system.gamma, ZERO)
            | {(j, 0): slopes[j] @ means[number] for j in moved},
        )

    def component(self, system: System, number: int) -> System:
        added = self.departures(system, number)
        return replace(
            system,
            psi={cell: system.psi.get(cell, ZERO) + own for cell, own in added.psi.items()},
            gamma={cell: system.gamma.get(cell, ZERO) + own for cell, own in added.gamma.items()},
        )
