"""Seeded quasi-random nodes, for more dimensions than a product rule can take.

The nodes lie on a few spheres, whose radii and weights are those of Gauss's rule for the length
of a normal vector. So the tails get nodes of their own. On each sphere the directions are Sobol's
points, spread evenly and taken with both signs. Each case turns them by a random rotation of its
own, so that the cases' errors are independent and average out.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pyomo_sem.algebra.expr import Expr, sym
from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.distribution.rules import Values

# Among a case's values, the random number that chooses its rotations.
ROTATION = sym("rotation", None)
_SPREADING_STEPS, _MOST_SPREAD = 60, 200
# A rotation is the product of two from a stock of this size.
_STOCK = 1021


def rotation_numbers(count: int, rng: np.random.Generator) -> Array:
    return rng.integers(_STOCK**2, size=count).astype(float)


@lru_cache(maxsize=16)
def _stock(dimensions: int) -> Array:
    """Uniformly distributed orthogonal matrices."""
    normal = np.random.default_rng(0).standard_normal((_STOCK, dimensions, dimensions))
    turned, triangle = np.linalg.qr(normal)
    return np.asarray(turned * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None])


def _rotations(numbers: Array, count: int, dimensions: int) -> Array:
    """Others for each count, so that no rule shares its errors with one that chose its frame."""
    first, second = np.divmod(numbers.astype(np.intp), _STOCK)
    stock = _stock(dimensions)
    return stock[(first + count) % _STOCK] @ stock[(second + count) % _STOCK]


def _balanced(directions: Array) -> Array:
    """Unit vectors whose second moments are those of the whole sphere."""
    for _ in range(30):
        values, vectors = np.linalg.eigh(directions.T @ directions)
        directions = directions @ (vectors / np.sqrt(values)) @ vectors.T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions


def _directions(count: int, dimensions: int, seed: int) -> Array:
    from scipy.special import ndtri
    from scipy.stats import qmc

    if count > _MOST_SPREAD:  # spreading takes count² a step, so one set is turned several ways
        sets = -(-count // _MOST_SPREAD)
        return np.vstack(
            [*(_directions(count // sets, dimensions, seed) @ _stock(dimensions)[:sets])]
        )
    points = qmc.Sobol(dimensions, rng=seed).random_base2(int(np.ceil(np.log2(count))))[:count]
    directions = _balanced(ndtri(points.clip(1e-9, 1 - 1e-9)))
    # Less of this potential means smaller errors for polynomials up to that degree.
    degree = 4 if count < dimensions**3 / 2 else 6
    for _ in range(_SPREADING_STEPS):
        cosines = directions @ directions.T
        np.fill_diagonal(cosines, 0.0)
        stiffness = (cosines**2) ** (degree // 2 - 1)
        push = (stiffness * cosines) @ directions
        push -= directions * np.einsum("ik,ik->i", push, directions)[:, None]
        directions = directions - 0.4 * push / max(1.0, stiffness.sum(axis=1).mean() / 2)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return _balanced(directions)


@lru_cache(maxsize=64)
def _spheres(count: int, dimensions: int) -> tuple[Array, Array, Array]:
    """Their radii, their shares of the normal distribution, and their numbers of directions."""
    from scipy.special import roots_genlaguerre

    halved_squares, shares = roots_genlaguerre(int(np.log2(count + 3)) + 1, dimensions / 2 - 1)
    shares = shares / shares.sum()
    # The integrand varies more on an outer sphere, and it takes the fourth power of the radius.
    needs = np.sqrt(shares) * halved_squares
    directions = np.maximum(np.round(2 * count**2 * needs / needs.sum()), dimensions)
    return np.sqrt(2 * halved_squares), shares, directions


@lru_cache(maxsize=64)
def _standard_nodes(count: int, dimensions: int) -> tuple[Array, Array]:
    """By dimension and node, and the log-weights for the integral of a bell-shaped function."""
    points, weights = [], []
    for number, (radius, share, own) in enumerate(zip(*_spheres(count, dimensions), strict=True)):
        directions = radius * _directions(int(own), dimensions, 100 * count + number)
        points += [directions, -directions]
        weights += [np.log(share / (2 * len(directions))) + radius**2 / 2] * (2 * len(directions))
    return np.vstack(points).T.copy(), np.array(weights) + dimensions * np.log(2 * np.pi) / 2


class QuasiRandomRule:
    """With about 4·count² nodes, whatever the number of dimensions."""

    def __init__(self, dimensions: Sequence[Expr]) -> None:
        self.dimensions = tuple(dimensions)

    def size(self, count: int) -> int:
        """The nodes of one case, at most."""
        return int(2 * _spheres(count, len(self.dimensions))[2].sum())

    def nodes(
        self, count: int, centre: Array, root: Array, values: Values
    ) -> tuple[dict[Expr, Array], Array]:
        """Each dimension's values and the log-weights, by node and case. `root` is triangular."""
        standard, weights = _standard_nodes(count, len(self.dimensions))
        axes = root @ _rotations(values[ROTATION], count, len(self.dimensions))
        points = {
            latent: (axes[:, k] @ standard + centre[:, k, None]).T
            for k, latent in enumerate(self.dimensions)
        }
        volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return points, (weights + volume[:, None]).T
