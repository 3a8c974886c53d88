"""Implicit curves and surfaces, through points with errors in every coordinate."""

import numpy as np

from families.drawing import Draw, family


def _points(d: Draw, noise: float, **coordinates: np.ndarray) -> None:
    for name, values in coordinates.items():
        d.column(name, d.latent(name.upper(), values), noise)


@family(refused_by="ml")
def line_in_normal_form(d: Draw) -> str:
    a, b = d.direction("a", "b")
    c, along = d.signed("c", 0.5, 8), d.normal(d.rng.uniform(-5, 5), 2)
    _points(d, 0.2, x=a * c - b * along, y=b * c + a * along)
    return """
        latent: X, Y
        parameters: a, b, c
        x = X; y = Y
        a*X + b*Y == c
        a^2 + b^2 == 1
    """


@family(refused_by="ml")
def circular_arc(d: Draw) -> str:
    a, b, r = d.between("a", -10, 10), d.between("b", -10, 10), d.between("r", 2, 8)
    angle = d.rng.uniform(0, 2 * np.pi) + d.uniform(0, d.rng.uniform(0.5, 1.5) * np.pi)
    _points(d, 0.02 * r, x=a + r * np.cos(angle), y=b + r * np.sin(angle))
    return """
        latent: X, Y
        parameters: a, b, r
        x = X; y = Y
        (X - a)^2 + (Y - b)^2 == r^2
        r >= 0
    """


@family(refused_by="ml")
def ellipse(d: Draw) -> str:
    a, b = d.between("a", -6, 6), d.between("b", -6, 6)
    p, q, angle = d.between("p", 1.5, 5), d.between("q", 1.5, 5), d.uniform(0, 2 * np.pi)
    _points(d, 0.1, x=a + p * np.cos(angle), y=b + q * np.sin(angle))
    return """
        latent: X, Y
        parameters: a, b, p, q
        x = X; y = Y
        ((X - a)/p)^2 + ((Y - b)/q)^2 == 1
        p >= 0.1; q >= 0.1
    """


@family(refused_by="ml")
def hemisphere(d: Draw) -> str:
    """A ball as a scanner sees it, from one side."""
    centre = np.array([d.between(name, -20, 20) for name in "abc"])
    rays = d.rng.normal(size=(d.n, 3))
    rays *= np.sign(rays @ -centre)[:, None] / np.linalg.norm(rays, axis=1, keepdims=True)
    x, y, z = (centre + d.between("r", 2, 6) * rays).T
    _points(d, 0.1, x=x, y=y, z=z)
    return """
        latent: X, Y, Z
        parameters: a, b, c, r
        x = X; y = Y; z = Z
        (X - a)^2 + (Y - b)^2 + (Z - c)^2 == r^2
    """


@family(refused_by="ml")
def polytropic_gas(d: Draw) -> str:
    """Pressure in bar against volume in litres."""
    volume = d.uniform(1, 5)
    _points(d, 0.05, v=volume, p=d.between("c", 4, 15) / volume ** d.between("k", 1.1, 1.67))
    return """
        latent: P, V
        parameters: k, c
        p = P; v = V
        P*V^k == c
    """
