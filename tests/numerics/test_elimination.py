"""Block elimination against dense linear algebra on finite differences."""

import numpy as np
import pytest

from pyomo_sem.algebra.expr import sym
from pyomo_sem.algebra.functions import call
from pyomo_sem.numerics.arrowhead import Arrowhead, Tolerances
from pyomo_sem.numerics.blocks import invert_blocks
from pyomo_sem.numerics.lagrangian import compile_lagrangian
from pyomo_sem.numerics.program import DATA, Point, Program, Row, State, Term, local, shared
from pyomo_sem.numerics.reduced import NotFiniteError, ReducedSystem
from pyomo_sem.numerics.scaling import Scaling, find_scaling

N = 5


def test_blocks_are_inverted_without_their_held_unknowns():
    roots = np.random.default_rng(0).normal(size=(4, 3, 6))
    matrices = roots @ roots.transpose(0, 2, 1)
    held = np.zeros((3, 4), dtype=bool)
    held[1, 2] = True
    blocks = matrices.transpose(1, 2, 0).copy()
    invert_blocks(blocks, np.zeros(3), held)
    expected, rest = np.linalg.inv(matrices), np.ix_([0, 2], [0, 2])
    expected[2] = 0
    expected[2][rest] = np.linalg.inv(matrices[2][rest])
    assert blocks.transpose(2, 0, 1) == pytest.approx(expected)


@pytest.mark.parametrize("chunk", [2, N])
def test_the_step_is_newtons_on_the_whole_kkt_system(chunk, monkeypatch):
    monkeypatch.setattr("pyomo_sem.numerics.program.CHUNK", chunk)
    u, v, a, b = local(0), local(1), shared(0), shared(1)
    x, y = sym(DATA, "x"), sym(DATA, "y")
    rng = np.random.default_rng(1)
    scores = rng.normal(size=(2, N))
    data = {"x": scores[0] + 0.05, "y": np.tanh(scores[0]) + scores[1]}
    objective = (
        Term((x - u) ** 2 + (y - a * call("tanh", u) - v) ** 2),
        Term((y - b * v) ** 2 + v**2, np.array([0, 2, 3])),
        Term((a - 1) ** 2 + b**2, once=True),
    )
    row = Row("tie", (Term(u * v), Term(a * b, once=True)), 0.0, 0.0)
    program = Program(N, ("u", "v"), ("a", "b"), data, objective, (row,))
    at = np.append(scores, [1.0, 0.5, 0.1])  # the last is the multiplier
    open_ = np.full(len(at) - 1, np.inf)
    state = State(at[:-1], -open_, open_, np.zeros(0))

    def lagrangian(z):
        point = Point(program, state.at(z[:-1]))
        return point.sum(objective) + z[-1] * point.row_values()[0]

    def slopes(function, z):
        return np.array([function(z + h) - function(z - h) for h in 1e-4 * np.eye(len(z))]) / 2e-4

    newton = -np.linalg.solve(slopes(lambda z: slopes(lagrangian, z), at), slopes(lagrangian, at))

    scaling, exact = find_scaling(program, state), compile_lagrangian(program, exact=True)
    system = Arrowhead(program, exact, state, scaling, Tolerances(0, 1e-12), at[-1:])
    reduced = ReducedSystem(system.matrix, scaling, np.ones(2, dtype=bool), np.ones(1, dtype=bool))
    assert min(system.pivots.min(), reduced.eigenvalues.min()) > 0  # or it would be modified
    border = reduced.solve(-system.reduced_gradient, 1e-15)
    assert np.append(system.local_step(border), border) == pytest.approx(newton, abs=1e-5)


def test_an_overflow_in_the_scaled_border_is_named():
    scaling = Scaling(1.0, np.ones(0), np.full(3, 1e200))
    with np.errstate(all="ignore"), pytest.raises(NotFiniteError):
        ReducedSystem(np.eye(3), scaling, np.ones(3, dtype=bool), np.zeros(0, dtype=bool))
