"""Small seeded data sets, drawn without the package's own simulator, and their models."""

import numpy as np
import pandas as pd

LINE = "latent: X\nx1 = X\nx2 = X\ny1 = a*X\ny2 = a*X"
FACTOR = "latent: f\ncenter: f\nx1 = f + t1\nx2 = l2*f + t2\nx3 = l3*f + t3\n"
GANZACH = """
X1 =~ x1 + x2 + x3
X2 =~ x4 + x5 + x6
Y =~ y1 + y2 + y3
Y ~ X1 + X2 + X1:X1 + X1:X2 + X2:X2
"""
TWO_WAVES = "A =~ a1 + a2 + a3\nB =~ b1 + b2 + b3\nB ~ d*A + age\n"
IMPLICATIVE = "latent: X\nx1 = X\nx2 = c*X\ny = a*X + d*pos(X)\n"
PIECEWISE = "latent: X\nx1 = X\nx2 = c*X\ny = a*X + d*pos(X - x0) + t\n"


def noisy(rng, **columns):
    """Each column is given as its true values and its error's sd."""
    return pd.DataFrame({k: v + rng.normal(0, sd, len(v)) for k, (v, sd) in columns.items()})


def line(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return noisy(rng, x1=(x, 0.5), x2=(x, 0.2), y1=(0.5 * x, 0.2), y2=(0.5 * x, 0.1))


def curve(function, n, seed=0, sd=0.2):
    """Two indicators of a standard normal X, and y = function(X)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return noisy(rng, x1=(x, sd), x2=(0.8 * x, sd), y=(function(x), sd))


def bent(n, seed=0, at=0.5):
    return curve(lambda x: 0.2 * x + 1.2 * np.maximum(x - at, 0), n, seed)


def two_waves(n, seed=0):
    """The first fifth of the cases drop out, and the next two lack one value each."""
    rng = np.random.default_rng(seed)
    first, age = rng.normal(size=n), rng.normal(45, 12, n)
    second = 0.6 * first + 0.02 * age + rng.normal(0, 0.5, n)
    waves = {"a": first, "b": second}
    items = {f"{wave}{k}": (true, 0.4) for wave, true in waves.items() for k in (1, 2, 3)}
    data = noisy(rng, age=(age, 0), **items)
    data.loc[: n // 5 - 1, ["b1", "b2", "b3"]] = np.nan
    data.loc[n // 5, "a2"] = data.loc[n // 5 + 1, "b3"] = np.nan
    return data
