"""Start values for the parameters, by fitting each equation to the start scores.

Those that enter linearly come from a regression; the others are searched over values that the
data suggest, such as quantiles for a breakpoint and reciprocal sds for a rate.
"""

from functools import lru_cache

import numpy as np

from pyomo_sem.algebra.derivatives import derivative, is_affine
from pyomo_sem.algebra.expr import Expr, nodes, symbols
from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.estimators.starts.scores import SAMPLE
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import DATA, LOCAL, SHARED, Point, State, symbols_of

_PLAIN_VALUES = (1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 0.1, -0.1, 0.0)
_MULTIPLES = np.outer([1, -1], [0.25, 0.5, 1, 2, 4]).ravel()
_QUANTILES = np.linspace(0.05, 0.95, 19)


@lru_cache(maxsize=4096)
def _split(expr: Expr, parameters: tuple[Expr, ...]) -> tuple[dict[Expr, Expr], list[Expr]]:
    """A largest set of parameters that enter linearly, with their slopes, and the others."""
    linear: list[Expr] = []
    for parameter in parameters:
        if is_affine(expr, [*linear, parameter]):
            linear.append(parameter)
    return {p: derivative(expr, p) for p in linear}, [p for p in parameters if p not in linear]


@lru_cache(maxsize=4096)
def _neighbours(expr: Expr, parameter: Expr) -> list[Expr]:
    """The nearest expressions that vary by case and are combined with `parameter`."""
    for node in nodes(expr):
        inside = symbols(node)
        if parameter in inside and (varying := [s for s in inside if s.kind in (LOCAL, DATA)]):
            whole = [a for a in node.args if a.args and not symbols_of(a, SHARED) and a.op != "neg"]
            return (whole + varying)[:3]
    return []


class ParameterFinder:
    def __init__(
        self, formulation: Formulation, state: State, rng: np.random.Generator | None
    ) -> None:
        self._formulation, self._rng = formulation, rng
        self._point = Point(formulation.program, state)
        self._lower, self._upper = (
            formulation.program.split(b)[1] for b in (state.lower, state.upper)
        )

    def fill(self, given: Mask) -> Mask:
        """Writes the parameters that are not `given` into the state; returns those now known."""
        known = given.copy()
        program = self._formulation.program
        residuals = self._formulation.residuals
        simplest_first = sorted(
            residuals, key=lambda r: (r.latent_count, len(symbols_of(r.exact, SHARED)))
        )
        equations = [(residual.exact, residual.cases) for residual in simplest_first]
        equations += [
            (
                self._formulation.unfolded(stated.body[0].expr) - stated.constraint.lower,
                stated.body[0].cases,
            )
            for stated in self._formulation.stated
            if stated.form in ("case row", "square")
            and stated.constraint.lower == stated.constraint.upper
        ]
        for expr, covered in equations:
            parameters = (p for p in symbols_of(expr, SHARED) if p.name < len(known))
            if open_ := tuple(p for p in parameters if not known[p.name]):
                cases = program.numbers(covered)
                self._fit(expr, open_, cases[:: max(len(cases) // SAMPLE, 1)])
                known[[p.name for p in open_]] = True
        return known

    def _set(self, parameter: Expr, value: float) -> None:
        position = parameter.name
        self._point.shared[position] = min(max(value, self._lower[position]), self._upper[position])

    def _regress(self, expr: Expr, linear: dict[Expr, Expr], cases: Indices) -> float:
        """Sets the linear parameters, and returns the sum of squares."""
        self._point.shared[[p.name for p in linear]] = 0.0
        table = np.empty((1 + len(linear), len(cases)))
        for row, values in zip(
            table, self._point.evaluate([expr, *linear.values()], cases), strict=True
        ):
            row[:] = values
        products = table @ table.T
        if not np.isfinite(products).all():
            return np.inf
        lengths = np.sqrt(products.diagonal()[1:])
        lengths[lengths == 0] = 1.0
        normal = products[1:, 1:] / np.outer(lengths, lengths) + 1e-14 * np.eye(len(linear))
        try:
            solution = np.linalg.solve(normal, -products[0, 1:] / lengths) / lengths
        except np.linalg.LinAlgError:
            solution = np.linalg.lstsq(normal, -products[0, 1:] / lengths)[0] / lengths
        for parameter, value in zip(linear, solution, strict=True):
            self._set(parameter, value)
        errors = table[0] + self._point.shared[[p.name for p in linear]] @ table[1:]
        return float(errors @ errors)

    def _candidates(self, expr: Expr, parameter: Expr, cases: Indices) -> Array:
        candidates = [np.array(_PLAIN_VALUES)]
        for values in self._point.evaluate(_neighbours(expr, parameter), cases):
            if (sd := np.std(values)) > 0:
                quantiles, size = np.quantile(values, _QUANTILES), np.sqrt(np.mean(values**2))
                candidates += [quantiles, -quantiles[::2], _MULTIPLES / sd, _MULTIPLES * sd]
                candidates.append(_MULTIPLES / size)
        return np.concatenate(candidates)

    def _fit(self, expr: Expr, parameters: tuple[Expr, ...], cases: Indices) -> None:
        linear, nonlinear = _split(expr, parameters)
        for parameter in nonlinear:
            self._set(parameter, 1.0)
        for _ in range(min(len(nonlinear), 3)):
            for parameter in nonlinear:
                candidates = [self._point.shared[parameter.name]]
                candidates += list(self._candidates(expr, parameter, cases))
                sums = []
                for candidate in candidates:
                    self._set(parameter, candidate)
                    sums.append(self._regress(expr, linear, cases))
                # The first of those that tie, so that a parameter without effect stays at 1.
                best = int(np.argmax(np.array(sums) <= min(sums) * (1 + 1e-9)))
                if self._rng is not None:
                    better_half = np.argsort(sums)[: max(np.isfinite(sums).sum() // 2, 1)]
                    best = int(self._rng.choice(better_half))
                self._set(parameter, candidates[best])
        self._regress(expr, linear, cases)
