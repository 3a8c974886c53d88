"""A fitted model with a spline added to one relation, so that the fit is a special case of it.

Only those splines are added that the equation's own parameters cannot imitate. Beside a square or
`exp`, the others would leave the larger model all but unidentified.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr, add
from pyomo_sem.algebra.splines import basis
from pyomo_sem.algebra.tape import Array
from pyomo_sem.inference.results import Results
from pyomo_sem.inference.sample import Sample
from pyomo_sem.language.spec import Equation, Group, Spec, param
from pyomo_sem.language.terms import by_parameter, has_intercept

# A curve is new if the equation's parameters leave this share of its variance unexplained.
_LEAST_NEW = 0.02
# Of the largest singular value; a smaller one is rounding.
_RANK = 1e-9


@dataclass(frozen=True, eq=False)
class Departure:
    # Its parameters go on past those of the fit, with values of 0 where the two models agree.
    spec: Spec
    coefficients: tuple[str, ...]
    # What each group's equation has gained, without a constant.
    curves: tuple[Expr, ...]


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """Orthonormal columns that span these, and the weights that make them of these."""
    lengths = np.linalg.norm(columns, axis=0)
    lengths[lengths == 0] = 1.0
    left, sizes, right = np.linalg.svd(columns / lengths, full_matrices=False)
    kept = sizes > _RANK * sizes.max(initial=0.0)
    return left[:, kept], right[kept].T / sizes[kept] / lengths[:, None]


def _new_curves(
    sample: Sample,
    group: int,
    equation: Equation,
    x: Expr,
    knots: tuple[float, ...],
    has_level: bool,
) -> list[Expr]:
    """Each has a mean square of 1 among the group's cases."""
    functions = basis(x, knots)
    # A straight line is tested for its bends, even if its slope is fixed.
    known = [*by_parameter(equation.residual).values(), *[x] * is_affine(equation.right, [x])]
    table = np.array([sample.values(group, e) for e in (equation.residual, *functions, *known)]).T
    table = table[np.isfinite(table).all(axis=1), 1:]
    if len(table) <= len(known):
        return []
    if has_level:
        table -= table.mean(axis=0)
    splines, weights = _orthonormal(table[:, : len(functions)])
    imitated = _orthonormal(table[:, len(functions) :])[0]
    rest = splines - imitated @ (imitated.T @ splines)
    shares, directions = np.linalg.eigh(rest.T @ rest)
    chosen = np.sqrt(len(table)) * weights @ directions[:, shares > _LEAST_NEW]
    return [add(*(w * f for w, f in zip(own, functions, strict=True))) for own in chosen.T.tolist()]


def _needs_intercept(group: Group, equation: Equation) -> bool:
    """A centred outcome of centred predictors has none, but a curve's mean is not 0."""
    centred = (c.stated_mean[0] for c in group.constraints if c.kind in ("center", "mean"))
    return equation.left in centred and not has_intercept(equation)


def departure_from(results: Results, position: int, x: Expr, knots: tuple[float, ...]) -> Departure:
    """Each group gets a curve of its own."""
    spec, groups, curves = results.spec, [], []
    added: dict[str, bool] = {}
    for number, group in enumerate(spec.groups):
        equation, terms = group.equations[position], []
        if _needs_intercept(group, equation):
            added[name := f"{equation.label}~level{group.suffix}"] = False
            equation = replace(equation, right=equation.right + param(name))
        values = pd.concat([results.params, pd.Series(0.0, [*added])])
        larger = replace(spec, parameters=(*spec.parameters, *added))
        sample = Sample(larger, results.dataset, values, results.scores)
        has_level = has_intercept(equation) or bool(group.thresholds_of(equation.left.name))
        for k, curve in enumerate(_new_curves(sample, number, equation, x, knots, has_level), 1):
            added[name := f"{equation.label}~bend {k}{group.suffix}"] = True
            terms.append(param(name) * curve)
        equations = list(group.equations)
        equations[position] = replace(equation, right=add(equation.right, *terms))
        groups.append(replace(group, equations=tuple(equations)))
        curves.append(add(*terms))
    larger = replace(spec, parameters=(*spec.parameters, *added), groups=tuple(groups))
    return Departure(larger, tuple(name for name, bends in added.items() if bends), tuple(curves))
