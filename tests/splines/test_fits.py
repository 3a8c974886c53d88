"""Splines under the three estimators, against SciPy's natural splines, and with other features."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.interpolate import CubicSpline

import pyomo_sem as sem
from pyomo_sem.diagnosis.shape_check import Check, _after_holm
from pyomo_sem.estimators.distribution.statement import statement_of
from pyomo_sem.language import parse, resolve
from tests import samples

ESTIMATORS = ["cls", "laplace", "ml"]
LATENT = "latent: X\ncenter: X\nx1 = X + t1\nx2 = c*X + t2\ny = t + spline(X, knots=4{})"
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


def knots_of(fit):
    return np.array(fit._results.spec.splines[0].knots)


def cardinal(knots, x, order=0):
    """SciPy's natural splines that are 1 at one knot, continued as straight lines."""
    splines = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return splines(inside, order) + (order == 0) * splines(inside, 1) * np.c_[x - inside]


def misfit(design, y):
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


@pytest.fixture(scope="module")
def data():
    return samples.curve(np.tanh, 100)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_spline_of_a_column_is_the_regression_on_natural_splines(data, estimator):
    data = data.assign(x1=2000 + 10 * data.x1)
    fit = sem.Model("y = t + spline(x1, knots=5)").fit(data, estimator=estimator)
    knots, at = knots_of(fit), np.array([1900, 1990, 2000, 2013, 2100.0])
    design, slopes = cardinal(knots, data.x1.to_numpy()), cardinal(knots, at, 1)
    heights, table = np.linalg.lstsq(design, data.y)[0], fit.effect("y", "x1", at={"x1": at})
    assert table["estimate"].to_numpy() == pytest.approx(slopes @ heights, abs=1e-6)
    if estimator != "cls":
        variance = misfit(design, data.y) / 100
        errors = np.sqrt(variance * np.diag(slopes @ np.linalg.inv(design.T @ design) @ slopes.T))
        assert table["se"].to_numpy() == pytest.approx(errors, rel=1e-3)
        shown = fit.summary().partition("is straight")[2].split()
        wald = misfit(np.vander(data.x1, 2), data.y) / variance - 100
        assert (float(shown[0]), shown[1]) == (pytest.approx(wald, rel=1e-3), "3")
    assert "spline(x1)1" not in fit.summary()


def test_the_likelihood_of_a_latent_is_the_integral_and_laplace_is_near_it(data):
    fit, near = (sem.Model(LATENT.format("")).fit(data, estimator=e) for e in ("ml", "laplace"))
    p, knots, x = fit.params, knots_of(fit), np.linspace(-6, 6, 2001)
    # The curve from its slopes at the knots, and from passing through the origin.
    slopes = fit.effect("y", "X", at={"X": knots})["estimate"]
    conditions = np.vstack([cardinal(knots, knots, 1), cardinal(knots, np.zeros(1))])
    curve = cardinal(knots, x) @ np.linalg.lstsq(conditions, [*slopes, 0])[0]
    density = stats.norm.pdf(x, 0, np.sqrt(p["X~~X"]))
    for name, mean in {"x1": x + p.t1, "x2": p.c * x + p.t2, "y": p.t + curve}.items():
        density = density * stats.norm.pdf(np.c_[data[name]], mean, np.sqrt(p[f"{name}~~{name}"]))
    loglik = np.log(density.sum(axis=1) * (x[1] - x[0])).sum()
    assert fit.measures["loglik"] == pytest.approx(loglik, abs=0.01)
    assert near.converged and (knots_of(near) == knots).all()
    assert ((near.params - p) / fit.table()["se"]).abs().max() < 0.3


@pytest.mark.parametrize(
    ("shape", "signs", "estimator"),
    [
        ('"increasing"', (1, 0), "ml"),
        ('"decreasing"', (-1, 0), "cls"),
        ('"convex"', (0, 1), "laplace"),
        ('c("increasing", "concave")', (1, -1), "cls"),
        ('c("decreasing", "concave")', (-1, -1), "ml"),
    ],
)
def test_a_shape_holds_between_the_knots(shape, signs, estimator):
    data = samples.curve(lambda x: np.sin(2.5 * x), 100)
    fit = sem.Model(f"y = t + spline(x1, shape={shape})").fit(data, estimator=estimator)
    table = fit.effect("y", "x1", at={"x1": np.linspace(-4, 4, 4001)})
    slopes = table["estimate"].to_numpy()
    assert fit.converged and fit.constraints["active"].any() and np.ptp(slopes) > 0.05
    assert (signs[0] * slopes).min() > -1e-7 and (signs[1] * np.diff(slopes)).min() > -1e-7
    # Where the shape holds the curve level, rounding is not tested.
    assert table["se"].notna().all() and table["z"][np.abs(slopes) < 1e-13].isna().all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_groups_gaps_and_refits_keep_the_knots(data, tmp_path, estimator):
    data = data.assign(g=data.index % 2, x2=data.x2.mask(data.index % 9 == 0))
    model = sem.Model(LATENT.format(', shape="increasing"').replace("=4", "=3"))
    fit = model.fit(data[:60], estimator=estimator, group="g", equal="loadings")
    fit.save(tmp_path / "saved")
    loaded, at = sem.load(tmp_path / "saved"), {"X": [-1, 0.5]}
    assert "in all groups is flat" in fit.summary() == loaded.summary()
    pd.testing.assert_frame_equal(loaded.effect("y", "X", at), fit.effect("y", "X", at))
    assert loaded.predict(data[:6]).to_numpy() == pytest.approx(fit.scores[:6], abs=0.03)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("pyomo_sem.placing.knots_among")
        assert loaded.bootstrap(2).failures == 0


def test_a_profile_is_that_of_the_fits_own_knots(data):
    fit = sem.Model("y = t + spline(x1, knots=3) + b*x2").fit(data, estimator="ml")
    design = cardinal(knots_of(fit), data.x1.to_numpy())
    held = misfit(design, data.y - fit.profile("b").high * data.x2)
    chi2 = 100 * np.log(held / misfit(np.c_[design, data.x2], data.y))
    assert chi2 == pytest.approx(3.84, abs=0.01)


@pytest.mark.parametrize(
    ("lines", "options"),
    [("X =~ x1 + x2", {"std_lv": True}), ("X =~ x1 + x2\nX ~ 50*1", {})],
)
def test_knots_follow_a_scale_and_an_origin_that_the_start_lacks(data, lines, options):
    model = sem.Model(lines + "\ny = t + spline(X, knots=3)")
    fit = model.fit(100 + 15 * data, estimator="ml", **options)
    scores = fit.scores["X"]
    assert knots_of(fit) == pytest.approx(scores.quantile([0.03, 0.5, 0.97]), abs=scores.std() / 5)


def test_ordinal_items_put_the_knots_on_their_underlying_scale():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    data = {f"u{k}": 10 * np.digitize(rng.normal(x, 0.6), [-0.7, 0, 0.7]) for k in (1, 2, 3)}
    model = sem.Model("X =~ u1 + u2 + u3\nordered: u1, u2, u3\ny = t + spline(X, knots=3)")
    fit = model.fit({**data, "y": rng.normal(x + 0.4 * x**2, 0.4)}, estimator="ml")
    sd = np.sqrt(fit.params["X~~X"])
    assert not fit.warnings and knots_of(fit) / sd == pytest.approx([-2, 0, 2], abs=0.6)
    slopes = fit.effect("y", "X", at={"X": [-sd, sd]})
    assert (abs(slopes["estimate"] - np.array([0.2, 1.8]) / sd) < 3 * slopes["se"]).all()


def test_a_zigzag_and_knots_that_miss_the_cases_are_warned_of(data):
    model = sem.Model(LATENT.format("").replace("=4", "=7"))
    assert "too noisy" in " ".join(model.fit(samples.curve(np.tanh, 100, sd=0.45), "W1").warnings)
    assert model.fit(samples.curve(np.tanh, 100, sd=0.1), "W1").warnings == []
    (warning,) = sem.Model("y = t + spline(x1, knots=c(0, 1, 2))").fit(data).warnings
    assert "cannot bend where the cases are" in warning


def test_a_curved_mediator_leaves_no_constraint_on_the_mean_of_its_outcome():
    text = "X =~ x1 + x2\nM =~ m1 + m2\nY =~ y1 + y2\nM = t + spline(X, knots=3)\nY ~ M + X"
    spec = resolve(parse(text), ["x1", "x2", "m1", "m2", "y1", "y2"])
    statement = statement_of(spec, fixed_x=True)
    assert statement.rows == () and "mean(Y) == 0" in statement.built_in


def test_moments_are_refused(data):
    moments = sem.Moments(data.cov(), 100)
    fit = sem.Model("y ~ x1").fit(moments, estimator="ml")
    for call in (fit.check_shape, lambda: fit.effect("y", "x1"), lambda: sem.plots.effect(fit)):
        with pytest.raises(sem.ModelError, match=r"(effect|check_shape) needs cases"):
            call()
    with pytest.raises(sem.ModelError, match="needs cases"):
        sem.Model("y = t + spline(x1)").fit(moments, estimator="ml")


def test_the_pyomo_model_is_the_same_problem_when_read_back(data):
    import pyomo.environ as pyo

    problem = sem.Model(LATENT.format("")).build(data[:30], "W1")
    first, m = problem.solve(), problem.pyomo
    m.idle = pyo.Constraint(expr=m.eps[0, "y"] ** 2 <= 100)
    assert pyo.value(m.eps[1, "y"]) == pytest.approx(first.residuals["y"][1])
    assert problem.solve().objective == pytest.approx(first.objective)


def test_a_design_needs_its_knots_and_a_study_does_not():
    slopes = {"t": 0, "y~spline(x)1": 0, "y~spline(x)2": 2}
    rest = {"params": slopes, "error_sds": {"y": 0}, "exogenous": {"x": {"sd": 2}}}
    drawn = sem.simulate(sem.Design("y = t + spline(x, knots=c(0, 1, 2))", **rest), 50)
    outside = drawn[(drawn.x < 0) | (drawn.x > 2)]
    assert outside.y.to_numpy() == pytest.approx(2 * np.maximum(outside.x - 1, 0))
    with pytest.raises(sem.ModelError, match="Cannot draw data from y~spline"):
        sem.simulate(sem.Design("y = t + spline(x, knots=3)", **rest), 50)
    model = "latent: X\nx1 = X\nx2 = c*X\ny1 = spline(X, knots=3)"
    study = sem.study("regression", 40, 2, ["W1"], model=model, report=["c"])
    assert repr(study) == "<Study: 2 fits, of which 0 failed>"


@pytest.mark.parametrize("estimator", ["laplace", "ml"])
def test_the_check_of_a_column_is_the_likelihood_ratio_of_two_regressions(data, estimator):
    data = data.assign(five=np.digitize(data.x1, [-1, -0.3, 0.3, 1]), two=data.index % 2)
    table = sem.Model("y ~ five + two").fit(data, estimator=estimator).check_shape()
    line, means = np.c_[np.vander(data.five, 2), data.two], pd.get_dummies(data.five, dtype=float)
    chi2 = 100 * np.log(misfit(line, data.y) / misfit(np.c_[means, data.two], data.y))
    assert [*table.index] == ["y~five"]
    assert table.iloc[0, 2:5].tolist() == pytest.approx([chi2, 3, stats.chi2.sf(chi2, 3)], rel=1e-3)


@pytest.mark.parametrize(
    ("truth", "fitted", "options", "test", "advice"),
    [
        (
            lambda x: x + 0.4 * x**2,
            "Y ~ X",
            {"estimator": "ml"},
            "likelihood ratio",
            "the term X:X",
        ),
        (lambda x: x + 0.4 * x**2, "Y ~ X + X:X", {}, "Wald", "Keep the form"),
        (lambda x: np.tanh(2 * x), "y = t + b*X", {}, "Wald", "a square would not do"),
        (
            np.tanh,
            "y = t + a*X + b*X^2",
            {"estimator": "ml", "cluster": "pair"},
            "scaled likelihood ratio",
            "another form",
        ),
    ],
)
def test_the_check_says_what_to_change(truth, fitted, options, test, advice):
    data = samples.curve(truth, 150, sd=0.15)
    data["y2"] = data.y + np.random.default_rng(1).normal(0, 0.15, 150)
    data["pair"] = data.index // 2
    text = "X =~ x1 + x2\n" + "Y =~ y + y2\n" * fitted.startswith("Y") + fitted
    row, _ = sem.Model(text).fit(data, **options).check_shape().itertuples()
    assert row.test == test and advice in row.advice


def test_advice_allows_for_the_number_of_tests():
    checks = [Check("", "spline", p=p, advice="Change.") for p in (0.04, 0.01, np.nan, 0.026)]
    assert [check.advice[-7:] for check in _after_holm(checks)] == [
        "chance.",
        "Change.",
        "Change.",
        "chance.",
    ]


def test_what_the_check_refuses(data):
    with pytest.raises(sem.ModelError, match="converged fit"):
        sem.Model(samples.LINE).fit(samples.line(30), solver_options={"max_iter": 1}).check_shape()
    factor = sem.Model("X =~ x1 + x2 + y").fit(data, estimator="ml")
    assert list(factor.check_shape().index) == ["latents"]
    with pytest.raises(sem.ModelError, match="no shape to check"):
        sem.Model("y ~ two").fit(data.assign(two=data.index % 2)).check_shape()
    assert factor.check_shape("y").loc["y~X", "p"] < 1e-6


def test_the_flag_and_the_report(command, data, tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_sem.report.gallery.gallery", lambda *_: [])
    (tmp_path / "m.sem").write_text("y = t + spline(x1, knots=3)", encoding="utf-8")
    data.to_csv(tmp_path / "d.csv", index=False)
    status, out, _ = command("fit m.sem d.csv --check-shape --report r.html")
    assert status == 0 and "y~x1: y~spline(x1) misses a bend. Give it more than 3 knots." in out
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "spline(x1, knots=c(" in page and "misses a bend" in page
    record = json.loads(command("fit m.sem d.csv --check-shape --json")[1])
    assert record["check_shape"]["y~x1"]["p"] < 0.001
    ax = sem.plots.path_diagram(
        sem.Model("y = t + spline(x1, knots=3)").fit(data), ax=Figure().add_subplot()
    )
    assert {text.get_text() for text in ax.texts} - {""} == {"y", "x1", "spline(x1)"}
