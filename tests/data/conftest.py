import numpy as np
import pandas as pd
import pytest

from pyomo_sem.data.reading import read_data


@pytest.fixture
def read(tmp_path):
    """Reads a text as the file d.csv."""

    def read(content, **options):
        path = tmp_path / "d.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **options)

    return read


@pytest.fixture(scope="session")
def ratings():
    """Draws answers from 1 to `points` to items of one factor, q1, q2, …"""

    def ratings(cases=60, items=4, points=5, seed=0):
        rng = np.random.default_rng(seed)
        true = 0.8 * rng.normal(size=(cases, 1)) + 0.6 * rng.normal(size=(cases, items))
        answers = np.rint((points + 1) / 2 + 0.22 * points * true).clip(1, points)
        return pd.DataFrame(answers.astype(int), columns=[f"q{k + 1}" for k in range(items)])

    return ratings
