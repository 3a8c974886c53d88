"""Files that earlier releases wrote. They are never rewritten: a new format adds new ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from pyomo_sem.storage.archive import VERSION

FIXTURES = Path(__file__).parent / "fixtures"


def test_the_current_format_has_fixtures():
    assert list(FIXTURES.glob(f"v{VERSION}-*.fit"))


def test_version_1_least_squares(democracy_data):
    fit = sem.load(FIXTURES / "v1-democracy.fit")
    assert (fit.converged, fit.identified, fit.warnings) == (True, True, [])
    # As a separate Levenberg-Marquardt solver has them.
    assert fit.objective == pytest.approx(895.1119, abs=1e-4)
    assert fit.params[["b1", "b2", "b3"]].to_list() == pytest.approx(
        [0.9401, 0.2933, 0.7899], abs=1e-4
    )
    assert fit.params["indirect"] == pytest.approx(fit.params["b1"] * fit.params["b3"])
    assert fit.objective == pytest.approx((fit.residuals**2).sum() @ fit.weights)
    assert fit.scores.index[-1] == "case 75"
    assert fit.optima["starts"].to_list() == [2]
    assert fit.constraints["active"].to_list() == [True, True, True, False]
    assert fit.table()["se"].gt(0).all()
    assert fit.predict(democracy_data).to_numpy() == pytest.approx(fit.scores.to_numpy(), abs=1e-6)
    assert fit.bootstrap(2).failures == 0


def test_version_1_maximum_likelihood_with_groups(holzinger_data, tmp_path):
    fit = sem.load(FIXTURES / "v1-holzinger-ml.fit")
    # lavaan's tutorial, with loadings equal across the schools.
    assert (fit.measures["chi2"], fit.measures["df"]) == pytest.approx((124.044, 54), abs=1e-3)
    assert fit.score_sds.gt(0).all(axis=None)
    assert np.allclose(fit.predict(holzinger_data), fit.scores)
    assert "Grant-White (145" in fit.summary()
    fit.report(tmp_path / "report.html")
    assert "visual" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_version_2_keeps_its_loss():
    fit = sem.load(FIXTURES / "v2-huber.fit")
    # A case far out in one indicator moves a squared loss's score, but hardly Huber's.
    new = pd.DataFrame({"x1": 0.0, "x2": 0.0, "x3": 0.0, "x4": [0.0, 40.0]})
    with pytest.warns(sem.SemWarning, match="far outside"):
        assert abs(fit.predict(new)["F"].diff().iloc[1]) < 1


def test_version_2_laplace(holzinger_data):
    fit = sem.load(FIXTURES / "v2-holzinger-laplace.fit")
    # lavaan's tutorial.
    assert (fit.measures["chi2"], fit.measures["df"]) == pytest.approx((85.306, 24), abs=1e-3)
    assert np.allclose(fit.predict(holzinger_data), fit.scores, atol=1e-4)
