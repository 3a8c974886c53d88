"""What Pyomo allows in a model is either read as Pyomo means it, or refused by name."""

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

import pyomo_sem as sem
from pyomo_sem.bridge.reader import read_model


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    model.objective = pyo.Objective(expr=(model.x - 3) ** 2 + (model.y - 1) ** 2)
    return model


def solved(m):
    assert pyo.check_optimal_termination(pyo.SolverFactory("pyomo_sem.ipopt").solve(m))
    return pytest.approx([m.x.value, m.y.value], abs=1e-6)


@pytest.mark.parametrize("exponent", [lambda m: m.two - 1, lambda m: m.one])
def test_a_whole_exponent_that_must_be_worked_out_is_smooth_at_zero(m, exponent):
    m.two, m.one = pyo.Param(initialize=2, mutable=True), pyo.Expression(expr=1)
    m.objective.expr = (m.x ** exponent(m) - 3) ** 2 + m.y**2
    assert solved(m) == [3, 0]


def test_templated_constraints(m, monkeypatch):
    monkeypatch.setattr("pyomo.core.base.constraint.TEMPLATIZE_CONSTRAINTS", True)
    m.limit = pyo.Param([1, 2], initialize={1: 2.5, 2: 2.0}, mutable=True)
    m.rows = pyo.Constraint([1, 2], rule=lambda m, i: m.x <= m.limit[i])
    assert hasattr(m.rows[1], "template_expr")
    assert solved(m) == [2, 1]


def fixed_outside(m):
    m.x.setub(1)
    m.x.fix(2, skip_validation=True)


def complementarity_for_the_nl_writer(m):
    m.k = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    pyo.TransformationFactory("mpec.nl").apply_to(m)


def bound_without_a_value(m):
    m.limit = pyo.Param(mutable=True)
    m.x.setub(m.limit)


def logical(m):
    m.b = pyo.BooleanVar()
    m.k = pyo.LogicalConstraint(expr=m.b)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (fixed_outside, "'x' is fixed at 2, outside its bounds"),
        (lambda m: m.x.fix(float("nan"), skip_validation=True), "'x' is fixed but has no finite"),
        (complementarity_for_the_nl_writer, r"complementarity condition 'k\.c'"),
        (bound_without_a_value, "bound of 'x'"),
        (lambda m: m.add_component("k", pyo.Constraint(expr=(m.y, m.x, 2))), "bound of 'k'"),
        (logical, "LogicalConstraint 'k', whichever solver"),
        (lambda m: m.add_component("k", Disjunction(expr=[[m.x <= 1], [m.x >= 7]])), "Disjunct"),
    ],
)
def test_refusals(m, edit, words):
    edit(m)
    with pytest.raises(sem.SolverError, match=words):
        read_model(m)


@pytest.mark.parametrize("kind", [pyo.AbstractModel, kernel.block])
def test_only_a_concrete_model_is_read(kind):
    with pytest.raises(sem.SolverError, match="takes a ConcreteModel"):
        read_model(kind())
