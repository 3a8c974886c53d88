"""Draws samples from a design."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.functions import with_statistics
from pyomo_sem.algebra.tape import evaluate
from pyomo_sem.arguments import check_count, explaining_keywords
from pyomo_sem.errors import ModelError
from pyomo_sem.language.spec import column, error, latent, param
from pyomo_sem.simulation.design import NO_KEYWORDS, DesignLike, find_design
from pyomo_sem.simulation.levels import draw_dummies, with_levels
from pyomo_sem.simulation.population import Population

Values = dict[Expr, Any]


def draw_values(population: Population, n: int, seed: int, sample: int) -> Values:
    """Of every parameter, latent, column and error."""
    rng = np.random.default_rng([seed, n, sample])
    try:
        normals = population.mixing @ rng.standard_normal((len(population.shapes), n))
    except (MemoryError, ValueError):
        raise ModelError(f"{n} cases do not fit into memory. Draw fewer.") from None
    values: Values = {param(name): value for name, value in population.params.items()}
    for (variable, shape), normal in zip(population.shapes.items(), normals, strict=True):
        values[variable] = shape.values(normal)
    values |= draw_dummies(population.shares, n, rng)
    for equation in population.equations:
        right, own = evaluate(equation.right, values), values[error(equation.label)]
        response = population.responses.get(equation.label)
        values[equation.left] = right + own if response is None else response.drawn(right, own, rng)
        if count := np.count_nonzero(~np.isfinite(right + values[equation.left])):
            raise ModelError(
                f"The equation '{equation.label}' gives no finite number for {count} of {n} cases. "
                "Keep the arguments of log, sqrt, exp and powers in range, with another mean or "
                "with bounds in the design."
            )
    return values


def evaluate_on(expr: Expr, values: Values) -> Any:
    """As `evaluate`, with `mean`, `var` and `cov` taken over the drawn cases."""
    return evaluate(with_statistics(expr, partial(evaluate, values=values)), values)


def _check_case_constraints(population: Population, values: Values, n: int) -> None:
    for constraint in population.spec.groups[0].constraints:
        if constraint.per_case and constraint.penalty is None:
            kept = constraint.holds(evaluate_on(constraint.body, values))
            if count := np.count_nonzero(~kept):
                raise ModelError(
                    f"{count} of {n} drawn cases break the model's constraint '{constraint.name}'. "
                    "Give the exogenous variables bounds in the design, or draw from a model "
                    "without it."
                )


def draw(population: Population, n: int, seed: int, sample: int, scores: bool) -> pd.DataFrame:
    values, spec = draw_values(population, n, seed, sample), population.spec
    _check_case_constraints(population, values, n)
    variables = [*map(column, spec.columns), *map(latent, spec.latents if scores else ())]
    frame = pd.DataFrame({variable.name: values[variable] for variable in variables})
    return with_levels(frame, population.shares)


@explaining_keywords(NO_KEYWORDS)
def simulate(
    design: DesignLike,
    n: int | None = None,
    *,
    seed: int | None = None,
    sample: int = 0,
    scores: bool = False,
) -> pd.DataFrame:
    """Draw one sample from a model with known true values.

    Parameters
    ----------
    design : Design, path or str
        A `Design`, a design file, or the name of a shipped example.
    n : int, optional
        The number of cases. By default the design's.
    seed : int, optional
        By default the design's. The same `n`, `seed` and `sample` give the same data.
    sample : int, default 0
        Which sample of a `study` with this seed to draw, for instance one whose fit failed.
    scores : bool, default False
        Add the true latent scores as further columns.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> list(sem.simulate("regression", 100, scores=True))
    ['x1', 'x2', 'y1', 'y2', 'X']
    """
    found = find_design(design)
    n, seed = found.n if n is None else n, found.seed if seed is None else seed
    check_count("n", n)
    check_count("seed", seed, least=0)
    check_count("sample", sample, least=0)
    return draw(found.population, n, seed, sample, scores)
