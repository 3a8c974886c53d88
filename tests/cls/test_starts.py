"""Automatic starts on awkward models and data, several starts, and signs."""

import numpy as np
import pytest

import pyomo_sem as sem
from tests import samples

MEASURED = "latent: X\nx1 = X\nx2 = c*X\n"
CURVES = {
    "d*exp(k*X)": (lambda x: 3 * np.exp(-0.7 * x), {"d": 3, "k": -0.7}),
    "top*logistic(k*(X - m))": (
        lambda x: 5 / (1 + np.exp(-3 * (x - 0.4))),
        {"top": 5, "k": 3, "m": 0.4},
    ),
    "d*log(X + s)": (lambda x: 4 * np.log(x + 4), {"d": 4, "s": 4}),
    "d*sin(k*X)": (lambda x: 2 * np.sin(2 * x), {"d": 2, "k": 2}),
    "d*(X + 4)^k": (lambda x: 0.5 * (x + 4) ** 1.5, {"d": 0.5, "k": 1.5}),
    "d/(X + s)": (lambda x: 9 / (x + 4), {"d": 9, "s": 4}),
}


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
@pytest.mark.parametrize("right", CURVES)
def test_curves(right, solver):
    function, truth = CURVES[right]
    data = samples.curve(function, 300, sd=0.05)
    fit = sem.Model(f"{MEASURED}y = {right}").fit(data, solver=solver)
    assert fit.converged
    assert fit.params[[*truth]].abs().to_list() == pytest.approx(
        np.abs([*truth.values()]), rel=0.05
    )


@pytest.mark.parametrize(
    ("text", "inverse"),
    [("x1 = log(Z)\nx2 = c*log(Z)", np.exp), ("e1 = exp(Z)\ne2 = exp(c*Z)", lambda x: x)],
)
def test_a_latent_measured_only_through_a_function(text, inverse):
    data = samples.curve(lambda x: x, 100, sd=0.01).eval("e1 = exp(x1)\ne2 = exp(x2)")
    fit = sem.Model("latent: Z\n" + text).fit(data, weights="W1")
    assert fit.params["c"] == pytest.approx(0.8, abs=0.01)
    assert np.corrcoef(fit.scores["Z"], inverse(data["x1"]))[0, 1] > 0.999


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
def test_reversed_items_and_units_change_nothing_under_matching_weights(
    democracy_text, democracy_data, solver
):
    model = sem.Model(democracy_text)
    plain = model.fit(democracy_data)
    factors = {"x2": -1e6, "y2": 1e-5, "y3": -1.0, "y8": 3e3}
    data = democracy_data.assign(**{k: democracy_data[k] * f + 50 * f for k, f in factors.items()})
    weights = {k: w / factors.get(k, 1) ** 2 for k, w in plain.weights.items()}
    fit = model.fit(data, weights=weights, solver=solver)
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.objective == pytest.approx(plain.objective)
    assert fit.params["c2"] == pytest.approx(-1e6 * plain.params["c2"])
    assert fit.params["b3"] == pytest.approx(plain.params["b3"])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_all_data_changes_nothing(democracy_text, democracy_data, unit):
    fit = sem.Model(democracy_text).fit(democracy_data * unit)
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.params["b2"] == pytest.approx(0.2933, abs=1e-4)


def test_tiny_structural_weights_are_not_lost_at_large_n():
    rng = np.random.default_rng(0)
    f = rng.normal(size=20000)
    g = 0.6 * f + rng.normal(0, 0.5, len(f))
    data = samples.noisy(rng, x1=(f, 0.2), x2=(f, 0.2), y1=(g, 0.2), y2=(g, 0.2))
    fit = sem.Model("f =~ x1 + x2\ng =~ y1 + y2\ng ~ b*f\nstart: b = 5").fit(data, weights="Wn")
    assert fit.identified
    assert fit.params["b"] == pytest.approx(
        np.polyfit(fit.scores["f"], fit.scores["g"], 1)[0], abs=1e-7
    )


def test_a_second_order_factor(holzinger_data):
    text = "a =~ x1 + x2 + x3\nb =~ x4 + x5 + x6\nc =~ x7 + x8 + x9\ng =~ a + b + c"
    fit = sem.Model(text).fit(holzinger_data, weights="Wn")
    vector = np.linalg.svd(fit.scores[["a", "b", "c"]])[2][0]
    assert fit.identified
    assert fit.params[["g=~b", "g=~c"]].to_list() == pytest.approx(vector[1:] / vector[0])


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
@pytest.mark.parametrize("measurement", ["f =~ x1", "f =~ x1 + copy"])
def test_a_residual_variance_of_zero_does_not_break_the_two_step_weights(
    holzinger_data, measurement, solver
):
    data = holzinger_data.assign(copy=holzinger_data["x1"])
    with pytest.warns(sem.SemWarning, match="x1.* fit exactly"):
        fit = sem.Model(f"{measurement}\ng =~ x4 + x5 + x6").fit(data, solver=solver)
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.scores["f"].to_numpy() == pytest.approx(data["x1"] - data["x1"].mean(), abs=1e-6)


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_several_starts_report_distinct_optima_and_keep_the_best():
    data = samples.curve(lambda x: np.sin(2 * x), 100, sd=0.05)
    model = sem.Model("y = sin(k*x1)\nstart: k = 9")
    local, best = model.fit(data, "W1"), model.fit(data, "W1", starts=12, seed=1)
    assert abs(local.params["k"] - 2) > 3
    assert best.params["k"] == pytest.approx(2, abs=0.05)
    assert best.optima["objective"].is_monotonic_increasing
    assert best.optima["objective"][0] == pytest.approx(best.objective)
    assert np.isclose(best.optima["objective"], local.objective).any()
    assert any("distinct optima" in warning for warning in best.warnings)
    assert model.fit(data, "W1", starts=12, seed=1, jobs=2).optima.equals(best.optima)


@pytest.mark.parametrize("start", ["", "start: l1 = -1, l2 = -1, l3 = -1"])
def test_a_normalised_latent_agrees_with_its_first_indicator(holzinger_data, start):
    text = "latent: f\ncenter: f\nnormalize: f\nx1 = l1*f + t1\nx2 = l2*f + t2\nx3 = l3*f + t3\n"
    fit = sem.Model(text + start).fit(holzinger_data.eval("x1 = -x1"), "W1", starts=4)
    assert np.sign(fit.params[["l1", "l2", "l3"]]).to_list() == [1, -1, -1]
    assert (fit.scores["f"] ** 2).mean() == pytest.approx(1)
    assert fit.optima["starts"].to_list() == [4]


def test_a_sign_that_the_model_sets_stays(holzinger_data):
    text = "latent: f\ncenter: f\nnormalize: f\nx1 = l1*f + t1\nx2 = l2*f + t2\nx3 = l3*f + t3\n"
    free = sem.Model(text).fit(holzinger_data, "W1")
    fit = sem.Model(text + "l1 <= 0").fit(holzinger_data, "W1")
    assert fit.params["l1"] == pytest.approx(-free.params["l1"])


def test_an_unrelated_first_indicator_is_named(holzinger_data):
    data = holzinger_data.assign(noise=np.random.default_rng(3).normal(size=301))
    with pytest.warns(sem.SemWarning) as caught:
        sem.Model("f =~ noise + x4 + x5 + x6").fit(data)
    assert any("'noise' sets the scale of f" in str(w.message) for w in caught)


def test_what_cannot_be_computed_is_named(holzinger_data):
    with pytest.raises(sem.DataError, match=r"log\(x3 - 1\).*case 1 \(index 0\), where x3 = 0.375"):
        sem.Model("x1 = a*log(x3 - 1)").fit(holzinger_data)
    with pytest.raises(sem.ModelError, match=r"sqrt\(a\).*a = -1.*start:"):
        sem.Model("x1 = sqrt(a)*x3\nstart: a = -1").fit(holzinger_data)


def test_too_few_cases(democracy_data):
    with pytest.raises(sem.DataError, match="too few cases"):
        sem.Model("y1 ~ x1 + x2 + x3 + y2").fit(democracy_data[:4])


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
@pytest.mark.parametrize("factor", [1e3, -1e6])
def test_one_column_that_dwarfs_the_others(holzinger_data, factor, solver):
    data = holzinger_data[["x1", "x2", "x3"]] * [1, factor, 1e-4]
    with pytest.warns(sem.SemWarning, match="'x2' varies about"):
        fit = sem.Model(samples.FACTOR).fit(data, "W1", solver=solver)
    vector = np.linalg.svd(data - data.mean())[2][0]
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.params[["l2", "l3"]].to_list() == pytest.approx(vector[1:] / vector[0], rel=1e-5)


def test_columns_too_unlike_for_double_precision(holzinger_data):
    with pytest.raises(sem.DataError, match=r"'x2' varies.*like units"):
        sem.Model(samples.FACTOR).fit(holzinger_data.eval("x2 = x2 * 1e9"))


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_a_score_with_two_roots_is_missing_and_one_with_one_root_is_not():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 60)
    ring = samples.noisy(rng, x=(3 + 2 * np.cos(angle), 0.1), y=(2 * np.sin(angle), 0.1))
    ring.loc[:4, "x"] = np.nan
    model = sem.Model("latent: U, V; parameters: a, b, r; x = U; y = V; (U-a)^2 + (V-b)^2 == r^2")
    fit = model.fit(ring, "W1")
    assert fit.scores["U"].isna().equals(ring["x"].isna())
    assert fit.params.to_list() == pytest.approx(model.fit(ring[5:], "W1").params.to_list())

    for term, function, is_determined in (("X^2", np.square, False), ("exp(k*X)", np.exp, True)):
        data = samples.curve(function, 60, sd=0.05)
        data.loc[[0], ["x1", "x2"]] = np.nan
        fit = sem.Model(f"latent: X; x1 = X; x2 = c*X; y = a*{term}").fit(data)
        assert fit.converged
        assert np.isfinite(fit.scores["X"][0]) == is_determined


def test_a_power_of_a_latent_starts_where_it_has_derivatives():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.05, 9, 200)
    data = samples.noisy(rng, x1=(x, 0.3), x2=(x, 0.3), y=(1 + 2 * np.sqrt(x), 0.15))
    assert data[["x1", "x2"]].mean(axis=1).min() < 0
    fit = sem.Model("latent: X; x1 = X; x2 = c*X; y = t + b*X^p").fit(data)
    assert fit.converged
    assert fit.params["p"] == pytest.approx(0.5, abs=0.08)


def test_a_derivative_that_is_not_a_number_is_traced_to_its_term_and_case():
    dose = np.repeat([3, 0, 10, 30, 100.0], 4)
    data = samples.noisy(np.random.default_rng(0), x=(dose, 0), y=(dose / (20 + dose), 0.01))
    with pytest.warns(sem.SemWarning, match=r"'y', \(x/k\)\^h or its .* case 5 .* x\^h/k\^h"):
        assert sem.Model("y = (x/k)^h/(1 + (x/k)^h)").fit(data).covariance.isna().all(axis=None)
    assert sem.Model("y = x^h/k^h/(1 + x^h/k^h)").fit(data).params["k"] == pytest.approx(20, abs=1)


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
@pytest.mark.parametrize("options", [{"weights": "W1"}, {"estimator": "ml"}])
def test_a_growth_factor_starts_from_its_waves_and_not_from_its_predictors(options):
    rng = np.random.default_rng(0)
    z, level, slope = rng.normal(size=(3, 200))
    level, slope = 50 + 4 * z + 8 * level, 5 + 0.6 * z + 2 * slope
    waves = {f"t{k}": (level + k * slope, 4) for k in range(4)}
    text = "i =~ 1*t0 + 1*t1 + 1*t2 + 1*t3; s =~ 0*t0 + 1*t1 + t2 + t3; i + s ~ z"
    model = sem.Model(text + "; intercepts: latents")
    data = samples.noisy(rng, z=(z, 0), **waves)
    fit = model.fit(data, **options)
    assert (fit.converged, fit.warnings) == (True, [])
    assert "'s' outweighs every indicator of s" in model.fit(data, "Wn").warnings[0]
    assert fit.params[["s=~t2", "s=~t3"]].to_list() == pytest.approx([2, 3], abs=0.4)
