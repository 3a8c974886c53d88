"""The default fit reaches the best optimum where there are several, under either estimator."""

import numpy as np
import pandas as pd
import pytest
from families import FAMILIES
from pytest import approx
from scipy.optimize import curve_fit

import pyomo_sem as sem
from pyomo_sem.estimators import local_moves
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
both = pytest.mark.parametrize("estimator", ["cls", "ml"])


def standard(rng, n):
    values = rng.normal(size=n)
    return (values - values.mean()) / values.std()


def squares(fit):
    return float((fit.residuals**2).sum(axis=None))


def regression_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y)[1][0]


@both
@pytest.mark.parametrize(("a", "b"), [(0.5, 0.15), (0.15, 0.5)])
def test_a_vanishing_product_takes_its_better_branch(estimator, a, b):
    rng = np.random.default_rng(1)
    u, v = rng.normal(size=(2, 150))
    data = samples.noisy(rng, u=(u, 0), v=(v, 0), y=(a * u + b * v, 1))
    fit = sem.Model("y = a*u + b*v + t; a*b == 0").fit(data, estimator=estimator)
    assert squares(fit) == approx(min(regression_squares(data["y"], x) for x in (u, v)))
    assert len(fit.optima) == 2
    assert "2 distinct optima were found" in fit.summary()


@both
@pytest.mark.parametrize(("r", "b"), [(0.7, 0.15), (0.1, 0.8)])
def test_a_vanishing_product_may_hold_a_covariance(estimator, r, b):
    rng = np.random.default_rng(2)
    f = standard(rng, 150)
    g = r * f + np.sqrt(1 - r**2) * standard(rng, 150)
    columns = {f"{x}{k}": (own, 0.3) for x, own in (("x", f), ("z", g)) for k in (1, 2, 3)}
    data = samples.noisy(rng, y=(b * f, 1), **columns)
    text = "F =~ x1 + x2 + x3; G =~ z1 + z2 + z3; y ~ b*F; F ~~ c*G; "
    options = {"weights": "W1"} if estimator == "cls" else {"estimator": estimator}
    whole, *branches = (
        sem.Model(text + line).fit(data, **options) for line in ("b*c == 0", "b == 0", "c == 0")
    )
    assert whole.objective == approx(min(branch.objective for branch in branches))


@both
@pytest.mark.parametrize("loadings", [(-1, 0.8, 1.2), (-1.2, -0.8, 1)])
def test_an_order_of_loadings_chooses_the_mirror_image(estimator, loadings):
    rng = np.random.default_rng(0)
    f = standard(rng, 150)
    data = samples.noisy(rng, **{f"x{k}": (own * f, 0.3) for k, own in enumerate(loadings, 1)})
    text = "latent: F; x1 = l1*F + t1; x2 = l2*F + t2; x3 = l3*F + t3; center: F; var(F) == 1"
    fit = sem.Model(text + "; l1 <= l2 <= l3").fit(data, estimator=estimator)
    assert fit.params[["l1", "l2", "l3"]].to_list() == approx(loadings, abs=0.08)


@both
@pytest.mark.parametrize("order", ["m1 <= m2 <= m3", "m2 >= m1 >= m3"])
def test_interchangeable_terms_are_put_in_the_stated_order(estimator, order):
    def peaks(x, *p):
        return sum(p[k] * np.exp(-(((x - p[k + 3]) / p[6]) ** 2)) for k in range(3))

    rng, x, truth = (
        np.random.default_rng(0),
        np.linspace(400, 700, 120),
        [3, 1, 2, 450, 530, 640, 15],
    )
    data = samples.noisy(rng, x=(x, 0), y=(peaks(x, *truth), 0.1))
    text = "y = " + " + ".join(f"h{k}*exp(-((x - m{k})/w)^2)" for k in (1, 2, 3))
    fit = sem.Model(f"{text}; {order}").fit(data, estimator=estimator)
    expected = curve_fit(peaks, x, data["y"], truth)[0][3:6]
    names = ["m1", "m2", "m3"] if "<" in order else ["m3", "m1", "m2"]
    assert fit.params[names].to_list() == approx(expected)


def test_the_start_itself_keeps_the_constraints():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 100)
    data = samples.noisy(rng, x=(x, 0), y=(np.maximum(x - 3, 0) - 2 * np.maximum(x - 7, 0), 0.2))
    text = "y = b*pos(x - k1) + c*pos(x - k2); k1 + 5 <= k2; b^2 + c^2 == 4"
    p = {name: v.value for name, v in sem.Model(text).build(data, "W1").pyomo.p.items()}
    assert p["k2"] - p["k1"] >= 5 - 1e-8
    assert p["b"] ** 2 + p["c"] ** 2 == approx(4)


@both
@pytest.mark.parametrize("seed", [0, 1])
def test_a_breakpoint_is_the_best_of_a_fine_grid(estimator, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, 60)
    data = samples.noisy(rng, x=(x, 0), y=(0.6 * np.maximum(x - 4, 0), 0.6))
    fit = sem.Model("y = t + a*x + b*pos(x - k)").fit(data, estimator=estimator)
    grid = np.linspace(1, 9, 801)
    assert (
        squares(fit)
        <= min(regression_squares(data["y"], x, np.maximum(x - k, 0)) for k in grid) + 1e-6
    )


@both
def test_ordered_breakpoints_of_a_latent(estimator):
    rng = np.random.default_rng(9)
    x = 5 + 2.5 * standard(rng, 100)
    y = 0.2 * x + 1.3 * np.maximum(x - 3, 0) - 1.5 * np.maximum(x - 7, 0)
    data = samples.noisy(rng, x1=(x, 0.2), x2=(x, 0.2), y=(y, 0.2))
    text = "latent: X; x1 = X; x2 = X; y = t + a*X + b*pos(X - k1) + c*pos(X - k2); k1 + 1 <= k2"
    fit = sem.Model(text).fit(data, estimator=estimator)
    assert fit.params[["k1", "k2"]].to_list() == approx([3, 7], abs=0.35)


@pytest.mark.parametrize(
    "text",
    ["latent: X, Y; parameters: a, b, c; x = X; y = Y; a*X + b*Y == c", "line: 0 = a*x + b*y - c"],
)
def test_a_line_in_normal_form_is_total_least_squares(text):
    rng = np.random.default_rng(0)
    x = 5 + 2 * rng.normal(size=80)
    data = samples.noisy(rng, x=(x, 0.2), y=(3 - 0.7 * x, 0.2))
    fit = sem.Model(text + "; a^2 + b^2 == 1").fit(data, "W1")
    assert fit.objective == approx(np.linalg.svd(data - data.mean(), compute_uv=False)[-1] ** 2)


def ellipse():
    rng = np.random.default_rng(16)
    angle = rng.uniform(0, 2 * np.pi, 80)
    data = samples.noisy(rng, x=(2 + 4 * np.cos(angle), 0.1), y=(5 + 2 * np.sin(angle), 0.1))
    text = "latent: X, Y; parameters: a, b, p, q; x = X; y = Y; p >= 0.1; q >= 0.1"
    return sem.Model(text + "; ((X - a)/p)^2 + ((Y - b)/q)^2 == 1"), data


def test_an_ellipse_is_found():
    model, data = ellipse()
    assert model.fit(data, "W1").params[[*"abpq"]].to_list() == approx([2, 5, 4, 2], abs=0.06)


def test_a_case_on_the_far_side_of_a_curve_comes_back(monkeypatch):
    model, data = ellipse()

    def solved_from_the_far_side():
        problem = model.build(data, "W1")
        problem.pyomo.Z[case, "Y"].value = 10 - data["y"][case]
        return problem.solve()

    # Its distance has a second minimum only if it lies far enough inside.
    case = 0
    data.loc[case] = 2.0, 5.6
    assert solved_from_the_far_side().objective == approx(model.fit(data, "W1").objective)
    monkeypatch.setattr(local_moves, "_MOST_ROUNDS", 0)
    assert solved_from_the_far_side().scores["Y"][case] < 5


@both
@pytest.mark.parametrize("half", [3e-7, 700.0])
def test_a_parameter_takes_its_magnitude_from_the_data(estimator, half):
    def hill(dose, top, log_half, power):
        return top / (1 + (np.exp(log_half) / dose) ** power)

    dose = half * np.resize(np.logspace(-2, 2, 9), 45)
    data = samples.noisy(
        np.random.default_rng(0), dose=(dose, 0), y=(hill(dose, 90, np.log(half), 1.4), 3)
    )
    fit = sem.Model("y = top/(1 + (half/dose)^power)").fit(data, estimator=estimator)
    expected = curve_fit(hill, dose, data["y"], [90, np.log(half), 1.4])[0]
    assert fit.params["half"] == approx(np.exp(expected[1]), rel=1e-4)


@both
def test_the_waves_of_a_growth_curve_tell_its_parameters_together(estimator):
    rng, ages = np.random.default_rng(0), (120, 480, 660, 1000, 1230, 1580)
    size = rng.normal(200, 30, 40)
    data = samples.noisy(rng, **{f"y{a}": (size / (1 + np.exp((700 - a) / 350)), 3) for a in ages})
    text = "latent: Size; " + "; ".join(f"y{a} = Size/(1 + exp((mid - {a})/scale))" for a in ages)
    fit = sem.Model(text).fit(data, estimator=estimator)
    assert fit.params[["mid", "scale"]].to_list() == approx([700, 350], rel=0.03)


@both
def test_a_random_level_beside_a_common_decay(estimator):
    rng = np.random.default_rng(0)
    level = rng.normal(5, 1, 80)
    data = samples.noisy(rng, **{f"y{t}": (level + 4 * np.exp(-0.8 * t), 0.2) for t in range(4)})
    text = "latent: A; " + "; ".join(f"y{t} = A + d*exp(k*{t})" for t in range(4))
    assert sem.Model(text).fit(data, estimator=estimator).params[["d", "k"]].to_list() == approx(
        [4, -0.8], rel=0.05
    )


def test_a_random_rate_needs_no_start_values():
    rng, columns = np.random.default_rng(5), {}
    level, gain, rate = rng.normal([10, 5, 0.5], [2, 1, 0.08], (120, 3)).T
    for t in range(5):
        age = t + rng.uniform(0, 0.6, 120)
        columns |= {f"a{t}": (age, 0), f"y{t}": (level + gain * (1 - np.exp(-rate * age)), 0.3)}
    text = "latent: I, S, K; " + "; ".join(f"y{t} = I + S*(1 - exp(-K*a{t}))" for t in range(5))
    fit = sem.Model(text).fit(samples.noisy(rng, **columns), estimator="ml")
    assert fit.converged
    assert fit.params[["I~1", "S~1", "K~1"]].to_list() == approx([10, 5, 0.5], rel=0.08)


def test_twins_do_not_start_where_the_likelihood_is_level():
    """With exact moments, Falconer's formulas are the estimates."""
    rng, pairs = np.random.default_rng(0), []
    for group, r in ((1, 0.75), (2, 0.45)):
        z = np.linalg.qr(np.column_stack([np.ones(200), rng.normal(size=(200, 2))]))[0][:, 1:]
        values = np.sqrt(200) * z @ np.linalg.cholesky([[1, r], [r, 1]]).T
        pairs.append(pd.DataFrame(values, columns=["y1", "y2"]).assign(g=group))
    text = """A1 =~ NA*y1 + a*y1; A2 =~ NA*y2 + a*y2; C1 =~ NA*y1 + c*y1; C2 =~ NA*y2 + c*y2
        A1 ~~ 1*A1 + c(1, 0.5)*A2; A2 ~~ 1*A2; C1 ~~ 1*C1 + 1*C2; C2 ~~ 1*C2
        A1 + A2 ~~ 0*C1 + 0*C2; y1 ~~ e*y1; y2 ~~ e*y2; y1 + y2 ~ m*1"""
    fit = sem.Model(text).fit(pd.concat(pairs), estimator="ml", group="g")
    assert fit.params[["a", "c"]].to_list() == approx(np.sqrt([0.6, 0.15]), abs=1e-4)


def test_ml_reports_each_factor_with_its_first_indicator():
    rng = np.random.default_rng(0)
    f = rng.normal(size=(300, 4))
    data = samples.noisy(
        rng, **{f"x{k}": (0.7 * f[:, 0] + 0.6 * f[:, 1 + k // 3], 0.5) for k in range(9)}
    )
    text = "g =~ NA*" + "+".join(data) + "; a =~ NA*x0+x1+x2; b =~ NA*x3+x4+x5; c =~ NA*x6+x7+x8"
    for start in ("", "; start: `g=~x0` = -0.7, `g=~x3` = -0.7, `b=~x3` = -0.6"):
        model = sem.Model(f"{text}; normalize: all; uncorrelated: latents{start}")
        assert (model.fit(data, estimator="ml").params.filter(like="=~") > 0).all()


def test_ml_starts_at_the_stated_values(holzinger_data):
    model = sem.Model("f =~ x1 + a*x2 + b*x3; start: a = 0.3, b = 2")
    fit = model.fit(holzinger_data, estimator="ml", solver_options={"max_iter": 0})
    assert fit.params[["a", "b"]].to_list() == [0.3, 2]


@both
def test_a_start_at_a_local_optimum_stands_but_the_better_one_is_named(estimator):
    data = samples.curve(lambda x: np.sin(2 * x), 100, sd=0.05)
    fit = sem.Model("y = sin(k*x1); start: k = 9").fit(data, estimator=estimator)
    assert abs(fit.params["k"] - 2) > 3
    assert any("there is a better one" in warning for warning in fit.warnings)
    assert sem.Model("y = sin(k*x1)").fit(data, estimator=estimator).params["k"] == approx(
        2, abs=0.05
    )


def test_a_start_that_leads_nowhere_gives_way_and_says_so():
    x = np.linspace(0, 10, 60)
    data = samples.noisy(np.random.default_rng(0), x=(x, 0), y=(2 * np.exp(-((x - 4) ** 2)), 0.05))
    fit = sem.Model("y = h*exp(-(x - m)^2); start: h = 0, m = 1e4").fit(data)
    assert fit.params["m"] == approx(4, abs=0.05)
    assert any("failed from your start values" in warning for warning in fit.warnings)


def test_a_built_problem_and_a_second_fit_give_the_same_optimum():
    rng = np.random.default_rng(1)
    u, v = rng.normal(size=(2, 150))
    data = samples.noisy(rng, u=(u, 0), v=(v, 0), y=(0.3 * u + 0.3 * v, 1))
    model = sem.Model("y = a*u + b*v + t; a*b == 0")
    fit, problem = model.fit(data), model.build(data)
    assert fit.params.equals(model.fit(data).params)
    assert problem.pyomo.p["a"].value * problem.pyomo.p["b"].value == approx(0, abs=1e-8)
    assert problem.solve().params.to_list() == approx(fit.params.to_list(), abs=1e-7)


def test_a_variance_fixed_at_zero_holds_under_schur():
    rng = np.random.default_rng(0)
    level = rng.normal(5, 1, 100)
    data = samples.noisy(rng, **{f"t{k}": (level + 0.5 * k, 0.3) for k in range(3)})
    text = "i =~ 1*t0 + 1*t1 + 1*t2; s =~ 0*t0 + 1*t1 + 2*t2; s ~~ 0*s; intercepts: latents"
    fit = sem.Model(text).fit(data, "W1", solver="schur")
    assert fit.params["s~1"] == approx((data["t2"] - data["t0"]).mean() / 2, abs=1e-4)


def test_ml_ends_on_a_bound_that_its_start_has_all_but_reached():
    rng = np.random.default_rng(0)
    u, v, w = rng.normal(size=(3, 200))
    data = samples.noisy(rng, u=(u, 0), v=(v, 0), w=(w, 0), y=(-0.1 * u + v + w, 0.5))
    text = "y = t + b*(p*u + q*v + r*w); p + q + r == 1; p >= 0; q >= 0; r >= 0"
    fit = sem.Model(text).fit(data, estimator="ml")
    assert fit.converged
    assert fit.constraints.loc["p >= 0", "active"]
    assert squares(fit) == approx(regression_squares(data["y"], v, w))


def test_weights_are_found_again_if_the_second_step_betters_the_first():
    sample = FAMILIES["circumplex"].sample(0, 200)
    stated = ", ".join(f"{name} = {value}" for name, value in sample.truth.items())
    found, from_truth = (
        sem.Model(text).fit(sample.data)
        for text in (sample.text, f"{sample.text}\nstart: {stated}")
    )
    assert found.weights.to_list() == approx(from_truth.weights.to_list(), rel=1e-4)
    assert not any("bifactor" in warning for warning in found.warnings)


def test_identical_twins_genes_may_be_moderated():
    rng = np.random.default_rng(0)
    genes, status = rng.normal(size=(2, 200))
    common = (1 + 0.3 * status) * genes
    data = samples.noisy(rng, s=(status, 0), y1=(common, 0.5), y2=(common, 0.5))
    text = "center: all; y1 = t1 + (a + b*s)*A; y2 = t2 + (a + b*s)*{}; A ~~ 1*A; latent: A"
    one = sem.Model(text.format("A")).fit(data, estimator="ml")
    two = sem.Model(text.format("B") + ", B; B ~~ 1*B + 1*A").fit(data, estimator="ml")
    assert two.converged
    assert two.objective == approx(one.objective)


@pytest.mark.parametrize(
    "family",
    [
        "census_scaled_wealth",  # only its moments place the latent
        "three_observed_breakpoints",  # IPOPT's barrier leads away from a good start
    ],
)
def test_hard_samples_end_near_the_truth(family):
    sample = FAMILIES[family].sample(100, 200)
    fit = sem.Model(sample.text).fit(sample.data)
    assert fit.converged and fit.identified
    assert fit.params.to_dict() == approx(sample.truth, rel=0.15, abs=0.6)


@pytest.mark.parametrize("period", [0.9, 3.1, 17.0])
def test_a_period_is_told_from_its_multiples(period):
    rng = np.random.default_rng(0)
    day = rng.uniform(0, 40, 600)
    angle = 2 * np.pi * day / period
    data = samples.noisy(rng, d=(day, 0), y=(np.cos(angle + 1) + 0.3 * np.sin(2 * angle), 0.2))
    waves = " + ".join(f"{f}{k}*{f}({k}*6.283185*d/p)" for f in ("sin", "cos") for k in (1, 2))
    assert abs(sem.Model(f"y = t + {waves}").fit(data).params["p"]) == approx(period, rel=0.01)
