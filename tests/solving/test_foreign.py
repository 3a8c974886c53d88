"""Solvers that are not ours: how they are given, and how they may misbehave."""

import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.opt import SolverResults, TerminationCondition

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
TWO_FACTORS = "f =~ x1 + x2 + x3\ng =~ y1 + y2\ng ~ f\n"


class Boastful:
    """Does something to the model, and calls it optimal."""

    def __init__(self, action):
        self._action = action

    def solve(self, model):
        print("noise")
        logging.getLogger("pyomo.solvers").warning("more noise")
        self._action(model)
        results = SolverResults()
        results.solver.termination_condition = TerminationCondition.optimal
        return results


def setting_all_to(value):
    def action(model):
        for variable in model.component_data_objects(pyo.Var):
            variable.set_value(value, skip_validation=True)

    return action


def raising(error):
    def action(model):
        setting_all_to(7.0)(model)
        raise error

    return action


@pytest.mark.parametrize(
    ("action", "status"),
    [
        (lambda model: None, "no point"),
        (setting_all_to(None), "no point"),
        (setting_all_to(float("nan")), "no point"),
        (setting_all_to(0.5), "not an optimum"),
        (lambda model: model.p["g~f"].set_value(0.1), "not an optimum"),
        (raising(subprocess.TimeoutExpired("solver", 1)), "time limit"),
    ],
)
def test_a_false_claim_is_taken_back(action, status, draw, capfd):
    fit = sem.Model(TWO_FACTORS).fit(draw(20), "W1", solver=Boastful(action))
    assert not fit.converged
    assert status in fit.status
    assert np.isfinite(fit.params).all()
    assert capfd.readouterr() == ("", "")


def test_an_optimum_outside_the_bounds_is_taken_back():
    data, ignoring_bounds = pd.DataFrame({"y": [1.0, 2.0, 3.0]}), Boastful(setting_all_to(2.0))
    assert sem.Model("y = a").fit(data, "W1", solver=ignoring_bounds).converged
    assert not sem.Model("y = a; a <= 1").fit(data, "W1", solver=ignoring_bounds).converged


@pytest.mark.parametrize(
    ("error", "seen"),
    [(RuntimeError("boom"), sem.SolverError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_crash_leaves_the_model_as_it_was(error, seen, draw):
    problem = sem.Model("latent: f\nx1 = f\nx3 = a*f\ny1 = b*pos(f)").build(draw(20), "Ww")
    m = problem.pyomo

    def contents():
        variables = [(v.value, v.bounds) for v in m.component_data_objects(pyo.Var)]
        return variables, m.w.extract_values(), m.relaxation.extract_values()

    before = contents()
    with pytest.raises(seen, match=str(error) or None):
        problem.solve(Boastful(raising(error)))
    assert contents() == before


def test_our_plugin_as_an_object_keeps_its_options(draw):
    solver = pyo.SolverFactory("pyomo_sem.ipopt", options={"max_iter": 1})
    model, data = sem.Model(TWO_FACTORS), draw(20)
    assert model.fit(data, "W1", solver=solver).status.startswith("iteration limit")
    assert model.fit(data, "W1", solver=solver, solver_options={"max_iter": 50}).converged


@pytest.mark.parametrize("form", ["name", "wrapped", "new"])
def test_the_new_interface_in_each_form(form, needs, draw):
    needs("pounce")
    from pyomo_pounce import Pounce

    solver = {"name": "pounce_v2", "wrapped": pyo.SolverFactory("pounce_v2"), "new": Pounce()}[form]
    model, data = sem.Model(TWO_FACTORS), draw(20)
    assert not model.fit(data, "W1", solver=solver, solver_options={"max_iter": 1}).converged
    fit, ours = model.fit(data, "W1", solver=solver), model.fit(data, "W1")
    assert fit.converged  # so the limit did not stay in the object
    assert_allclose(fit.params, ours.params, atol=1e-6)
    assert len(fit._results.history) == fit.iterations + 1
    assert_allclose(fit._results.history[0], ours._results.history[0], rtol=1e-6)
    assert_allclose(fit._results.history[-1], ours.objective, rtol=1e-6)


@pytest.mark.parametrize("interface", ["new", "old"])
def test_pounce_reads_no_stray_options_file(interface, needs, draw, tmp_path, monkeypatch):
    needs("pounce")
    monkeypatch.chdir(tmp_path)
    for name in ("ipopt.opt", "pounce.opt"):
        (tmp_path / name).write_text("max_wall_time 1e-9\n")
    solver = "pounce" if interface == "new" else pyo.SolverFactory("pounce")
    assert sem.Model(TWO_FACTORS).fit(draw(20), "W1", solver=solver).converged


@pytest.mark.parametrize("function", ["logistic", "tanh", "exp", "log", "sqrt", "cos"])
def test_scip_takes_each_smooth_function(function, needs):
    needs("scip")
    data = pd.DataFrame({"x": [0.5, 1.0, 1.5], "y": [0.6, 0.7, 0.9]})
    model = sem.Model(f"y = {function}(a*x)\n0.1 <= a <= 2")
    fit = model.fit(data, "W1", solver="scip")
    assert fit.status.startswith("optimal (certified global")
    assert_allclose(fit.objective, model.fit(data, "W1").objective, rtol=1e-6)


def test_ctrl_c_that_scip_has_caught_still_stops_the_fit(needs, draw, monkeypatch):
    needs("scip")
    import pyscipopt

    class Interrupted(pyscipopt.Model):
        def getStatus(self):
            return "userinterrupt"

    monkeypatch.setattr(pyscipopt, "Model", Interrupted)
    monkeypatch.setattr("pyomo.contrib.solver.solvers.scip.scip_direct.scip", pyscipopt)
    with pytest.raises(KeyboardInterrupt):
        sem.Model("y1 = a*x1").fit(draw(4), "W1", solver="scip")


def test_scip_finds_the_optimum_that_a_local_solver_misses(needs):
    needs("scip")
    x = np.linspace(0.3, 2.5, 6)
    data = pd.DataFrame({"x": x, "y": np.sin(3 * x) + 0.05 * np.cos(11 * x)})
    model = sem.Model("y = sin(a*x)\n0 <= a <= 10\nstart: a = 8")
    grid = np.linspace(0, 10, 100_001)
    objectives = ((data.y.to_numpy() - np.sin(np.outer(grid, x))) ** 2).sum(axis=1)
    fit = model.fit(data, "W1", solver="scip")
    assert fit.status.startswith("optimal (certified global, gap ")
    assert_allclose(fit.params["a"], grid[objectives.argmin()], atol=1e-4)
    assert model.fit(data, "W1").objective > 10 * fit.objective


def test_scip_does_not_certify_what_it_has_not_searched(needs, draw):
    needs("scip")
    options = {"limits/nodes": 1, "heuristics/multistart/freq": -1}
    fit = sem.Model("f =~ x1 + x2 + x3").fit(draw(6), "W1", solver="scip", solver_options=options)
    assert not fit.converged
    assert "not certified as global, gap" in fit.status


@pytest.mark.parametrize(
    ("extra", "module"), [("scip", "pyscipopt"), ("pounce", "pyomo_pounce"), ("uno", "unopy")]
)
def test_a_missing_extra_says_how_to_install_it(extra, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(sem.SolverError, match=rf'pip install "\.\[{extra}\]"'):
        sem.Model("y = a*x").fit("no such file.csv", solver=extra)
