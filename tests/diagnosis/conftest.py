import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

# Written by lavaan.R.
CASES = json.loads((Path(__file__).parent / "lavaan.json").read_text())["cases"]


@pytest.fixture(scope="session")
def tables(data_files):
    holzinger = pd.read_csv(data_files / "holzinger_swineford.csv")
    gaps, row = holzinger.copy(), np.arange(1, len(holzinger) + 1)
    for k in range(1, 10):
        gaps.loc[(row * (k + 1) + k) % 11 < 2, f"x{k}"] = np.nan
    return {"holzinger": holzinger, "gaps": gaps, "democracy": sem.example("democracy").data}


@pytest.fixture(scope="session")
def beside_lavaan(tables):
    """Our fit of one of the cases, and lavaan's figures."""

    @cache
    def fitted(name, estimator="ml"):
        case = CASES[name]
        options = {key: case[key] for key in ("group", "equal") if key in case}
        options["ml_options"] = {"se": "robust"} if "robust" in case else {}
        model = sem.Model(case["model"])
        return model.fit(tables[case["data"]], estimator=estimator, **options), case

    return fitted
