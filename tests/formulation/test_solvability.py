import numpy as np
import pytest

from pyomo_sem.algebra.tape import evaluate
from pyomo_sem.formulation.solvability import (
    EquationForm,
    has_one_root,
    open_latents,
    with_several_roots,
)
from pyomo_sem.language import parse, resolve
from pyomo_sem.language.spec import latent, param


@pytest.mark.parametrize(
    "right",
    [
        "a*X + 1",
        "a*exp(2*X) + 1",
        "a*X/(0.1 + X)",
        "a/(1 + exp(-X))",
        "X^a",
        "(X - 2)^3",
        "(X - 2)^2",
        "(X - 2)^3 - X",
        "abs(X - 2)",
        "exp((X - 2)^2)",
        "X*exp(-X)",
        "log(X) - X",
        "sin(X)",
    ],
)
def test_one_root_is_claimed_of_just_the_curves_that_are_monotone(right):
    expr = resolve(parse(f"latent: X; y = {right}"), ["y"]).groups[0].equations[0].right
    steps = np.diff(evaluate(expr, {latent("X"): np.linspace(0.1, 5, 200), param("a"): 0.7}))
    assert has_one_root(expr, latent("X")) == ((steps > 0).all() or (steps < 0).all())


def test_an_equation_that_another_latent_absorbs_does_not_choose_a_root():
    square, link, indicator = (
        EquationForm([0], ()),
        EquationForm([1, 0], {0, 1}),
        EquationForm([1], {1}),
    )
    assert with_several_roots([square, link, indicator], 2) == set()
    assert with_several_roots([square, link], 2) == {0, 1}
    assert open_latents([square, link], {0, 1}, 2) == {0, 1}
    assert open_latents([square, square, link], {0, 1}, 2) == set()
