"""What keeps the seams in place."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from pyomo_sem.estimators.registry import ESTIMATORS
from pyomo_sem.solving.adapters.plugin import IpoptSolver
from pyomo_sem.solving.profiles import shipped_profiles

PACKAGE = Path(sem.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """Also inside functions, and for type checking."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


def test_there_is_no_import_circle():
    graph = {name: MODULES.keys() & imported(tree) for name, tree in MODULES.items()}
    assert len([*TopologicalSorter(graph).static_order()]) == len(MODULES)


def test_only_a_registry_asks_for_a_name():
    profiles = shipped_profiles()
    names = {*ESTIMATORS, *profiles, *(profile.solver for profile in profiles.values())}
    asking = [
        f"{module}:{node.lineno}"
        for module, tree in MODULES.items()
        if not module.endswith(".registry")
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        for part in ast.walk(node)
        if getattr(part, "value", None) in names or getattr(part, "id", None) == "IPOPT"
    ]
    assert not asking


def test_the_default_route_reads_what_the_registered_solver_leaves_in_the_model(monkeypatch):
    seen, solve = [], IpoptSolver.solve

    def spoiling(self, model, **keywords):
        results = solve(self, model, **keywords)
        seen.append(model)
        model.p["b"].value += 1
        return results

    monkeypatch.setattr(IpoptSolver, "solve", spoiling)
    with pytest.warns(sem.SemWarning, match="not an optimum"):
        fit = sem.Model("y = b*x").fit({"x": [1.0, 2.0, 3.0], "y": [2.1, 3.9, 6.1]}, "W1")
    assert isinstance(seen[0], pyo.ConcreteModel)
    assert seen[0].component("eps") is None  # the patterns stay unexpanded
    assert fit.params["b"] == pytest.approx(28.2 / 14 + 1)
    assert not fit.converged
