import numpy as np
import pandas as pd
import pytest

_MODULES = {"pounce": "pyomo_pounce", "scip": "pyscipopt", "uno": "unopy"}


@pytest.fixture
def needs(optional):
    """Asks for a solver's extra, if it has one."""
    return lambda solver: solver in _MODULES and optional(_MODULES[solver])


@pytest.fixture
def draw():
    def cases(n):
        rng = np.random.default_rng(1)
        f, u = rng.normal(size=(2, n))
        g = 0.6 * f + 0.4 * u
        true = {"x1": f, "x2": 0.7 * f + 1, "x3": 1.2 * f, "y1": g, "y2": 0.8 * g, "u": u}
        return pd.DataFrame({name: v + 0.3 * rng.normal(size=n) for name, v in true.items()})

    return cases
