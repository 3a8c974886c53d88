import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def pupils(data_files):
    """Holzinger and Swineford's, with the made-up weights and classes of reference.R."""
    data = pd.read_csv(data_files / "holzinger_swineford.csv")
    data["w"] = 0.5 + data["id"] % 4 / 2
    data["uneven"] = data["w"] * np.where(data["school"] == "Pasteur", 3, 1)
    data["class"] = data["school"] + " " + (data.index // 6).astype(str)
    return data


@pytest.fixture(scope="session")
def pupils_with_gaps(pupils):
    data, row = pupils.copy(), pupils.index
    for k in range(1, 10):
        data.loc[(row * (k + 2) % 47 < 2 + k % 4 * 3) & (row % 9 != k - 1), f"x{k}"] = np.nan
    return data
