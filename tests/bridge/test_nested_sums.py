"""A long sum inside a function, started on the bounds where that function is undefined."""

import pyomo.environ as pyo
import pytest

import pyomo_sem  # noqa: F401

N = 60


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("function", "optimum"),
    [
        (lambda s: -pyo.log(s), (2 * N) ** -0.5),
        (lambda s: -pyo.sqrt(s), (16 * N) ** (-1 / 3)),
        (lambda s: 1 / s, (2 * N**2) ** (-1 / 3)),
    ],
)
@pytest.mark.parametrize("in_a_constraint", [False, True])
def test_it_reaches_the_closed_form(function, optimum, sign, in_a_constraint):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N), bounds=(0, None) if sign > 0 else (None, 0), initialize=0)
    term = function(sign * sum(m.x.values()))
    if in_a_constraint:
        m.t = pyo.Var(initialize=0)
        m.epigraph, term = pyo.Constraint(expr=m.t >= term), m.t
    m.objective = pyo.Objective(expr=sum(x**2 for x in m.x.values()) + term)
    assert pyo.check_optimal_termination(pyo.SolverFactory("pyomo_sem.ipopt").solve(m))
    assert m.x[0].value == pytest.approx(sign * optimum, rel=1e-4)
