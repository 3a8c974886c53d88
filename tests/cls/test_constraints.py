import numpy as np
import pytest
from scipy.optimize import least_squares

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
UNCORRELATED = "uncorrelated: errors {0}\nuncorrelated: latents, errors {0}\n"
FOUR = "f =~ y1 + y2 + y3 + y4\n"


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
@pytest.mark.parametrize("weights", ["W1", "Ww"])
def test_zero_covariances_give_lavaans_estimates(holzinger_data, weights, solver):
    fit = sem.Model(samples.FACTOR + UNCORRELATED.format("")).fit(
        holzinger_data, weights, solver=solver
    )
    # lavaan 0.6.14, maximum likelihood.
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.params[["l2", "l3"]].to_list() == pytest.approx([0.777831, 1.107255], abs=1e-5)
    assert fit.scores["f"].var(ddof=0) == pytest.approx(0.523727, abs=1e-5)
    assert fit.constraints["violation"].max() < 1e-8
    assert "factor indeterminacy" in fit.warnings[0]
    # The loadings are ratios of covariances, whose sandwich errors have a closed form.
    x1, x2, x3 = (holzinger_data[name] - holzinger_data[name].mean() for name in ("x1", "x2", "x3"))
    influence = (x2 * x3 - fit.params["l2"] * x1 * x3) / (x1 * x3).mean()
    assert fit.table().loc["l2", "se"] == pytest.approx(influence.sem(), rel=1e-3)


def test_four_indicators_fail_hard_and_fit_soft(democracy_data):
    hard = sem.Model(FOUR + UNCORRELATED.format("")).fit(democracy_data)
    assert not hard.converged
    assert "infeasible" in hard.status
    assert any("cov(error(y" in w and "penalty 100" in w for w in hard.warnings)
    assert hard.table()["se"].isna().all()
    soft = sem.Model(FOUR + UNCORRELATED.format("penalty 100")).fit(democracy_data)
    assert soft.converged
    free = sem.Model(FOUR).fit(democracy_data)
    left, before = (np.sum(np.triu(fit.error_cov, 1) ** 2) for fit in (soft, free))
    assert 0 < left < before / 3
    assert (soft.constraints["violation"] ** 2).sum() == pytest.approx(left)
    assert soft.objective == pytest.approx((soft.residuals**2).sum() @ soft.weights)


def test_soft_covariances_in_a_larger_model_are_no_saddle(democracy_text, democracy_data):
    fit = sem.Model(democracy_text + "uncorrelated: errors penalty 100").fit(democracy_data, "W1")
    assert (fit.converged, fit.identified) == (True, True)


@pytest.mark.parametrize(
    ("statement", "bound"),
    [
        ("l2 <= {}", 0.5),
        ("l2 + l3 >= {}", 4),
        ("l2*l3 == {}", 1),
        ("var(f) == {}", 1.2),
        ("cov(f, x4)/sqrt(var(f)) <= {}", 0.2),
        ("mean((f - mean(f))^3) == {}", 0.2),
        ("cov(error(x1), error(x2)) >= {}", -0.1),
        ("f <= {}", 1),
        ("f + 0.2*x4 <= {}", 1.5),
        ("l2 == {} penalty 2", 0.5),
        ("var(f) >= {} penalty 2", 2),
        ("f <= {} penalty 2", 0.5),
        ("f - 0.2*x4 == {} penalty 0.1", 0.5),
    ],
)
def test_it_binds_and_its_multiplier_is_the_slope_of_the_optimum(holzinger_data, statement, bound):
    def fit_at(value):
        fit = sem.Model(samples.FACTOR + statement.format(value)).fit(
            holzinger_data[:80], "W1", starts=2
        )
        assert fit.converged
        return fit

    fit = fit_at(bound)
    row = fit.constraints.iloc[-1]
    assert row["active"]
    assert (row["violation"] < 1e-6) == (row["kind"] == "hard")
    above, below = (fit_at(bound + step).optima["objective"][0] for step in (1e-3, -1e-3))
    assert row["multiplier"] == pytest.approx((above - below) / 2e-3, rel=2e-3)


@pytest.mark.parametrize(
    ("statement", "scores"),
    [
        ("mean(Z) == 1 penalty 3", lambda x: x + 0.75 * (1 - x.mean())),
        ("-0.5 <= Z <= 0.5 penalty 3", lambda x: x + 0.75 * (x.clip(-0.5, 0.5) - x)),
        ("-0.5 <= Z <= 0.5", lambda x: x.clip(-0.5, 0.5)),
        ("Z >= mean(x1)", lambda x: x.clip(x.mean())),
        ("normalize: Z", lambda x: x / np.sqrt((x**2).mean())),
        ("var(Z) == 4", lambda x: x.mean() + 2 * (x - x.mean()) / x.std(ddof=0)),
    ],
)
def test_projections_in_closed_form(statement, scores):
    data = samples.line(30)
    fit = sem.Model(f"latent: Z\nx1 = Z\n{statement}").fit(data, "W1")
    assert fit.scores["Z"].to_numpy() == pytest.approx(scores(data["x1"]), abs=1e-5)


def test_a_slack_constraint_is_inactive_and_changes_nothing(holzinger_data):
    free = sem.Model(samples.FACTOR).fit(holzinger_data)
    fit = sem.Model(samples.FACTOR + "l2 + l3 <= 50\nl2 >= -3\n-20 <= f <= 20").fit(holzinger_data)
    assert fit.params.to_list() == pytest.approx(free.params.to_list())
    assert fit.constraints["active"].to_list() == [True, False, False, False]
    assert fit.table()["se"].to_list() == pytest.approx(free.table()["se"].to_list(), rel=1e-5)


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
def test_redundant_constraints_do_no_harm(holzinger_data, solver):
    once = sem.Model(samples.FACTOR + "l2 == l3").fit(holzinger_data)
    again = "l2 == l3\n2*l3 == 2*l2\nexp(l2 - l3) == 1\nmean(2*f) == 0\nmean(f + 1) == 1"
    fit = sem.Model(samples.FACTOR + again).fit(holzinger_data, solver=solver)
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.table()[["estimate", "se"]].to_numpy() == pytest.approx(
        once.table()[["estimate", "se"]].to_numpy()
    )


@pytest.mark.parametrize(
    "pair",
    [
        ("l2 + l3 <= 1", "l2 + l3 >= 2"),
        ("l2 <= 1", "l2 >= 2"),
        ("l2 == 1", "l2 == 2"),
        ("f >= 1", "mean(f) == 0"),
    ],
)
def test_contradictions_fail_by_name(holzinger_data, pair):
    fit = sem.Model(samples.FACTOR + "\n".join(pair)).fit(holzinger_data[:40])
    assert not fit.converged
    assert any(all(name in w for name in pair) and "penalty" in w for w in fit.warnings)


def test_derived_quantities_and_defined_parameters(holzinger_data):
    fit = sem.Model(samples.FACTOR + "v := var(f)\nr := abs(l2 - l3)\nm == mean(f^3)").fit(
        holzinger_data
    )
    assert fit.params["v"] == pytest.approx(fit.scores["f"].var(ddof=0))
    assert fit.params["r"] == pytest.approx(abs(fit.params["l2"] - fit.params["l3"]))
    assert fit.params["m"] == pytest.approx((fit.scores["f"] ** 3).mean())
    assert (fit.table()["se"] > 0).all()


def test_a_hard_equality_in_every_case_is_orthogonal_distance_regression():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 4, 60)
    data = samples.noisy(rng, x=(3 + 2 * np.cos(angle), 0.1), y=(1 + 2 * np.sin(angle), 0.1))
    text = "latent: X, Y\nparameters: a, b, r\nx = X\ny = Y\n(X - a)^2 + (Y - b)^2 == r^2\nr >= 0"
    fit = sem.Model(text).fit(data, "W1")
    circle = least_squares(lambda p: np.hypot(data["x"] - p[0], data["y"] - p[1]) - p[2], [3, 1, 2])
    assert fit.identified
    assert fit.params[["a", "b", "r"]].to_list() == pytest.approx(circle.x, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_covariance_with_a_centred_latent_holds_under_schur(seed):
    """The slope by the other variable's mean is then 0, and must not set that mean's unit."""
    data = samples.line(40, seed).assign(z=np.random.default_rng([1, seed]).normal(size=40))
    model = sem.Model("f =~ x1 + x2 + y1\ncov(f, z) == 0")
    fit = model.fit(data, solver="schur")
    assert fit.converged
    assert fit.scores["f"].cov(data["z"]) == pytest.approx(0, abs=1e-9)
    assert fit.objective == pytest.approx(model.fit(data).objective)


def test_a_bound_guards_a_fractional_power():
    data = samples.curve(lambda x: np.maximum(x + 1, 0) ** 1.5, 60) + np.array([1, 0.8, 0])
    fit = sem.Model("latent: X\nx1 = X\nx2 = c*X\ny = b*X^1.5\nX >= 0").fit(data, "W1")
    assert fit.status == "optimal"
    assert fit.constraints["cases"].item() > 0
    assert fit.params["b"] == pytest.approx(1, abs=0.1)


def test_an_undefined_derived_quantity_is_named(holzinger_data):
    fit = sem.Model("x1 = a*x2\nk := log(-a)").fit(holzinger_data)
    assert "k cannot be computed" in fit.warnings[0]


def test_two_step_weights_ignore_soft_constraints_on_errors(data_files):
    data = sem.read_data(data_files / "ganzach_500.csv")[:150]
    free = sem.Model(samples.GANZACH).fit(data)
    soft = sem.Model(samples.GANZACH + "uncorrelated: errors penalty 1000").fit(
        data, solver="schur"
    )
    assert soft.converged
    assert soft.weights.to_list() == pytest.approx(free.weights.to_list(), rel=1e-6)
    left, before = (np.sum(np.triu(fit.error_cov, 1) ** 2) for fit in (soft, free))
    assert left < 0.6 * before
    assert (soft.table()["se"] > 0).all()


@pytest.mark.parametrize("constraint", ["a <= 0.8*{0}", "-0.3*{0} <= error(y) <= 0.3*{0}"])
def test_constraints_on_a_column_in_tiny_units_are_solved_as_in_larger_ones(constraint):
    data = samples.curve(lambda x: np.exp(0.6 * x), 80)

    def fit(unit, weights="Ww"):
        text = f"latent: X; x1 = X; x2 = c*X; y = a*exp(k*X); {constraint.format(unit)}"
        return sem.Model(text).fit(data.assign(y=data["y"] * unit), weights)

    small, tiny = fit(0.02), fit(1e-9)
    assert tiny.converged
    assert tiny.constraints["active"].all()
    assert tiny.params["k"] == pytest.approx(small.params["k"], rel=1e-3)
    assert any("far smaller units" in warning for warning in fit(1e-4, "W1").warnings)


@pytest.mark.parametrize(
    ("body", "estimator", "centre"),
    [("X", "cls", 0), ("error(x1)", "cls", 0), ("a", "cls", 2), ("a", "ml", 2), ("2*a", "cls", 3)],
)
def test_the_multiplier_of_a_range_is_the_gain_of_widening_it(body, estimator, centre):
    def fit(reach):
        model = sem.Model(f"{samples.LINE}\n{centre - reach} <= {body} <= {centre + reach}")
        return model.fit(
            samples.line(40), "W1" if estimator == "cls" else "Ww", estimator=estimator
        )

    slope = (fit(0.6001).objective - fit(0.5999).objective) / 0.0002
    assert slope < -0.1
    assert fit(0.6).constraints["multiplier"].iloc[-1] == pytest.approx(slope, rel=2e-3)


def test_centring_without_room_is_named():
    with pytest.warns(sem.SemWarning, match="'X' is centred, and 'X >= 0' leaves"):
        sem.Model(samples.LINE + "; center: X; X >= 0").build(samples.line(20), "W1").solve()


@pytest.mark.parametrize("enlarged", [["x1", "x2", "x3"], ["x1", "x2", "x3", "x4", "x5"]])
def test_a_slack_constraint_changes_nothing_in_unlike_units(holzinger_data, enlarged):
    data = holzinger_data.assign(**{name: 1000 * holzinger_data[name] for name in enlarged})
    text = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ b*f"
    free, slack = (sem.Model(text + more).fit(data).params for more in ("", "; b >= -100"))
    assert slack.to_list() == pytest.approx(free.to_list(), rel=5e-4)


def test_least_squares_refuses_equal_residuals(holzinger_data):
    with pytest.raises(sem.ModelError, match="Use the estimator ml"):
        sem.Model("x1 ~ x2").fit(holzinger_data, group="school", equal="residuals")
