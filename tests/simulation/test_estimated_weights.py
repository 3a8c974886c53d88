"""W_o and W_a: their optimum, their guards and their slopes."""

import numpy as np
import pytest
from scipy.optimize import minimize

import pyomo_sem as sem
from pyomo_sem.estimators.cls.weights import angle
from pyomo_sem.estimators.cls.weights import free as free_weights
from pyomo_sem.estimators.cls.weights.free import Tie

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


def example(name, n=60):
    found = sem.example(name)
    return found.model, sem.simulate(name, n) if found.simulated else found.data


@pytest.mark.parametrize("weights", ["Wo", "Wa"])
@pytest.mark.parametrize("name", ["democracy", "ganzach"])
def test_both_solvers_find_one_identified_optimum_inside_the_box(name, weights):
    model, data = example(name)
    first, second = (model.fit(data, weights, solver=solver) for solver in ("ipopt", "schur"))
    assert first.converged and second.converged and first.identified
    np.testing.assert_allclose(first.params, second.params, atol=1e-5)
    assert first.weights.sum() == pytest.approx(1)
    ratios = first.weights / model.fit(data, "Ww", solver="schur").weights
    assert 1.01 < ratios.max() / ratios.min() <= 1.5**2 + 1e-6
    assert any("The guard decided" in warning for warning in first.warnings)


@pytest.mark.parametrize("penalty", [0.1, 10, 1000])
def test_the_start_of_wo_has_the_best_weights_for_its_residuals(penalty):
    variances = np.array([0.3, 1.0, 0.5, 2.0])
    centre = np.array([0.4, 0.3, 0.2, 0.1])

    def objective(x):
        return x[:4] @ variances + penalty * np.sum((x[:4] - x[4] / variances) ** 2)

    reference = minimize(
        objective,
        np.append(centre, 0.1),
        method="SLSQP",
        bounds=[*zip(centre / 1.5, centre * 1.5, strict=True), (0, None)],
        constraints={"type": "eq", "fun": lambda x: x[:4].sum() - 1},
        tol=1e-13,
    )
    weights, factor = Tie(centre / 1.5, centre * 1.5, penalty).best(variances, variances)
    np.testing.assert_allclose([*weights, factor], reference.x, atol=1e-5)


def test_wo_is_least_squares_under_its_effective_weights(monkeypatch):
    model, data = example("regression")
    seen, shares = [], free_weights.effective_shares
    monkeypatch.setattr(
        free_weights, "effective_shares", lambda *a: seen.append(shares(*a)) or seen[-1]
    )
    fit = model.fit(data, "Wo", weight_options={"exact": True, "box": 3})
    assert fit.converged and np.ptp(seen[0]) > 0.1
    products = fit.weights * (fit.residuals**2).mean()
    np.testing.assert_allclose(products, fit.measures["K"], rtol=1e-6)
    same = model.fit(data, fit.weights * seen[0])
    np.testing.assert_allclose(same.residuals, fit.residuals, atol=1e-6)


def test_wo_does_not_pass_off_inflated_residuals_as_a_fit():
    model, data = example("democracy")
    fit = model.fit(data, "Wo", weight_options={"penalty": 1000, "box": 2})
    assert not fit.converged
    assert any("only by inflating" in text and "Lower" in text for text in fit.warnings)


def test_the_exact_form_says_when_it_all_but_ignores_an_equation():
    model, data = example("democracy")
    fit = model.fit(data, "Wo", solver="schur", weight_options={"exact": True})
    assert any("less than 10% of the weight" in text for text in fit.warnings)


def test_the_exact_form_says_when_the_box_has_no_solution():
    model, data = example("regression")
    problem = model.build(data, "Wo", weight_options={"exact": True, "box": 1.01})
    problem.pyomo.Z.fix()  # so that only `a` could move four variances
    fit = problem.solve()
    assert not fit.converged
    assert any("found no weights" in text and "penalty form" in text for text in fit.warnings)


def test_wa_reports_the_cosine_of_its_own_residuals():
    model, data = example("regression", 200)
    for box, is_root in ((1.2, False), (20, True)):
        fit = model.fit(data, "Wa", solver="schur", weight_options={"box": box})
        precisions = 1 / (fit.residuals**2).mean()
        cosine = fit.weights @ precisions / np.linalg.norm(fit.weights) / np.linalg.norm(precisions)
        assert fit.measures["H"] == pytest.approx(cosine, abs=1e-9)
        assert (cosine > 1 - 1e-8) == is_root == (not fit.warnings)


@pytest.mark.parametrize("name", ["ganzach", "implicative", "algebra"])
def test_the_slopes_of_wa_match_finite_differences(name, monkeypatch):
    """With centring, with a kink, and with bounds."""
    searches, align = [], angle._align

    def keep(session, state, start, box):
        searches.append(angle._AngleSearch(session, state, start))
        return align(session, state, start, 1.0001)

    monkeypatch.setattr(angle, "_align", keep)
    model, data = example(name, 40)
    size = len(model.fit(data, "Wa", solver="schur").weights)
    logs, direction = np.random.default_rng(0).normal(0, 0.2, (2, size))
    search, step = searches[0], 1e-3 * direction
    exact = search._exact_jacobian(logs) @ step
    central = (search.gap(logs + step) - search.gap(logs - step)) / 2
    np.testing.assert_allclose(exact, central, atol=1e-3 * np.abs(central).max())
