"""The options of an ml fit, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_sem.arguments import check_count
from pyomo_sem.errors import ModelError, SolverError, did_you_mean
from pyomo_sem.options import Options
from pyomo_sem.solving.registry import adapter_for

_ML_OPTIONS = ("se", "nodes", "fixed_x")


@dataclass(frozen=True)
class Settings:
    robust: bool
    # For each latent that needs quadrature; None lets each case have as many as it needs.
    nodes: int | None
    fixed_x: bool | None
    tolerance: float
    max_iter: float
    time_limit: float
    # The solver's other options, which bear on constrained steps only.
    ipopt: Mapping[str, Any]


def checked_settings(options: Options) -> Settings:
    given = options.ml_options
    for name in given:
        if name not in _ML_OPTIONS:
            raise ModelError(
                f"ml has no option '{name}'.{did_you_mean(str(name), _ML_OPTIONS)} "
                f"Its options are {', '.join(_ML_OPTIONS)}."
            )
    se, nodes, fixed_x = given.get("se", "observed"), given.get("nodes"), given.get("fixed_x")
    if se not in ("observed", "robust"):
        raise ModelError(f"The ml option se must be 'observed' or 'robust', not {se!r}.")
    if nodes is not None:
        check_count("The ml option nodes", nodes, least=3)
    if not isinstance(fixed_x, bool | None):
        raise ModelError(f"The ml option fixed_x must be true or false, not {fixed_x!r}.")
    if options.weights != "Ww":
        which = "weights of your own" if options.strategy == "own" else f"weights {options.weights}"
        raise ModelError(
            f"ml estimates the error variances, and so takes no {which}. Leave the weights out; "
            "to fix an error variance, write a line such as 'x1 ~~ 0.25*x1'."
        )
    if not adapter_for(options.profile).takes_callbacks:
        raise SolverError(
            f"ml cannot use the solver {options.profile.name}: it takes its own steps, with IPOPT "
            "for constraints. Leave the solver at ipopt."
        )
    rest = dict(options.profile.options)
    tolerance = rest.pop("tol", 1e-8)
    limits = rest.pop("max_iter", 1000), rest.pop("time_limit", float("inf"))
    return Settings(se == "robust", nodes, fixed_x, tolerance, *limits, rest)
