"""Start values for the parameters, by fitting the equations to the start scores.

An equation that is linear in its parameters is a regression; any other gets a global search. Then
the parameters that constraints tie together are fitted again, within those constraints.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr, add
from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.estimators.starts.feasibility import FeasibleSet, Restriction
from pyomo_sem.estimators.starts.global_search import GlobalSearch, Ranked
from pyomo_sem.estimators.starts.scores import SAMPLE
from pyomo_sem.estimators.starts.separable import linear_among, solve_each
from pyomo_sem.estimators.starts.stacking import Equation, distance_from, score_sd
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.formulation.lowering import in_program_symbols
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.spec import PARAM
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.program import SHARED, Point, State, local, shared, symbols_of


def case_equalities(formulation: Formulation) -> list[Equation]:
    return [
        (formulation.unfolded(s.body[0].expr) - s.constraint.lower, s.body[0].cases)
        for s in formulation.stated
        if s.form in ("case row", "square") and s.constraint.lower == s.constraint.upper
    ]


def _equations(formulation: Formulation) -> list[Equation]:
    """The simplest first, and then the equalities that hold for each case."""
    simplest_first = sorted(
        formulation.residuals, key=lambda r: (r.latent_count, len(symbols_of(r.exact, SHARED)))
    )
    distances = [(distance_from(body), cases) for body, cases in case_equalities(formulation)]
    return [(residual.exact, residual.cases) for residual in simplest_first] + distances


def is_nonlinear_in_parameters(formulation: Formulation) -> bool:
    """Whether the parameters can have several optima, even with the scores known."""
    exprs = [(expr, SHARED) for expr, _ in _equations(formulation)]
    exprs += [(constraint.body, PARAM) for constraint in formulation.spec.constraints]
    return not all(is_affine(expr, symbols_of(expr, kind)) for expr, kind in exprs)


class ParameterFinder:
    """With `rng` it draws one of many plausible starts, and otherwise looks for the best."""

    def __init__(
        self, formulation: Formulation, state: State, rng: np.random.Generator | None = None
    ) -> None:
        program = formulation.program
        self._spec, self._rng, self._equations = formulation.spec, rng, _equations(formulation)
        scores = program.split(state.x)[0][: len(self._spec.latents) * bool(formulation.stated)]
        sds: dict[Hashable, Array] = {
            score_sd(local(slot)).name: np.broadcast_to(row[:SAMPLE].std() or 1.0, program.n)
            for slot, row in enumerate(scores)
        }
        self._point = Point(program, state, more_data=sds)
        self._lower, self._upper = (program.split(b)[1] for b in (state.lower, state.upper))
        # For each search, the places of its parameters and its good optima.
        self._searches: list[tuple[list[int], Ranked]] = []

    def fill(self, given: Mask) -> Mask:
        """Writes the parameters that are not `given` into the state; returns those now known."""
        known = given.copy()
        for expr, cases in self._equations:
            if not (unknowns := _open_in(expr, known)):
                continue
            if len(linear_among((expr,), unknowns)) == len(unknowns):
                numbers = self._point.program.numbers(cases)
                self._regress(expr, unknowns, numbers[:: max(len(numbers) // SAMPLE, 1)])
            else:
                # Such as the other waves of a growth curve, which tell a rate together.
                alike = [e for e in self._equations if _is_alike(e[0], expr, known)]
                unknowns = _open_in(add(*(expr for expr, _ in alike)), known)
                self._search(alike, unknowns)
            known[[p.name for p in unknowns]] = True
        for restrictions in self._tied(given, known):
            self._constrain(restrictions, given)
        return known

    def alternatives(self) -> Iterator[tuple[float, Array]]:
        """After `fill`: other values of the shared unknowns, each with how much worse it looks."""
        for places, (points, gaps) in self._searches:
            for point, gap in zip(points[1:], gaps[1:].tolist(), strict=True):
                values = self._point.shared.copy()
                values[places] = point
                yield gap, values

    def _regress(self, expr: Expr, unknowns: tuple[Expr, ...], cases: Indices) -> None:
        places, partials = [p.name for p in unknowns], first_derivatives(expr, unknowns)
        self._point.shared[places] = 0.0
        places = [p.name for p in partials]
        table = np.empty((1 + len(partials), len(cases)))
        for k, values in enumerate(self._point.evaluate([expr, *partials.values()], cases)):
            table[k] = values
        products = table @ table.T
        if not np.isfinite(products).all():
            return
        lengths = np.sqrt(products.diagonal()[1:])
        lengths[lengths == 0] = 1.0
        normal = products[1:, 1:] / np.outer(lengths, lengths) + 1e-14 * np.eye(len(places))
        solution = solve_each(normal[None], -products[:1, 1:] / lengths)[0] / lengths
        self._point.shared[places] = np.clip(solution, self._lower[places], self._upper[places])

    def _search(self, equations: Sequence[Equation], unknowns: tuple[Expr, ...]) -> None:
        places = [p.name for p in unknowns]
        search = GlobalSearch(
            self._point, equations, unknowns, (self._lower[places], self._upper[places])
        )
        if self._rng is not None:
            self._point.shared[places] = search.at_random(self._rng)
        else:
            self._keep(places, search.unconstrained())

    def _keep(self, places: list[int], found: Ranked) -> None:
        self._point.shared[places] = found.points[0]
        self._searches = [search for search in self._searches if not {*search[0]} <= {*places}]
        self._searches.append((places, found))

    def _tied(self, given: Mask, known: Mask) -> Iterator[list[Restriction]]:
        """The hard constraints on the equations' parameters, in sets that share an equation."""
        spec, left = self._spec, []
        for constraint in (c for c in spec.constraints if c.penalty is None):
            body = in_program_symbols(constraint.body, spec.latents, spec.parameters)
            if all(known[p.name] for p in symbols_of(body, SHARED)) and _open_in(body, given):
                left.append((body, constraint.lower, constraint.upper))
        if not left:
            return
        exprs = [body for body, _, _ in left] + [expr for expr, _ in self._equations]
        constrained = {p for body, *_ in left for p in _open_in(body, given)}
        edges = [(expr, p) for expr in exprs for p in symbols_of(expr, SHARED) if p in constrained]
        edges += [edge[::-1] for edge in edges]
        while left:
            linked = reach([left[0][0]], edges)
            yield [restriction for restriction in left if restriction[0] in linked]
            left = [restriction for restriction in left if restriction[0] not in linked]

    def _constrain(self, restrictions: list[Restriction], given: Mask) -> None:
        if all(body.op == "sym" for body, *_ in restrictions):
            return  # bounds, which already hold
        held = _open_in(add(*(body for body, *_ in restrictions)), given)
        equations = [e for e in self._equations if not {*held}.isdisjoint(symbols_of(e[0], SHARED))]
        unknowns = _open_in(add(*(expr for expr, _ in equations)), given)
        places, values = [p.name for p in unknowns], self._point.shared
        bounds = self._lower[places], self._upper[places]
        constants = {shared(k): value for k, value in enumerate(values)}
        feasible = FeasibleSet(restrictions, unknowns, constants, bounds)
        points = np.array([values, *(other for _, other in self.alternatives())])[:, places]
        if feasible.is_convex and not feasible.excess(feasible.linearised(points)[0]).any():
            return
        search = GlobalSearch(self._point, equations, unknowns, bounds)
        if self._rng is not None:
            values[places] = search.nearest_feasible(points, held, feasible)
        elif found := search.constrained(points, held, feasible):
            self._keep(places, found)


def _open_in(expr: Expr, known: Mask) -> tuple[Expr, ...]:
    return tuple(p for p in symbols_of(expr, SHARED) if p.name < len(known) and not known[p.name])


def _nonlinear_in(expr: Expr, known: Mask) -> set[Expr]:
    unknowns = _open_in(expr, known)
    return {*unknowns} - {*linear_among((expr,), unknowns)}


def _is_alike(expr: Expr, first: Expr, known: Mask) -> bool:
    """Whether it bears on the parameters that `first` needs a search for, and brings no others."""
    searched = _nonlinear_in(first, known)
    return not searched.isdisjoint(_open_in(expr, known)) and _nonlinear_in(expr, known) <= searched
