"""Broken lines with several breakpoints."""

import numpy as np

from families.drawing import Draw, family


def _broken_line(d: Draw, x: np.ndarray, *ranges: tuple[float, float]) -> np.ndarray:
    y = d.between("t", -2, 2) + d.between("b0", -0.5, 0.5) * x
    for k, (low, high) in enumerate(ranges, 1):
        y = y + d.signed(f"b{k}", 0.9, 1.8) * np.maximum(x - d.between(f"k{k}", low, high), 0)
    return y


@family()
def two_latent_breakpoints(d: Draw) -> str:
    x = d.latent("X", d.normal(5, 2.5))
    d.column("x1", x, noise=0.3)
    d.column("x2", x, noise=0.3)
    d.column("y", _broken_line(d, x, (2.5, 4), (6, 7.5)), noise=0.3)
    return """
        latent: X
        x1 = X; x2 = X
        y = t + b0*X + b1*pos(X - k1) + b2*pos(X - k2)
        k1 + 1 <= k2
    """


@family()
def three_observed_breakpoints(d: Draw) -> str:
    x = d.column("x", d.uniform(0, 20))
    d.column("y", _broken_line(d, x, (3, 6), (9, 11), (14, 17)), noise=0.4)
    return """
        y = t + b0*x + b1*pos(x - k1) + b2*pos(x - k2) + b3*pos(x - k3)
        k1 <= k2 <= k3
    """
