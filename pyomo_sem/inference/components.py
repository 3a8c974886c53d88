"""The distribution of one group's exogenous latents, as a mixture of normals."""

from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array


@dataclass(frozen=True, eq=False)
class Components:
    """Of one group, in the order of the first latent's means. Arrays are by component first."""

    latents: tuple[str, ...]
    shares: Array
    means: Array
    covariances: Array
    # The least sd in any direction, as a share of the whole mixture's.
    least_sds: Array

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
