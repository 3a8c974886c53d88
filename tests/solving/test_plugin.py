"""`pyomo_sem.ipopt` on plain Pyomo models."""

import signal
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from pyomo_sem.numerics.callbacks import Callbacks


def solve(model, **keywords):
    return pyo.SolverFactory("pyomo_sem.ipopt").solve(model, **keywords)


def plain(start, objective, constraints=lambda *x: [], bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)), bounds=bounds)
    m.objective = pyo.Objective(expr=objective(*m.x.values()))
    m.c = pyo.Constraint(pyo.Any, rule=dict(enumerate(constraints(*m.x.values()))))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


# Problems, starts and optima of Hock and Schittkowski (1981), Test Examples for Nonlinear
# Programming Codes.
HOCK_SCHITTKOWSKI = {
    5: (
        [0, 0],
        lambda a, b: pyo.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        lambda a, b: [(-1.5, a, 4), (-3, b, 3)],
        (None, None),
        -1.9132229550,
    ),
    6: ([-1.2, 1], lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2) == 0], (None, None), 0),
    7: (
        [2, 2],
        lambda a, b: pyo.log(1 + a**2) - b,
        lambda a, b: [(1 + a**2) ** 2 + b**2 == 4],
        (None, None),
        -(3**0.5),
    ),
    35: (
        [0.5] * 3,
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c),
        lambda a, b, c: [a + b + 2 * c <= 3],
        (0, None),
        1 / 9,
    ),
    71: (
        [1, 5, 5, 1],
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * b * c * d >= 25, a**2 + b**2 + c**2 + d**2 == 40],
        (1, 5),
        17.0140173,
    ),
    77: (
        [2] * 5,
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
        ),
        lambda a, b, c, d, e: [
            a**2 * d + pyo.sin(d - e) == 2 * 2**0.5,
            b + c**4 * d**2 == 8 + 2**0.5,
        ],
        (None, None),
        0.24150513,
    ),
    100: (
        [1, 2, 0, 4, 0, 1, 1],
        lambda a, b, c, d, e, f, g: (
            ((a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6)
            + (7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g)
        ),
        lambda a, b, c, d, e, f, g: [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e <= 127,
            7 * a + 3 * b + 10 * c**2 + d - e <= 282,
            23 * a + b**2 + 6 * f**2 - 8 * g <= 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g <= 0,
        ],
        (None, None),
        680.6300573,
    ),
}


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_published_optimum(number):
    *problem, optimum = HOCK_SCHITTKOWSKI[number]
    m = plain(*problem)
    assert pyo.check_optimal_termination(solve(m))
    assert pyo.value(m.objective) == pytest.approx(optimum, rel=1e-7, abs=1e-7)


def bowl(constraints=lambda a, b: []):
    return plain([0, 0], lambda a, b: (a - 3) ** 2 + (b - 1) ** 2, constraints)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("scaled", [False, True])
def test_a_dual_is_the_slope_of_the_optimum_by_the_bound(sign, scaled):
    m = bowl(lambda a, b: [a <= 1])
    m.x[1].setlb(4)
    m.objective.set_value(sign * m.objective.expr)
    m.objective.sense = sign
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if scaled:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update_values([(m.objective, 7), (m.c[0], 0.1), (m.x[1], 30)])
    solve(m)
    assert m.dual[m.c[0]] == pytest.approx(sign * -4, abs=1e-5)
    assert m.ipopt_zL_out[m.x[1]] == pytest.approx(sign * 6, abs=1e-5)


def test_every_edit_counts():
    m = bowl(lambda a, b: [a <= 1])

    def solution():
        assert pyo.check_optimal_termination(solve(m))
        return pytest.approx([m.x[0].value, m.x[1].value], abs=1e-6)

    assert solution() == [1, 1]
    m.c[0].deactivate()
    assert solution() == [3, 1]
    m.limit = pyo.Param(initialize=2, mutable=True)
    m.part = pyo.Block()
    m.part.sum = pyo.Constraint(expr=m.x[0] + m.x[1] <= m.limit)
    assert solution() == [2, 0]
    m.limit = 0
    assert solution() == [1, -1]
    m.x[1].fix(5)
    assert solution() == [-5, 5]
    m.part.deactivate()
    m.x[0].domain = pyo.NonPositiveReals
    assert solution() == [0, 5]
    m.objective.deactivate()
    m.other = pyo.Objective(expr=-((m.x[0] + abs(m.x[1])) ** 2), sense=pyo.maximize)
    assert solution() == [-5, 5]


def test_a_repeated_equality_does_not_turn_the_problem_into_a_system():
    m = bowl(lambda a, b: [a == b, 2 * a == 2 * b, b - a == 0])
    assert pyo.check_optimal_termination(solve(m))
    assert m.x[0].value == pytest.approx(2)


@pytest.mark.parametrize(
    "constraints", [lambda a, b: [a == 1, a == 2], lambda a, b: [a + b <= 1, a + b >= 2]]
)
def test_contradictions_are_infeasible(constraints):
    assert solve(bowl(constraints)).solver.termination_condition == "infeasible"


def test_nothing_left_to_choose():
    m = bowl(lambda a, b: [a <= 1])
    m.x.fix(0)
    assert pyo.check_optimal_termination(solve(m))
    m.x.fix(2)
    assert solve(m).solver.termination_condition == "infeasible"


def test_a_solution_can_be_loaded_later():
    m = bowl(lambda a, b: [a <= 1])
    results = solve(m, load_solutions=False)
    assert m.x[0].value == 0
    m.solutions.load_from(results)
    assert [m.x[0].value, m.dual[m.c[0]]] == pytest.approx([1, -4], abs=1e-5)


def test_limits():
    problem = HOCK_SCHITTKOWSKI[100][:-1]
    assert (
        solve(plain(*problem), options={"max_iter": 1}).solver.termination_condition
        == "maxIterations"
    )
    assert solve(plain(*problem), timelimit=0).solver.termination_condition == "maxTimeLimit"


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda m: setattr(m.x[0], "domain", pyo.Binary), r"x\[0\].*integer"),
        (lambda m: m.add_component("k", pyo.Constraint(expr=abs(m.x[0]) <= 1)), "'k' uses 'abs'"),
        (lambda m: m.add_component("k", pyo.Constraint(expr=pyo.floor(m.x[0]) <= 1)), "floor"),
        (lambda m: m.add_component("s", pyo.SOSConstraint(var=m.x, sos=1)), "SOSConstraint 's'"),
        (lambda m: m.add_component("o", pyo.Objective(expr=m.x[0])), "2 active objectives"),
    ],
)
def test_what_it_cannot_do_it_refuses_by_name(edit, words):
    m = bowl()
    edit(m)
    with pytest.raises(sem.SolverError, match=words):
        solve(m)


def test_an_unknown_option_is_named_and_nothing_is_printed(capfd):
    with pytest.raises(sem.SolverError, match="max_itr"):
        solve(bowl(), options={"max_itr": 3})
    solve(bowl(), options={"tol": 1, "max_iter": 1e2})
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_stops_it(monkeypatch):
    calls, hessian = [], Callbacks.hessian

    def interrupted(*args):
        calls.append(1)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return hessian(*args)

    monkeypatch.setattr(Callbacks, "hessian", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(plain(*HOCK_SCHITTKOWSKI[100][:-1]))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) == 2


@pytest.mark.parametrize("imports", ["pyomo_sem, pyomo.environ", "pyomo.environ, pyomo_sem"])
def test_it_is_registered_whichever_is_imported_first(imports):
    script = f"import {imports}; assert pyomo.environ.SolverFactory('pyomo_sem.ipopt').available()"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_error_in_a_derivative_is_not_swallowed(monkeypatch):
    def out_of_memory(*args):
        raise MemoryError

    monkeypatch.setattr(Callbacks, "hessian", out_of_memory)
    with pytest.raises(MemoryError):
        solve(bowl())


def test_small_coefficients_and_undefined_objectives_are_not_optimal():
    contradiction = bowl(lambda a, b: [1e-6 * a == 1e-6, 1e-6 * a == 5e-6])
    assert not pyo.check_optimal_termination(solve(contradiction))
    undefined = plain([-1], pyo.log)
    undefined.x.fix()
    assert not pyo.check_optimal_termination(solve(undefined))


def test_variables_without_values():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(), pyo.Var(range(60), bounds=(0.1, 1))
    m.k = pyo.Param(initialize=1, mutable=True)
    m.objective = pyo.Objective(expr=(m.x**m.k - 7) ** 2 - pyo.log(sum(m.z.values())))
    assert pyo.check_optimal_termination(solve(m))
    assert pyo.value(m.objective) == pytest.approx(-pyo.log(60))


def test_the_usual_keywords(tmp_path):
    solver = pyo.SolverFactory("pyomo_sem.ipopt", solver_io="nl")
    keywords = {"logfile": tmp_path / "log", "report_timing": False, "suffixes": ["dual"]}
    m = plain(*HOCK_SCHITTKOWSKI[100][:-1])
    assert solver.solve(m, options_string="max_iter=2 tol=1e-6", **keywords).solver.iterations == 2
    assert "Number of Iterations....: 2" in (tmp_path / "log").read_text()


@pytest.mark.parametrize("row", [lambda m: m.x[1] >= 1, lambda m: pyo.Constraint.Infeasible])
def test_a_broken_constraint_without_an_unknown_is_infeasible(row):
    m = bowl()
    m.x[1].fix(0)
    m.row = pyo.Constraint(rule=row)
    assert solve(m).solver.termination_condition == "infeasible"


def test_only_what_was_not_solved_for_is_stale():
    m = bowl()
    m.unused = pyo.Var(initialize=1)
    solve(m)
    assert [m.x[0].stale, m.x[1].stale, m.unused.stale] == [False, False, True]


@pytest.mark.parametrize("later", [False, True])
def test_bound_duals_are_given_only_where_they_are_known(later):
    m = bowl()
    m.x[0].setub(1)
    m.x[1].bounds = (2, 2)
    m.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ipopt_zL_out.deactivate()
    results = solve(m, load_solutions=not later)
    if later:
        m.solutions.load_from(results)
    assert m.ipopt_zU_out[m.x[0]] == pytest.approx(-4, abs=1e-5)
    assert m.x[1] not in m.ipopt_zU_out
    assert len(m.ipopt_zL_out) == 0


def test_scaling_factors_are_found_on_inner_blocks():
    m = pyo.ConcreteModel()
    m.part = pyo.Block()
    m.part.x = pyo.Var(initialize=0)
    m.part.objective = pyo.Objective(expr=1e-12 * (m.part.x - 3) ** 2)
    m.part.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.part.scaling_factor[m.part.objective] = 1e12
    solve(m)
    assert m.part.x.value == pytest.approx(3)
    m.part.scaling_factor[m.part.x] = 0
    with pytest.raises(sem.SolverError, match=r"scaling_factor of 'part\.x' is 0"):
        solve(m.part)


def test_a_stray_options_file_is_not_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    assert pyo.check_optimal_termination(solve(bowl()))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tol": float("nan")}, "cannot be nan"),
        ({"tol": [1]}, "number or a text"),
        ({"option_file_name": "missing.opt"}, "option files are not read"),
        ({"mehrotra_algorithm": 1}, "cannot be 1"),
        ({"nlp_scaling_method": "equilibration-based"}, "library that is not installed"),
    ],
)
def test_an_option_that_ipopt_would_mishandle(options, words, capfd):
    solve(bowl(), options={"mehrotra_algorithm": True})  # to a cache, True is 1
    with pytest.raises(sem.SolverError, match=words):
        solve(bowl(), options=options)
    assert capfd.readouterr() == ("", "")


def test_what_scripts_call():
    solver = pyo.SolverFactory("pyomo_sem.ipopt")
    assert solver.warm_start_capable()
    assert solver.api_version().name == "V1"
    assert not solver.has_capability("integer")
    solver.set_options("mu_strategy=adaptive")
    solver.set_options({"tol": "1e-9", "max_iter": "1", "OF_mu_init": "0.5"})
    results = solver.solve(plain(*HOCK_SCHITTKOWSKI[100][:-1]))
    assert (results.solver.termination_condition, results.solver.iterations) == ("maxIterations", 1)
    fit = sem.Model("y = b*x").fit({"x": [1, 2, 3], "y": [2, 4, 7]}, "W1", solver=solver)
    assert fit.converged


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "how", [{"warmstart": True}, {"options": {"warm_start_init_point": "yes"}}], ids=str
)
def test_exported_multipliers_are_where_it_starts(sense, how):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1), initialize=0.5)
    distance = (m.x[0] + 1) ** 2 + (m.x[1] - 4) ** 2 + (m.x[2] - 2) ** 2
    m.objective = pyo.Objective(expr=int(sense) * distance, sense=sense)
    m.row = pyo.Constraint(expr=m.x[1] + m.x[2] == 1.5)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.objective, 3), (m.row, 5), (m.x[0], 7), (m.x[1], 0.5)])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.ipopt_zL_out, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in "LU")
    m.ipopt_zL_in, m.ipopt_zU_in = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in "LU")
    exact = int(sense) * np.array([-3.0, 2.0, -3.0])
    m.dual[m.row], m.ipopt_zL_in[m.x[0]], m.ipopt_zU_in[m.x[1]] = exact
    pyo.SolverFactory("pyomo_sem.ipopt", options={"max_iter": 0}).solve(m, **how)
    assert [m.dual[m.row], m.ipopt_zL_out[m.x[0]], m.ipopt_zU_out[m.x[1]]] == pytest.approx(exact)


def test_the_new_interface_is_registered_and_fits(draw):
    from pyomo.contrib.solver.common.factory import SolverFactory

    model, data = sem.Model("f =~ x1 + x2 + x3"), draw(20)
    fit = model.fit(data, "W1", solver=SolverFactory("pyomo_sem.ipopt"))
    assert fit.converged
    assert fit.objective == pytest.approx(model.fit(data, "W1").objective)
