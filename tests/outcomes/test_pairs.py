"""Each family, with groups, gaps and a constraint, in each use of a fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
FACTOR = "f =~ y1 + l*y2 + a*o\nl <= 0.7\n"
# The declaration, its column, the ml options, and the further true values of a design.
KINDS = {
    "ordinal": ("ordered: o", "u1", {"link": "logit"}, {"o|t1": -1, "o|t2": 1}),
    "count": ("count: o", "k", {"counts": "negative binomial"}, {"o~~o": 0.3}),
    "censored": ("censored: o below -0.5", "c", {}, {}),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request, survey, ml):
    line, source, chosen, truth = KINDS[request.param]
    data = survey.assign(o=survey[source].mask(survey.index % 11 == 0))
    data = data.assign(y2=data.y2.mask(data.index % 13 == 0))
    fit = ml(FACTOR + line, data, group="g", ml_options=chosen)
    assert fit.converged and fit.identified and fit.params["l"] == pytest.approx(0.7)
    return FACTOR + line, data, chosen, truth, fit


def bootstrap(text, data, chosen, truth, fit):
    found = fit.bootstrap(2)
    assert found.failures == 0
    assert (found.estimates["a"] - fit.params["a"]).abs().between(1e-6, 0.4).all()


def save_load_and_predict(text, data, chosen, truth, fit):
    fit.save("saved.fit")
    loaded = sem.load("saved.fit")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.predict(data[:14]), fit.scores[:14], atol=1e-4)


def study(text, data, chosen, truth, fit):
    sds = {"y1": 0.5, "y2": 0.5} | ({} if truth else {"o": 1})
    params = {"l": 0.6, "a": 0.8, **truth}
    given = {"error_sds": sds, "exogenous": {"f": {"sd": 1}}, "ml_options": chosen}
    design = sem.Design(text, params=params, **given)
    found = sem.study(design, 200, 2, report="a")
    alone = sem.Model(text).fit(sem.simulate(design, 200), estimator="ml", ml_options=chosen)
    assert found.estimates["estimate"].iloc[0] == pytest.approx(alone.params["a"])
    with pytest.raises(sem.ModelError, match="estimator='ml'"):
        sem.study(design, 200, 2, "Ww")


def plots(text, data, chosen, truth, fit):
    ax = sem.plots.response_curves(fit, group="b", ax=Figure().add_subplot())
    curves, dots = ([k for k in ax.lines if k.get_gid() == gid] for gid in ("curve", "observed"))
    assert len(curves) == (4 if "link" in chosen else 1)
    for curve, observed in zip(curves, dots, strict=True):
        expected = np.interp(observed.get_xdata(), *curve.get_data())
        assert observed.get_ydata() == pytest.approx(expected, abs=0.2, rel=0.25)
    with pytest.raises(sem.DataError, match="response_curves"):
        sem.plots.qq(fit, "o")


def permutation_test(text, data, chosen, truth, fit):
    with pytest.raises(sem.ModelError, match="no ordinal, count or censored"):
        fit.permutation_test(2)


def likelihood_ratio_test(text, data, chosen, truth, fit):
    model = sem.Model(text.replace("a*o", "0.1*o").replace("l <= 0.7", "").replace("l*", "0.7*"))
    assert fit.lr_test(model.fit(data, estimator="ml", group="g", ml_options=chosen)).df == 2
    with pytest.raises(sem.ModelError, match="declare"):
        fit.lr_test(sem.Model("f =~ y1 + 0.7*y2 + 0.1*o").fit(data, estimator="ml", group="g"))


USES = [bootstrap, save_load_and_predict, study, plots, permutation_test, likelihood_ratio_test]


@pytest.mark.parametrize("use", USES)
def test_pair(case, use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    use(*case)


def test_the_command_line_with_a_profile_and_the_report(command, survey, ml):
    text = "f =~ u1 + a*k + c; count: k; censored: c below -0.5 above 2"
    Path("m.sem").write_text(text)
    survey.to_csv("d.csv", index=False)
    line = "fit m.sem d.csv --estimator ml --ordered u1 --ml-option link=logit --profile a"
    status, output, _ = command(line + " --json --report r.html")
    fit, record = ml(text, survey, ordered="u1", ml_options={"link": "logit"}), json.loads(output)
    assert status == 0 and record["params"] == pytest.approx(fit.params.to_dict())
    wald = fit.table().loc["a", ["ci_low", "ci_high"]].tolist()
    assert [record["profiles"]["a"][end] for end in ("low", "high")] == pytest.approx(wald, abs=0.1)
    page = Path("r.html").read_text()
    assert page.count("Response curves of") >= 3 and "could not be drawn" not in page
