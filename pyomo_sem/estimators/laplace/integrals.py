"""Population means that have no closed form, as sums over fixed nodes, which any solver takes."""

import numpy as np

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import Expr, add, depends_on, num, rewrite, substitute, symbols
from pyomo_sem.algebra.functions import call, kink_arguments, positive_arguments
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.moments import CASES, STANDARD
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.distribution.rules import Rule
from pyomo_sem.estimators.laplace.rounding import averaged_pos, with_pos_as
from pyomo_sem.estimators.laplace.weighting import weighted
from pyomo_sem.formulation.formulate import Builder
from pyomo_sem.language.spec import PARAM, column
from pyomo_sem.numerics.program import SHARED, Term

# Nodes in each dimension, by the number of dimensions.
_NODES = (1, 60, 16, 7)
# In sds of a normal variable: a kink that is rounded over this is smooth between the nodes.
_KINK_WIDTH = 0.16
# Keeps a width above 0 where the kink's argument has no slope.
_LEAST_SQUARE = 1e-30


def _without_kinks(integrand: Expr, normal: Expr) -> Expr:
    """Two roundings, of which the difference cancels what rounding adds to the mean."""

    def extrapolated(h: Expr) -> Expr:
        width = _KINK_WIDTH * call("sqrt", derivative(h, normal) ** 2 + _LEAST_SQUARE)
        narrow, wide = (averaged_pos(h, factor * width) for factor in (1, 2**0.5))
        return 2 * (narrow[0] + narrow[1] * h) - (wide[0] + wide[1] * h)

    return with_pos_as(extrapolated, integrand, [normal])


def _summed(integrand: Expr, name: str) -> Expr:
    if not (normals := symbols(integrand, kind=STANDARD)):
        return integrand
    size = len(normals)
    has_kinks = any(depends_on(h, normals) for h in kink_arguments(integrand))
    is_partial = any(depends_on(a, normals) for a in positive_arguments(integrand))
    if is_partial or size > (1 if has_kinks else len(_NODES) - 1):
        raise ModelError(
            f"laplace cannot state '{name}': it needs the population mean of a log or root of a "
            "latent, of a kink with several latents, or of a curve in more than three. If it only "
            "centres a latent, fix an intercept in its place ('y1 ~ 0*1'). Or use the estimator ml."
        )
    integrand = _without_kinks(integrand, normals[0])
    nodes, logs = Rule(normals, ()).nodes(_NODES[size], np.zeros((1, size)), np.eye(size)[None], {})
    points = np.hstack([*nodes.values()])
    weights = np.exp(logs[:, 0] - (points**2).sum(axis=1) / 2)
    values = (substitute(integrand, dict(zip(normals, map(num, p), strict=True))) for p in points)
    return add(*(w * value for w, value in zip(weights / weights.sum(), values, strict=True)))


def without_integrals(body: Expr, name: str, builder: Builder, dataset: Dataset) -> Expr:
    """`body` of the constraint `name`, in which a "mean" is over normal variables and columns."""

    def replaced(node: Expr) -> Expr:
        if node.op != "mean":
            return node
        if not any(symbol.kind in (PARAM, SHARED) for symbol in symbols(node)):
            return num(quantities((node,), ())(np.zeros(0), dataset)[0][0])
        summed = _summed(node.args[0], name)
        if not (given := symbols(summed, kind=CASES)):
            return summed
        group = given[0].name[0]
        summed = substitute(summed, {symbol: column(symbol.name[1]) for symbol in given})
        cases = builder.cases(summed, group, f"'{name}'")
        share = 1 / dataset.weights_of(np.arange(builder.n) if cases is None else cases).sum()
        mean = weighted(Term(share * builder.smooth(summed, group), cases), dataset)
        return builder.defined_by_sum(f"a mean in {name}", mean)

    return rewrite(body, replaced)
