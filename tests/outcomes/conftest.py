import numpy as np
import pandas as pd
import pytest


def drawn(n):
    """A latent with items u1 to u4, b1 to b3, a count k, a censored c, and continuous y1 to y3."""
    rng = np.random.default_rng(7)
    x, g = rng.normal(size=n), np.arange(n) % 2
    f = 0.4 * x + 0.3 * g + rng.normal(size=n)

    def around(slope):
        return slope * f + rng.normal(size=n)

    data = {f"u{j}": 1 + np.digitize(around(0.8 + j / 10), [-1, 0, 1]) for j in range(1, 5)}
    data |= {f"b{j}": (around(1) > j - 2) * 1 for j in range(1, 4)}
    data |= {f"y{j}": around(1.2) for j in range(1, 4)}
    data["k"] = rng.poisson(np.exp(0.5 + 0.5 * f) * rng.gamma(3, 1 / 3, n))
    data["c"] = around(1).clip(-0.5, 2)
    return pd.DataFrame(data | {"x": x, "g": np.where(g, "b", "a")})


@pytest.fixture(scope="session")
def survey():
    return drawn(240)


@pytest.fixture(scope="session")
def large_survey():
    return drawn(2500)
