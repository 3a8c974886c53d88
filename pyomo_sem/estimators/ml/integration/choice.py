"""Chooses the kernel: in closed form and by exact quadrature as far as that is cheap."""

from functools import lru_cache

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.estimators.distribution.rules import Rule
from pyomo_sem.estimators.distribution.system import Response
from pyomo_sem.estimators.ml.integration.collapsed import CollapsedKernel, needing_quadrature
from pyomo_sem.estimators.ml.integration.kernel import Kernel, usable_counts
from pyomo_sem.estimators.ml.integration.numerical import NumericalKernel


@lru_cache(maxsize=64)
def kernel_of(
    curves: tuple[Expr, ...], unknown: tuple[Expr, ...], responses: tuple[Response, ...]
) -> Kernel:
    outer = None if responses else needing_quadrature(curves, unknown)
    if outer is None or len(usable_counts(Rule(outer, curves))) < 2:
        return NumericalKernel(curves, unknown, responses)
    return CollapsedKernel(curves, outer, [s for s in unknown if s not in outer])


@lru_cache(maxsize=64)
def on_its_nodes(kernel: Kernel | None) -> Kernel | None:
    """The numerical kernel with the same rule, if there is one. Louis's identity needs that.

    On a line, differences of the gradient are about as quick, and more accurate.
    """
    if isinstance(kernel, CollapsedKernel) and 1 < len(kernel.rule.dimensions) == len(
        kernel.unknown
    ):
        numerical = NumericalKernel(kernel.curves, kernel.unknown, ())
        return kernel if numerical.is_random else numerical
    return kernel
