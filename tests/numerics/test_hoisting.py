"""Hoisting must leave every derivative as it is without."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from pyomo_sem.algebra.expr import sym
from pyomo_sem.algebra.functions import call
from pyomo_sem.numerics.arrowhead import Arrowhead, Tolerances
from pyomo_sem.numerics.hoisted_callbacks import callbacks_for
from pyomo_sem.numerics.hoisting import hoisted_program
from pyomo_sem.numerics.lagrangian import compile_lagrangian
from pyomo_sem.numerics.nlp import program_nlp
from pyomo_sem.numerics.program import DATA, Program, Row, State, Term, local, shared
from pyomo_sem.numerics.scaling import Scaling

RNG = np.random.default_rng(0)
A, B, C, U, V, X = *map(shared, range(3)), *map(local, range(2)), sym(DATA, "x")
PIVOT = 1 / A + B**2 / C
RATIO = (A * B / PIVOT) / (C + PIVOT)
PLAIN = Program(
    5,
    ("u", "v"),
    ("a", "b", "c"),
    {"x": RNG.normal(size=5)},
    (
        Term((X - RATIO * U) ** 2 + (U - V) ** 2 * A + call("log", PIVOT + (B * V) ** 2) + V**2),
        Term(call("log", PIVOT * RATIO), np.array([0, 3])),
    ),
    (Row("row", (Term(A * C, once=True), Term(B * U**2)), 1.0, 1.0),),
)
HOISTED = replace(PLAIN, observations=5)
STATE = State(RNG.uniform(0.5, 1.5, 13), np.full(13, -np.inf), np.full(13, np.inf), np.zeros(0))


def test_parts_are_what_several_shared_unknowns_make_alone():
    assert {*hoisted_program(HOISTED)[1].parts} == {RATIO, PIVOT, PLAIN.objective[1].expr}


def test_the_callbacks():
    def derivatives(program):
        callbacks, at = callbacks_for(program_nlp(program)), (STATE.x, STATE.settings)
        entries = callbacks.hessian(*at, np.array([0.7]), 1.3)
        hessian = coo_array((entries, callbacks.hessian_structure), (13, 13)).toarray()
        return callbacks.objective(*at), callbacks.gradient(*at), hessian

    for found, expected in zip(derivatives(HOISTED), derivatives(PLAIN), strict=True):
        assert np.allclose(found, expected, rtol=1e-12)


def test_the_elimination():
    def parts(program):
        lagrangian, step = compile_lagrangian(program, exact=True), np.array([0.3, -1, 2, 0.5])
        scaling = Scaling(1.0, np.ones(2), np.ones(3))
        system = Arrowhead(program, lagrangian, STATE, scaling, Tolerances(0, 0), np.array([0.7]))
        moves = system.local_step(step), system.local_slope(step), system.case_gradients()
        return system.matrix, system.reduced_gradient, system.border_gradient, *moves

    for found, expected in zip(parts(HOISTED), parts(PLAIN), strict=True):
        assert np.allclose(found, expected, rtol=1e-10)
