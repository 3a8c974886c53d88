"""std_lv, orthogonal and dummies give lavaan's figures."""

import json
from pathlib import Path

import pytest

import pyomo_sem as sem

FITS = json.loads(Path(__file__).with_name("lavaan.json").read_text())["fits"]
UNDER_LAPLACE = ("equal loadings and an explained factor", "orthogonal outcomes", "dummies")
WARNINGS = {"a fixed first loading": "restricts the model", "dummies with gaps": "jointly normal"}


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
@pytest.mark.parametrize(
    ("name", "estimator"), [(k, "ml") for k in FITS] + [(k, "laplace") for k in UNDER_LAPLACE]
)
def test_the_fit_is_lavaans(pupils, name, estimator):
    lavaan = FITS[name]
    fit = sem.Model(lavaan["model"]).fit(pupils, estimator=estimator, **lavaan["options"])
    assert fit.converged and fit.identified
    assert [WARNINGS.get(name, "") in w for w in fit.warnings] == [True] * (name in WARNINGS)
    assert fit.measures["chi2"] == pytest.approx(lavaan["chi2"], abs=1e-3)
    assert fit.measures["df"] == lavaan["df"]
    table = fit.table(by_path=True)
    for path, (estimate, se) in lavaan["paths"].items():
        if path not in table.index:
            path = "~~".join(path.split("~~")[::-1])
        assert table.loc[path, "estimate"] == pytest.approx(estimate, abs=1e-4), path
        if se:
            assert table.loc[path, "se"] == pytest.approx(se, rel=5e-3), path
        else:
            assert table.loc[path, "parameter"] == "", path
