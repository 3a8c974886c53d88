import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import pyomo_sem as sem
from tests import samples


def pos(h):
    return np.maximum(h, 0)


SHAPES = {
    "a*X + d*pos(X)": lambda x, p: p["a"] * x + p["d"] * pos(x),
    "a*X + d*pos(X - x0) + t": lambda x, p: p["a"] * x + p["d"] * pos(x - p["x0"]) + p["t"],
    "a*X + d*abs(X - x0) + t": lambda x, p: p["a"] * x + p["d"] * abs(x - p["x0"]) + p["t"],
    "max(a*X, d*X + t)": lambda x, p: np.maximum(p["a"] * x, p["d"] * x + p["t"]),
    "a*X + min(d*pos(X - 0.5), top)": lambda x, p: (
        p["a"] * x + np.minimum(p["d"] * pos(x - 0.5), p["top"])
    ),
}


@pytest.mark.parametrize("weights", ["W1", "Ww"])
@pytest.mark.parametrize("right", SHAPES)
def test_exact_and_no_case_does_better_across_a_kink(right, weights):
    data = samples.bent(150)
    if "top" in right:
        data = samples.curve(lambda x: 0.2 * x + np.minimum(2 * pos(x - 0.5), 1.5), 150)
    problem = sem.Model(f"latent: X\nx1 = X\nx2 = c*X\ny = {right}").build(data, weights)
    m, fit = problem.pyomo, problem.solve()
    p, w = fit.params, fit.weights

    def by_case(x):
        fitted = {"x1": x, "x2": p["c"] * x, "y": SHAPES[right](x, p)}
        return sum(w[name] * (data[name].to_numpy() - fitted[name]) ** 2 for name in fitted)

    own = by_case(fit.scores["X"].to_numpy())
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.objective == pytest.approx(own.sum(), rel=1e-9)
    assert m.objective() == pytest.approx(own.sum(), rel=1e-7)
    elsewhere = by_case(np.linspace(-4, 4, 8001)[:, None]).min(axis=0)
    assert (own - elsewhere).max() < 1e-6 * own.mean()


@pytest.mark.parametrize("at", [-0.8, 0.0, 0.9])
def test_a_breakpoint_is_found(at):
    for seed in range(3):
        fit = sem.Model(samples.PIECEWISE).fit(samples.bent(200, seed, at))
        assert fit.converged
        assert fit.params["x0"] == pytest.approx(at, abs=0.3)


def test_segmented_regression_against_a_profile():
    data = samples.bent(120)

    def profile(x0):
        design = np.column_stack([data["x1"], pos(data["x1"] - x0), np.ones(len(data))])
        return np.linalg.lstsq(design, data["y"])[1][0]

    coarse = min(np.linspace(-1, 1.5, 251), key=profile)
    best = minimize_scalar(profile, bounds=(coarse - 0.01, coarse + 0.01), options={"xatol": 1e-9})
    fit = sem.Model("y = a*x1 + d*pos(x1 - x0) + t").fit(data, "W1")
    assert fit.objective == pytest.approx(best.fun, rel=1e-7)
    assert fit.params["x0"] == pytest.approx(best.x, abs=1e-4)


def test_a_kink_of_data_alone_needs_no_auxiliary_variable():
    data = samples.bent(50)
    problem = sem.Model("y = d*pos(x1)").build(data, "W1")
    assert problem.pyomo.component("case_aux") is None
    column = pos(data["x1"])
    assert problem.solve().params["d"] == pytest.approx(column @ data["y"] / (column @ column))


def test_the_papers_inequality_is_a_one_sided_penalty():
    data = samples.line(40)
    fit = sem.Model("latent: Z\nx1 = Z\nsign: Z - abs(Z) = 0").fit(data, "W1")
    # Below 0 each case minimises (x - Z)² + (2Z)².
    expected = np.where(data["x1"] > 0, data["x1"], data["x1"] / 5)
    assert fit.scores["Z"].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_kinks_in_constraints():
    data = samples.line(60)
    lasso = sem.Model("y1 = a*x1 + b*x2\nabs(a) + abs(b) <= 0.3").fit(data, "W1")
    linear = sem.Model("y1 = a*x1 + b*x2\na + b <= 0.3\na >= 0\nb >= 0").fit(data, "W1")
    assert lasso.params.to_list() == pytest.approx(linear.params.to_list(), abs=1e-6)
    clipped = sem.Model("latent: Z\nx1 = Z\nabs(Z) <= 1").fit(data, "W1")
    assert clipped.scores["Z"].to_numpy() == pytest.approx(data["x1"].clip(-1, 1), abs=1e-6)
    shrunk = sem.Model("latent: Z\nx1 = Z\nmean(abs(Z)) <= 0.4").fit(data, "W1")
    threshold = (data["x1"].abs() - shrunk.scores["Z"].abs()).max()
    assert shrunk.scores["Z"].abs().mean() == pytest.approx(0.4)
    assert shrunk.scores["Z"].abs().to_numpy() == pytest.approx(
        pos(data["x1"].abs() - threshold), abs=1e-5
    )


def test_kinks_with_missing_cells_and_groups():
    data = samples.bent(160).assign(side=[0, 1] * 80)
    data.loc[::7, "y"] = np.nan
    model = sem.Model(samples.IMPLICATIVE)
    fit = model.fit(data, "W1", group="side")
    second = model.fit(data[1::2], "W1")
    assert fit.params["d.g2"] == pytest.approx(second.params["d"], abs=1e-6)
