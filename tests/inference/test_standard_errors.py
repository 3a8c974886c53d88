import numpy as np
import pytest
from scipy import stats

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


def test_regression_has_whites_errors_and_the_usual_standardised_slopes(holzinger_data):
    fit = sem.Model("x1 = a*x2 + b*x3 + t\nsum := a + b").fit(holzinger_data)
    design = holzinger_data[["x2", "x3"]].assign(one=1).to_numpy()
    influence = np.linalg.pinv(design) * fit.residuals["x1"].to_numpy()
    expected = influence @ influence.T * 301 / 300
    table = fit.table(level=0.9)
    assert fit.covariance.to_numpy()[:3, :3] == pytest.approx(expected)
    assert table.loc["sum", "se"] == pytest.approx(np.sqrt(expected[:2, :2].sum()))
    a = table.loc["a"]
    assert a["p"] == pytest.approx(2 * stats.norm.sf(a["estimate"] / a["se"]))
    assert (a["ci_low"], a["ci_high"]) == pytest.approx(
        stats.norm.interval(0.9, a["estimate"], a["se"])
    )
    r = holzinger_data[["x2", "x3", "x1"]].corr().to_numpy()
    betas = np.linalg.solve(r[:2, :2], r[:2, 2])
    assert table["std"][["a", "b", "sum"]].to_list() == pytest.approx([*betas, betas.sum()])
    assert fit.r_squared["x1"] == pytest.approx(betas @ r[:2, 2])


MEASURED = "latent: X\nx1 = X + t1\nx2 = c*X + t2\ny = a*X + q*X^2 + t3\ncenter: X\n"


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        (MEASURED, "W1"),
        (MEASURED + "v := var(X)", "Ww"),
        (MEASURED + "a + q == 1", "Ww"),
        (MEASURED.replace("x1 = X", "x1 = b*X") + "normalize: X", "Wn"),
    ],
)
@pytest.mark.parametrize("gaps", [0, 6])
def test_the_sandwich_is_the_jackknifes_limit(text, weights, gaps):
    """Repeat each case 20 times: leaving out one copy then shows that case's influence."""
    n, copies = 25, 20
    data = samples.curve(lambda x: 0.6 * x + 0.3 * x**2, n, sd=0.3)
    data.loc[data.index[:gaps:2], "y"] = data.loc[data.index[1:gaps:2], "x2"] = np.nan
    many, model = data.loc[np.tile(data.index, copies)], sem.Model(text)
    fit = model.fit(many, weights, solver="schur")
    fewer = (many.iloc[np.arange(len(many)) != case] for case in range(n))
    changes = np.array([model.fit(d, weights, solver="schur").params - fit.params for d in fewer])
    expected = np.sqrt(copies * (changes**2).sum(axis=0))
    assert fit.table()["se"].to_numpy() == pytest.approx(expected, rel=0.03)
    assert fit.table_notes == []


def test_gaps_in_groups_with_equal_intercepts_keep_the_jackknifes_errors():
    """Here no equation's gradients sum to 0 on their own, and W_n has directions that are weak."""
    n, copies = 40, 20
    data = samples.two_waves(n).assign(site=np.arange(n) % 2)
    many, model = data.loc[np.tile(data.index, copies)], sem.Model(samples.TWO_WAVES)
    options = {"solver": "schur", "group": "site", "equal": ["loadings", "intercepts"]}
    fit = model.fit(many, "Wn", **options)
    fewer = (many.iloc[np.arange(len(many)) != n + case] for case in range(n))
    changes = np.array([model.fit(d, "Wn", **options).params - fit.params for d in fewer])
    by_site = changes.reshape(n // 2, 2, -1)
    expected = np.sqrt(copies * ((by_site - by_site.mean(axis=0)) ** 2).sum(axis=(0, 1)))
    assert fit.table()["se"].to_numpy() == pytest.approx(expected, rel=0.03)


def test_what_is_fixed_or_at_a_bound_is_marked(holzinger_data):
    fit = sem.Model(samples.FACTOR + "l2 == 0.7\nl3 <= 0.5").fit(holzinger_data)
    table = fit.table()
    assert table.loc["l2", "se"] == 0
    assert table.loc[["l2", "l3"], "p"].isna().all()
    assert "(l3)" in fit.table_notes[0]
    assert "unreliable" in fit.summary()


def test_chi_square_with_known_error_variances():
    weights = {"x1": 1 / 0.25, "x2": 1 / 0.04, "y1": 1 / 0.04, "y2": 1 / 0.01}
    model = sem.Model(samples.LINE)
    fits = [model.fit(samples.line(40, seed), weights, solver="schur") for seed in range(100)]
    assert fits[0].measures["df"] == 4 * 40 - 40 - 1
    assert stats.kstest([fit.measures["p_value"] for fit in fits], "uniform").pvalue > 0.05
    centred = sem.Model(samples.LINE + "\ncenter: X\na == 0.5").fit(samples.line(40), weights)
    assert centred.measures["df"] == 4 * 40 - 40 + 1
    assert "chi2" not in model.fit(samples.line(40), "Ww").measures


def test_a_breakpoint_that_lands_on_a_case_keeps_its_standard_error():
    landed = 0
    for seed in range(8):
        data = samples.bent(100, seed).eval("x1 = x2 / 0.8")
        fit = sem.Model("y = a*x1 + d*pos(x1 - k) + t").fit(data, "W1")
        x, p = data["x1"].to_numpy(), fit.params
        landed += np.abs(x - p["k"]).min() < 1e-6
        slopes = np.column_stack([x, np.maximum(x - p["k"], 0), -p["d"] * (x > p["k"]), 0 * x + 1])
        influence = np.linalg.pinv(slopes)[2] * fit.residuals["y"]
        assert fit.table().loc["k", "se"] == pytest.approx(np.linalg.norm(influence), rel=0.35)
    assert landed > 0
