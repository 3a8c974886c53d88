"""The options and the constraints of an ml fit, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pyomo_sem.algebra.expr import nodes
from pyomo_sem.algebra.functions import has_kink
from pyomo_sem.arguments import check_count
from pyomo_sem.errors import ModelError, SolverError
from pyomo_sem.estimators.distribution.choices import (
    SATORRA_BENTLER,
    check_likelihood_options,
    kind_of_errors,
)
from pyomo_sem.estimators.distribution.mixture import AUTO, MOST_COMPONENTS
from pyomo_sem.estimators.distribution.quantities import has_integral
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.families.registry import FamilyChoice
from pyomo_sem.options import Options
from pyomo_sem.solving.registry import adapter_for

_ML_OPTIONS = ("se", "nodes", "fixed_x", "link", "counts", "mixture")


@dataclass(frozen=True)
class Settings:
    # For each latent that needs quadrature; None lets each case have as many as it needs.
    nodes: int | None
    fixed_x: bool | None
    families: FamilyChoice
    seed: int
    tolerance: float
    max_iter: float
    time_limit: float
    # The solver's other options, which bear on constrained steps only.
    ipopt: Mapping[str, Any]


def _check_mixture(options: Options) -> None:
    asked = options.ml_options.get("mixture", 1)
    is_count = isinstance(asked, Integral) and not isinstance(asked, bool)
    if not (
        1 <= asked <= MOST_COMPONENTS if is_count else isinstance(asked, str) and asked == AUTO
    ):
        raise ModelError(
            f"The ml option mixture must be '{AUTO}', or a number of components from 1 to "
            f"{MOST_COMPONENTS}, not {asked!r}."
        )
    if asked != 1 and kind_of_errors(options) == SATORRA_BENTLER:
        raise ModelError(
            f"se={SATORRA_BENTLER} is for models of means and covariances, and cannot go with the "
            "ml option mixture. Use se=robust."
        )


def checked_settings(options: Options) -> Settings:
    check_likelihood_options(options, _ML_OPTIONS)
    _check_mixture(options)
    count, fixed_x = options.ml_options.get("nodes"), options.ml_options.get("fixed_x")
    if count is not None:
        check_count("The ml option nodes", count, least=3)
    if not adapter_for(options.profile).takes_callbacks:
        raise SolverError(
            f"ml cannot use the solver {options.profile.name}: it takes its own steps, with IPOPT "
            "for constraints. Leave the solver at ipopt, or use the estimator laplace."
        )
    rest = dict(options.profile.options)
    tolerance = rest.pop("tol", 1e-8)
    limits = rest.pop("max_iter", 1000), rest.pop("time_limit", float("inf"))
    families = FamilyChoice.of(options.ml_options)
    return Settings(count, fixed_x, families, options.seed, tolerance, *limits, rest)


def refuse_further_constraints(statement: Statement) -> None:
    if statement.spec.penalties:
        raise ModelError("ml takes no 'penalize:'. Remove it, or use the estimator laplace.")
    for constraint, _ in statement.further:
        if constraint.penalty is not None:
            raise ModelError(
                f"ml takes no penalty, and '{constraint.name}' has one. Remove the penalty to make "
                "it a hard constraint, or use the estimator laplace."
            )
        other = "cls" if constraint.lower == constraint.upper else "laplace"
        raise ModelError(
            f"ml cannot take the per-case constraint '{constraint.name}': its latents and errors "
            f"are normal, and are integrated out. Remove it, or use the estimator {other}."
        )
    for row in statement.rows:
        if not has_integral(row.body) and any(map(has_kink, nodes(row.body))):
            raise ModelError(
                f"ml cannot take abs, min, max or pos in the constraint '{row.name}'. Write it as "
                "smooth constraints, as -1 <= a <= 1 for abs(a) <= 1, or use the estimator laplace."
            )
