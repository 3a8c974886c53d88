import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def trial():
    """Three arms in 30 clusters. The whole-number weights go with both predictors."""
    rng, n = np.random.default_rng(1), 150
    arm, cluster = rng.choice(["ctl", "drug", "talk"], n), np.arange(n) // 5
    x, z, drug, talk = rng.normal(size=n), rng.normal(1, 1, n), arm == "drug", arm == "talk"
    y = rng.normal(0.5 * x + 0.3 * z + 0.25 * x * z + 0.5 * drug + 0.4 * x * talk, 0.6)
    data = {"arm": arm, "drug": drug * 1.0, "talk": talk * 1.0, "z": z, "y": y, "cl": cluster}
    data |= {f"x{k}": rng.normal(x * (1.1 - 0.1 * k), 0.5) for k in (1, 2, 3)}
    data |= {f"u{k}": np.digitize(rng.normal(x, 0.8), [-0.5, 0.5]) for k in (1, 2, 3)}
    data |= {"o": np.digitize(rng.normal(y, 0.7), [0, 1]), "k": rng.poisson(np.exp(0.4 * y))}
    data |= {"w": 1 + 2 * (z > 1.2) + (x > 0.3), "g": np.where(cluster % 2, "b", "a")}
    frame = pd.DataFrame(data).assign(floor=np.maximum(y, 0))
    return frame.assign(gaps=frame.x2.mask(rng.random(n) < 0.15))
