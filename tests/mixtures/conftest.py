import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="package")
def data():
    """X is skewed, and Z leans on it. Every other column is there for one kind of model."""
    rng, n = np.random.default_rng(0), 200
    x = np.where(rng.random(n) < 0.3, rng.normal(1.4, 0.8, n), rng.normal(-0.6, 0.4, n))
    z = 0.4 * x + rng.normal(size=n)
    exact = {"x0": x, "x1": x, "x2": x, "x3": x, "z1": z, "z2": z, "w": 0.5 * x}
    exact |= {"y": 0.4 * x + 0.3 * x**2, "v": 0.3 * x**2 + 0.3 * x * z - 0.2 * z**2}
    frame = pd.DataFrame(exact) + 0.4 * rng.normal(size=(n, len(exact)))
    for name in ("u1", "u2"):
        frame[name] = np.digitize(x + 0.6 * rng.normal(size=n), [-0.6, 0.3, 1.2])
    return frame.assign(
        half=np.arange(n) % 2, pair=np.arange(n) // 2, weight=rng.uniform(0.5, 2, n)
    )
