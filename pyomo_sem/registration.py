"""Registers `pyomo_sem.ipopt` as soon as Pyomo is imported, without importing Pyomo for it."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_NAME = "pyomo_sem.ipopt"
_DESCRIPTION = "IPOPT through cyipopt, with derivatives vectorised by pattern"


def _maker(module: str, name: str) -> Callable[..., Any]:
    """Stands for a solver's class, which cannot be imported while Pyomo is being imported."""

    def make(**options: Any) -> Any:
        return getattr(import_module(f"pyomo_sem.solving.adapters.{module}"), name)(**options)

    return make


def _register_old(factory: Any) -> None:
    factory.register(_NAME, _DESCRIPTION)(_maker("plugin", "IpoptSolver"))


def _register_new(factory: Any) -> None:
    makers = (_maker("contrib_plugin", name) for name in ("ContribIpopt", "WrappedIpopt"))
    factory.register(_NAME, f"{_NAME}_v2", _DESCRIPTION)(*makers)


# By the module that defines each of Pyomo's solver factories.
_REGISTRATIONS = {
    "pyomo.opt.base.solvers": _register_old,
    "pyomo.contrib.solver.common.factory": _register_new,
}


class _RegisterOnImport:
    def __init__(self, module_name: str) -> None:
        self._module_name = module_name

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != self._module_name:
            return None
        sys.meta_path.remove(self)
        spec: Any = find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            _REGISTRATIONS[name](module.SolverFactory)

        spec.loader.exec_module = execute_and_register
        return spec


def register_solver() -> None:
    for name, register in _REGISTRATIONS.items():
        if name in sys.modules:
            register(sys.modules[name].SolverFactory)
        else:
            sys.meta_path.insert(0, _RegisterOnImport(name))
