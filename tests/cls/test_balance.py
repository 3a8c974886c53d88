import pytest

import pyomo_sem as sem
from pyomo_sem.shipped import example_names

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


def doubts(model, data, weights):
    fit = model.fit(data, weights, solver_options={"max_iter": 0})
    return [warning for warning in fit.warnings if "no say" in warning]


@pytest.mark.parametrize(
    ("text", "enlarged", "weights", "heavy"),
    [
        ("f =~ x1 + x2 + x3; x4 ~ f", ["x4"], "Ww", "x4"),
        ("f =~ x1 + x2 + x3; x4 + x5 ~ f", ["x4", "x5"], "Ww", "x5"),
        ("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ f", ["x4", "x5", "x6"], "W1", "g"),
    ],
)
def test_an_outcome_in_larger_units_is_named(holzinger_data, text, enlarged, weights, heavy):
    data = holzinger_data.assign(**{name: 30 * holzinger_data[name] for name in enlarged})
    assert doubts(sem.Model(text), holzinger_data, weights) == []
    (warning,) = doubts(sem.Model(text), data, weights)
    assert warning.startswith(f"'{heavy}' varies about")
    assert "scores of f" in warning


@pytest.mark.parametrize("name", example_names())
def test_no_example_is_doubted(name):
    example = sem.example(name)
    assert [doubts(example.model, example.data, weights) for weights in ("W1", "Wn")] == [[], []]


def test_the_powers_of_n_in_wn_do_not_pass_for_units(holzinger_data):
    assert doubts(sem.Model("f =~ x1 + x2; g =~ x2 + x4 + x5"), holzinger_data, "Wn") == []
