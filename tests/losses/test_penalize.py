"""`penalize:`, against the closed forms of an orthogonal design."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
N, SLOPES = 60, ["a", "b", "c"]
LINE = "y = a*x1 + b*x2 + c*x3 + t\n"
LASSO = LINE + "penalize: 30*(abs(a) + abs(b) + abs(c))\n"


@pytest.fixture(scope="module")
def data():
    """The predictors and the error have means of 0, mean squares of 1, and no correlation."""
    rng = np.random.default_rng(0)
    x = np.linalg.qr(np.column_stack([np.ones(N), rng.standard_normal((N, 4))]))[0][:, 1:] * N**0.5
    y = 1 + x @ [1.5, -0.7, 0.05, 0.9]
    return pd.DataFrame(x[:, :3], columns=["x1", "x2", "x3"]).assign(y=y)


def plain(data):
    return data[["x1", "x2", "x3"]].to_numpy().T @ data["y"].to_numpy() / N


def shrunken(data, strength):
    """The minimum of the sum of squares plus `strength` times the absolute slopes."""
    return np.sign(plain(data)) * np.maximum(np.abs(plain(data)) - strength / (2 * N), 0)


def variance(data, slopes):
    return (data["y"] - data[["x1", "x2", "x3"]] @ slopes).var(ddof=0)


def assert_same(found, expected):
    found = np.asarray(found, dtype=float)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert ((found == 0) == (expected == 0)).all()


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
def test_the_lasso_is_soft_thresholding_with_exact_zeros(data, solver):
    fit = sem.Model(LASSO).fit(data, {"y": 1}, solver=solver)
    assert fit.converged and fit.identified and "chi2" not in fit.measures
    assert_same(fit.params[SLOPES], shrunken(data, 30))
    assert fit.table()["se"].isna().tolist() == [False, False, True, False]
    summary = " ".join(fit.summary().split())
    assert "do not hold for the true values" in summary and "holds c at exactly 0" in summary


def test_under_laplace_the_variance_is_estimated_too(data):
    own = brentq(lambda v: variance(data, shrunken(data, 30 * v)) - v, 0.1, 2)
    fit = sem.Model(LASSO).fit(data, estimator="laplace")
    assert_same(fit.params[[*SLOPES, "y~~y"]], np.append(shrunken(data, 30 * own), own))
    assert np.isnan(fit.table().loc["c", "se"]) and "aic" not in fit.measures


def test_a_ridge_shrinks_and_identifies(data):
    fit = sem.Model(LINE + "penalize: 20*a^2 + 20*b^2 + c^2/0.05").fit(data, "W1")
    assert_same(fit.params[SLOPES], plain(data) * N / (N + 20))
    twice = "y = a*x1 + b*x1 + t; penalize: "
    assert sem.Model(twice + "a^2 + b^2").fit(data).identified
    assert sem.Model(twice + "abs(a) + abs(b)").fit(data).identified is False


def test_other_kinks_give_exact_zeros_too(data):
    fit = sem.Model(LINE + "penalize: 30*min(abs(a), 0.5) + 30*pos(c) + 30*pos(-c)").fit(data, "W1")
    assert_same(fit.params[SLOPES], plain(data) * [1, 1, 0])


@pytest.mark.parametrize("strengths", [[0, 1, 4, 10], [10, 4, 1, 0]])
def test_a_path_holds_the_weights_of_the_fit_without_penalty(data, strengths):
    problem = sem.Model(LASSO).build(data)
    path = problem.sweep(problem.pyomo.strength, strengths)
    assert path["converged"].all() and path["identified"].all()
    for strength in strengths:
        expected = shrunken(data, 30 * strength * variance(data, plain(data)))
        assert_same(path.loc[strength, SLOPES], expected)


def test_a_path_under_laplace_runs_from_no_penalty_to_no_slopes(data):
    problem = sem.Model(LASSO).build(data, estimator="laplace")
    path = problem.sweep(problem.pyomo.strength, [0, 1, 10])
    assert path["converged"].all() and path["identified"].all()
    assert_same(path.loc[0, SLOPES], plain(data))
    assert_same(path.loc[10, SLOPES], np.zeros(3))


def test_a_strength_set_by_hand_is_an_edit(data):
    problem = sem.Model(LASSO).build(data, "W1")
    problem.pyomo.strength = 4
    fit = problem.solve()
    assert_same(fit.params[SLOPES], shrunken(data, 120))
    with pytest.raises(sem.ModelError, match="cannot repeat your edits"):
        fit.bootstrap(2)
    with pytest.raises(sem.ModelError, match="0 or more"):
        problem.sweep(problem.pyomo.strength, [-1])


def test_a_line_counts_in_every_group_and_a_shared_term_once(data):
    both = pd.concat([data.assign(g=1), data.assign(g=2)], ignore_index=True)
    fit = sem.Model(LASSO + "equal: a").fit(both, "W1", group="g")
    assert_same(fit.params[["b", "c", "b.g2", "c.g2"]], np.tile(shrunken(data, 30)[1:], 2))
    assert_same(fit.params[["a"]], shrunken(data, 15)[:1])
    written = sem.Model(LINE + "penalize: abs(b - b.g2)").equations(both, group="g")
    assert written.count("penalize") == 1


def test_the_word_is_still_a_label_and_a_name(data):
    fit = sem.Model("penalize: y = penalize*x1 + t").fit(data, "W1")
    assert [*fit.weights.index, *fit.params.index] == ["penalize", "penalize", "t"]
    written = sem.Model(LASSO).equations(data)
    assert sem.Model(written).equations(data) == written and "30*abs(c)" in written


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("penalize:", {}, "one expression in parameters"),
        ("penalize: a >= 0", {}, "one expression in parameters"),
        ("penalise: abs(a)", {}, "Did you mean 'penalize'"),
        ("penalize: abs(d)", {}, "'d' is not a parameter"),
        ("penalize: a*mean(x1)", {}, "'x1' is or holds a variable"),
        ("penalize: var(error(y))", {}, "not error"),
        ("penalize: 3", {}, "no free parameter"),
        ("penalize: sqrt(a^2 + b^2)", {}, "Add a small number"),
        ("penalize: a^2", {"estimator": "ml"}, "ml takes no 'penalize:'"),
        ("penalize: a^2", {"weights": "Wo"}, "Wo .* 'penalize:'"),
        ("penalize: a^2", {"weights": "Wa"}, "Wa .* 'penalize:'"),
    ],
)
def test_refusals(data, line, options, message):
    with pytest.raises(sem.ModelError, match=message):
        sem.Model(LINE + line).fit(data, **options)
