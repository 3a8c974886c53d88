"""What a penalty does to W_w's weights."""

import numpy as np
import pytest
from pytest import approx

import pyomo_sem as sem
from tests import samples

TEXT = "F =~ x1 + x2 + x3; G =~ y1 + y2 + y3; G = b*F + t; "


def two_factors(noise):
    rng = np.random.default_rng(0)
    f = rng.normal(size=150)
    true = {"x": f, "y": 0.9 * f + rng.normal(0, noise, 150)}
    return samples.noisy(rng, **{f"{v}{k}": (true[v], noise) for v in true for k in (1, 2, 3)})


@pytest.mark.parametrize(
    ("penalty", "noise"),
    [
        ("b == 0 penalty 1e-4", 0.5),
        ("b <= 0.2 penalty 1e-4", 0.5),
        ("var(G) == 3 penalty 1e-5", 0.5),
        ("G <= 0.5 penalty 1e-4", 0.5),
        ("b == 0 penalty 0.01", 0.005),
    ],
)
@pytest.mark.filterwarnings("ignore:Some cases are at a bound")
def test_a_negligible_one_leaves_them(penalty, noise):
    data = two_factors(noise)
    plain, fit = (sem.Model(TEXT + more).fit(data) for more in ("", penalty))
    assert fit.weights.to_list() == approx(plain.weights.to_list(), rel=2e-3)
    assert fit.params["b"] == approx(plain.params["b"], rel=1e-3)
    assert fit.table().loc["b", "se"] == approx(plain.table().loc["b", "se"], rel=1e-2)


def test_so_does_one_that_is_added_to_the_objective():
    data = two_factors(0.5)
    problem, plain = sem.Model(TEXT).build(data), sem.Model(TEXT).fit(data)
    problem.pyomo.objective.expr += 0.02 * problem.pyomo.p["b"] ** 2
    fit = problem.solve()
    assert fit.weights.to_list() == approx(plain.weights.to_list(), rel=1e-4)
    assert fit.params["b"] == approx(plain.params["b"], rel=1e-3)


def test_a_strong_one_acts_as_the_constraint():
    hard, soft = (
        sem.Model(f"{TEXT}b == 0.5 {more}").fit(two_factors(0.5)) for more in ("", "penalty 1e6")
    )
    assert soft.weights.to_list() == approx(hard.weights.to_list(), rel=1e-3)


def test_one_that_sets_a_scale_still_does():
    text = TEXT.replace("y1", "NA*y1") + "normalize: G"
    hard, soft = (sem.Model(text + more).fit(two_factors(0.5)) for more in ("", " penalty 100"))
    assert soft.params.to_list() == approx(hard.params.to_list(), abs=0.03)
