"""Registers `pyomo_sem.ipopt` as soon as Pyomo is imported, without importing Pyomo for it."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Where Pyomo's solver factory is defined.
_FACTORY_MODULE = "pyomo.opt.base.solvers"


def _new_solver(**options: Any) -> Any:
    return import_module("pyomo_sem.solving.adapters.plugin").IpoptSolver(**options)


def _register(factory_module: ModuleType) -> None:
    description = "IPOPT through cyipopt, with derivatives vectorised by pattern"
    factory_module.SolverFactory.register("pyomo_sem.ipopt", description)(_new_solver)


class _RegisterOnImport:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _FACTORY_MODULE:
            return None
        sys.meta_path.remove(self)
        spec: Any = find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            _register(module)

        spec.loader.exec_module = execute_and_register
        return spec


def register_solver() -> None:
    if _FACTORY_MODULE in sys.modules:
        _register(sys.modules[_FACTORY_MODULE])
    else:
        sys.meta_path.insert(0, _RegisterOnImport())
