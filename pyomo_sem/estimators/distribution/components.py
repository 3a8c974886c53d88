"""A fitted mixture's components in the latents' own units, and the warnings that they deserve."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array, evaluate_all
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.mixture import LEAST_SD, LEAST_SHARE, Mixture
from pyomo_sem.language.spec import param

# A component is tiny with a smaller share, or with fewer cases.
_TINY_SHARE, _FEW_CASES = 2 * LEAST_SHARE, 10


@dataclass(frozen=True, eq=False)
class Components:
    """Of one group, in the order of the first latent's means. Arrays are by component first."""

    latents: tuple[str, ...]
    shares: Array
    means: Array
    covariances: Array
    # The least sd in any direction, as a share of the whole mixture's.
    least_sds: Array

    @classmethod
    def of(cls, model: FittedModel, group: int) -> "Components":
        statement, matrices = model.statement, model.matrices[group]
        system = statement.systems[group]
        mixture = statement.mixtures[group] if statement.mixtures else Mixture.of(system, 1, "")
        values = dict(zip(map(param, statement.spec.parameters), model.values, strict=True))
        shares, means, covariances = (
            np.reshape(evaluate_all([*table.flat], values), table.shape)
            for table in mixture.standardised
        )
        own = [system.variables.index(q) for q in mixture.latents]
        root, order = np.linalg.cholesky(matrices.psi[np.ix_(own, own)]), np.argsort(means[:, 0])
        return cls(
            tuple(q.name for q in mixture.latents),
            shares[order],
            matrices.gamma[own, 0] + means[order] @ root.T,
            root @ covariances[order] @ root.T,
            np.sqrt(np.linalg.eigvalsh(covariances[order])[:, 0]),
        )

    @property
    def sds(self) -> Array:
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    def whole(self) -> tuple[Array, Array, Array, Array]:
        """The latents' means, covariances, skewnesses and excess kurtoses."""
        mean = self.shares @ self.means
        apart = self.means - mean
        covariance = np.tensordot(
            self.shares, self.covariances + apart[:, None] * apart[..., None], 1
        )
        z, v = apart / np.sqrt(covariance.diagonal()), self.sds**2 / covariance.diagonal()
        third, fourth = z**3 + 3 * z * v, z**4 + 6 * z**2 * v + 3 * v**2
        return mean, covariance, self.shares @ third, self.shares @ fourth - 3


def degenerate_components(model: FittedModel, is_undetermined: bool) -> Iterator[str]:
    if is_undetermined:
        yield (
            "The mixture has more components than the data can tell apart, so some of its "
            "parameters are arbitrary, and npar, aic and bic count too many. The rest of the model "
            "does not depend on them. Lower the ml option mixture, or set it to 'auto'."
        )
    for number, group in enumerate(model.statement.spec.groups if model.statement.mixtures else ()):
        found, size = Components.of(model, number), model.dataset.group_sizes[number]
        mixture = "the mixture" + f" of group {group.name}" * bool(group.name)
        tiny = [
            f"component {k} has {share:.1%} (about {share * size:.0f} of the cases"
            + ", and at its floor" * bool(share < LEAST_SHARE)
            + ")"
            for k, share in enumerate(found.shares, start=1)
            if share < max(_TINY_SHARE, _FEW_CASES / size)
        ]
        if tiny:
            yield (
                f"A share is tiny in {mixture}: {listing(tiny)}. The latents' moments then hang "
                "on a few cases. Look for outliers in fit.scores, or use fewer components."
            )
        if narrow := [f"component {k + 1}" for k in np.flatnonzero(found.least_sds < LEAST_SD)]:
            yield (
                f"A width is at its floor in {mixture} ({listing(narrow)}), which is an sd of "
                f"about {LEAST_SD:g} of the whole's, in any direction. That happens at a sharp "
                "edge, or with too many components. Slopes and loadings hardly "
                "depend on the floor, but the latents' moments and density do."
            )
