"""The linear counterpart, and the rest of the diagnosis of a model with a product."""

import numpy as np
import pytest

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
FACTORS = "X =~ x1 + x2\nZ =~ z1 + z2\nY =~ y1 + l*y2\n"
PRODUCT = FACTORS + "Y ~ a*X + b*Z + c*X:Z\n"
CURVE = "X =~ x1 + x2\n"
# The variance of Y, by Isserlis's theorem.
CLOSED_FORM = """
X ~~ vx*X + xz*Z
Z ~~ vz*Z
Y ~~ e*Y
vy := a^2*vx + b^2*vz + 2*a*b*xz + c^2*(vx*vz + xz^2) + e
std_c := c*sqrt(vx*vz/vy)
"""


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x, z = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 200).T
    y = 0.5 * x + 0.3 * z + 0.3 * x * z + rng.normal(0, 0.5, 200)
    items = {f"{n}{k}": (v, 0.4) for n, v in zip("xzy", (x, z, y), strict=True) for k in (1, 2)}
    return samples.noisy(rng, **items).assign(half=np.arange(200) % 2)


@pytest.fixture(scope="module")
def product(data):
    return sem.Model(PRODUCT + CLOSED_FORM).fit(data, estimator="ml")


def test_standardised_errors_follow_the_closed_form(product):
    ours, expected = product.table(standardized=True).loc["c"], product.table().loc["std_c"]
    assert [*ours[["estimate", "se"]]] == pytest.approx([*expected[["estimate", "se"]]], rel=1e-6)


def test_omega_and_residuals_count_the_products_variance(product, data):
    p = product.params
    common, errors = p["vy"] * np.array([1, p["l"]]) ** 2, p[["y1~~y1", "y2~~y2"]].to_numpy()
    whole = (1 + p["l"]) ** 2 * p["vy"]
    assert product.reliability().loc["Y", "omega"] == pytest.approx(whole / (whole + errors.sum()))
    implied = np.sqrt(np.prod(common / (common + errors)))
    gap = product.residual_correlations().loc["y1", "y2"]
    assert gap == pytest.approx(data["y1"].corr(data["y2"]) - implied)


@pytest.mark.parametrize(
    ("text", "options", "df"),
    [
        (PRODUCT + "c >= -1\nd := 2*c\nstart: c = 0.1", {"estimator": "laplace"}, 1),
        (FACTORS + "Y ~ X + Z + X:Z", {"group": "half"}, 2),
        (FACTORS + "Y = X*(a + c*Z) + b*Z + t", {}, 1),
    ],
)
def test_the_counterpart_is_the_model_written_without_the_product(data, text, options, df):
    data, options = data.assign(x2=data["x2"].mask(data.index < 20)), {"estimator": "ml", **options}
    fit = sem.Model(text).fit(data, **options)
    linear, found = sem.Model(FACTORS + "Y ~ X + Z").fit(data, **options), fit.linear_counterpart()
    expected = {f"linear_{name}": v for name, v in linear.measures.items() if name != "R"}
    assert found.measures == pytest.approx(expected, abs=1e-4)
    assert not {"chi2", "cfi"} & {*fit.measures, *found.measures}
    assert found.test.chi2 == pytest.approx(2 * (linear.objective - fit.objective), abs=1e-4)
    assert found.test.df == len(found.zeroed) == df


@pytest.mark.parametrize(
    ("equation", "reason"),
    [
        ("y = a*X + 0.5*X^2 + t", "no free coefficient"),
        ("y = a*X + a*X^2 + t", "no free coefficient"),
        ("y = d*exp(c*X) + t", "would not depend on X"),
        ("y = a*X + d*X^2 + t\nd >= 0.1", "'d >= 0.1' rules it out"),
        ("y = a*X + t", "its own linear counterpart"),
    ],
)
def test_where_there_is_no_counterpart(equation, reason):
    fit = sem.Model(CURVE + equation).fit(samples.bent(100), estimator="ml")
    with pytest.raises(sem.ModelError, match=reason):
        fit.linear_counterpart()


@pytest.mark.parametrize(
    ("equation", "is_tested", "warning"),
    [
        ("y = a*X + d*pos(X - x0) + t\n-1 <= x0 <= 1", False, "x0 has no meaning"),
        ("y = a*X + d*X^2 + t\nd >= 0", True, "lies on the bound"),
    ],
)
def test_where_the_test_is_not_regular(equation, is_tested, warning):
    fit = sem.Model(CURVE + equation).fit(samples.bent(100), estimator="ml")
    with pytest.warns(sem.SemWarning, match=warning):
        found = fit.linear_counterpart()
    assert (found.test is not None) == is_tested
    assert "linear_chi2" in found.measures


def test_a_binary_outcome_has_the_test_alone(data):
    data, text = data.assign(u=(data["y1"] > 0).astype(int)), CURVE + "ordered: u\nu ~ X"
    fit, linear = (sem.Model(text + more).fit(data, estimator="ml") for more in (" + X:X", ""))
    found = fit.linear_counterpart()
    assert found.test.chi2 == pytest.approx(fit.lr_test(linear).chi2, abs=1e-3)
    assert "linear_chi2" not in found.measures


def test_the_report_of_a_loaded_fit_has_the_counterpart(product, tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_sem.report.gallery.gallery", lambda *_: [])
    product.save(tmp_path / "product.fit")
    loaded = sem.load(tmp_path / "product.fit")
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "not of your model" in page
    assert f">{product.linear_counterpart().test.chi2:.3f}<" in page
    assert "--linear-counterpart" in loaded.summary()
    with pytest.raises(sem.ModelError, match="need a linear model"):
        loaded.modification_indices()
