import warnings

import pytest

import pyomo_sem as sem


@pytest.fixture(scope="session")
def fit():
    """Fits a text, by default under laplace. The tests read the warnings from the fit."""

    def quietly(text, data, estimator="laplace", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sem.SemWarning)
            return sem.Model(text).fit(data, estimator=estimator, **options)

    return quietly
