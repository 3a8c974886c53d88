"""A user's options, checked against the IPOPT that is installed."""

import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from math import isnan
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from pyomo_sem.errors import SolverError
from pyomo_sem.solving.profiles import check_options

_LARGEST_INTEGER = 2**31 - 1
# Some of their values load an HSL library, and if it is missing IPOPT 3.11 ends the process.
_MAY_LOAD_A_LIBRARY = ("linear_solver", "nlp_scaling_method")
_LOAD_NOTHING = ("mumps", "none", "user-scaling", "gradient-based")
_TRIAL = """
import sys, types, cyipopt
callbacks = types.SimpleNamespace(objective=lambda x: x @ x, gradient=lambda x: 2 * x)
problem = cyipopt.Problem(1, 0, callbacks)
problem.add_option("option_file_name", "")
problem.add_option(*sys.argv[1:])
problem.solve([1.0])
"""


def in_ipopts_terms(name: str, value: Any) -> Any:
    """A switch is yes or no."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return whole_if_possible(name, value)


def whole_if_possible(name: str, value: Any) -> Any:
    """To a compiled solver 1e3 is no integer."""
    if isinstance(value, bool):
        return value
    if name == "max_iter":
        return int(min(value, _LARGEST_INTEGER))
    is_whole = isinstance(value, Real) and float(value).is_integer()
    return int(value) if is_whole and abs(value) <= _LARGEST_INTEGER else value


def from_script(options: Mapping[str, Any]) -> dict[str, Any]:
    """Scripts for the `ipopt` program give numbers as text, and mark some names with OF_."""
    plain = {}
    for name, value in options.items():
        if isinstance(value, str) and not name.endswith(("_file", "_file_name")):
            with suppress(ValueError):
                value = float(value)
        plain[str(name).removeprefix("OF_")] = value
    return plain


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """IPOPT's own options, and our `time_limit` in seconds."""
    check_options(options)
    if options.get("option_file_name"):
        raise SolverError(
            "IPOPT's option files are not read, since what stands in them cannot be checked. "
            "Give the options themselves, or put them in a solver profile."
        )
    return {
        name: value if name == "time_limit" else _typed(name, in_ipopts_terms(name, value))
        for name, value in options.items()
    }


@cache
def _typed(name: str, value: Any) -> Any:
    """`value` in the type that cyipopt wants for this option: to it 1 is not a real."""
    import cyipopt
    from pyomo.common.tee import capture_output

    if isinstance(value, str):
        forms: list[Any] = [value]
    else:  # NaN passes IPOPT's checks of a range
        forms = [] if isnan(value) else [float(value), value]
    probe = cyipopt.Problem(1, 0, SimpleNamespace(objective=np.sum, gradient=np.ones_like))
    # IPOPT prints its objections, which would land in the middle of --json.
    with capture_output(capture_fd=True):
        for form in forms:
            with suppress(TypeError):
                probe.add_option(name, form)
                if cyipopt.IPOPT_VERSION < (3, 14):
                    _refuse_missing_library(name, form)
                return form
    raise SolverError(
        f"IPOPT has no option '{name}', or it cannot be {value!r}. "
        "IPOPT's manual lists its options and their values."
    )


def _refuse_missing_library(name: str, value: Any) -> None:
    if name in _MAY_LOAD_A_LIBRARY and value not in _LOAD_NOTHING:
        command = [sys.executable, "-P", "-c", _TRIAL, name, value]
        if subprocess.run(command, capture_output=True).returncode:
            raise SolverError(
                f"IPOPT's option {name}={value} needs a library that is not installed. "
                "Leave the option out."
            )
