"""SCIP: a global optimum with a certificate.

SCIP searches a scaled copy of the model and proves a lower bound. Its point is only as exact as
the gap, so IPOPT finishes it; the certificate is then checked against the finished point.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.tee import capture_output
from pyomo.core.expr import PowExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor, identify_variables

from pyomo_sem.algebra.tape import Array
from pyomo_sem.bridge.pyomo_internals import lower_bound
from pyomo_sem.bridge.reader import Reading
from pyomo_sem.errors import SolverError, did_you_mean
from pyomo_sem.numerics.program import Program, State
from pyomo_sem.numerics.scaling import Scaling, find_scaling
from pyomo_sem.solving.adapters.interfaces import call_solver, quoted
from pyomo_sem.solving.adapters.plugin import BuiltInIpopt
from pyomo_sem.solving.base import Adapter, Engine, Lend
from pyomo_sem.solving.lending import LentModel
from pyomo_sem.solving.profiles import Profile, shipped_profiles
from pyomo_sem.solving.scaled import row_factors
from pyomo_sem.solving.solution import SAME_OBJECTIVE, Solution, Stop, crossed_bounds

_DEFAULTS = {"time_limit": 60.0, "limits/gap": 1e-3, "limits/absgap": 1e-6}
_LONGEST_TIME = 1e20  # SCIP's infinity
# SCIP meets constraints to about 1e-6, so an exact point may lie this much above its objective.
_TOLERANCE = 1e-4
_WHOLE_GAP = 0.995  # it rounds to 100%
_STEP = 1e-4  # in scaled units


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """SCIP's own parameters, and our `time_limit` in seconds."""
    import pyscipopt

    probe = pyscipopt.Model()
    known = probe.getParams()
    for name, value in options.items():
        if name == "max_iter":
            raise SolverError(
                "scip has no max_iter, since it searches a tree and does not iterate. "
                "Use time_limit, or limits/nodes."
            )
        if name == "time_limit":
            continue
        if name not in known:
            raise SolverError(
                f"scip has no option '{name}'.{did_you_mean(name, known)} "
                "SCIP's manual lists its parameters."
            )
        # SCIP prints its objections, and raises what each kind of parameter sees fit.
        with capture_output(capture_fd=True), suppress(Exception):
            probe.setParam(name, value)
            continue  # accepted
        raise SolverError(
            f"scip's option {name} cannot be {value!r}. Its default is {known[name]!r}."
        )
    return dict(options)


class _Substitution(ExpressionReplacementVisitor):
    """Also sees to it that SCIP can state each power."""

    def exitNode(self, node: Any, data: Any) -> Any:
        copy = super().exitNode(node, data)
        if not isinstance(node, PowExpression) or not isinstance(copy, PowExpression):
            return copy
        base, exponent = copy.args
        if not pyo.is_potentially_variable(exponent):
            return base ** pyo.value(exponent)
        if not lower_bound(base) > 0:
            raise SolverError(
                f"scip cannot take the power {quoted(node)}: its exponent is unknown, and its "
                "base may be 0 or less. Keep the base above 0 with a bound such as 'X >= 0.001', "
                "or use the default solver, ipopt."
            )
        return copy


class _ScaledCopy(_Substitution):
    """The model in scaled unknowns, with an unknown of its own for each named expression.

    pyscipopt would multiply a squared residual out, and SCIP could not then see that it is never
    negative. Nor does SCIP read the suffix `scaling_factor`.
    """

    def __init__(self, lent: LentModel, state: State, scaling: Scaling) -> None:
        super().__init__(substitute={}, remove_named_expressions=True)
        self.model = model = pyo.ConcreteModel()
        model.unknowns, model.rows = pyo.VarList(), pyo.ConstraintList()
        reading, unit = lent.reading, scaling.flat(lent.reading.guide.n)
        unit[reading.discrete.integers] = 1.0
        self._unknowns = []
        for variable, size in zip(reading.variables, unit.tolist(), strict=True):
            if variable is not None and variable.fixed:
                self.substitute[id(variable)] = variable.value
            elif variable is not None:
                scaled = self._unknown(variable, size)
                scaled.bounds = tuple(None if b is None else b / size for b in variable.bounds)
                scaled.domain = pyo.Integers if variable.is_integer() else pyo.Reals
                self._unknowns.append((variable, scaled, size))
        self._add_sets(reading)
        factors = row_factors(lent.reading.callbacks, state, unit).tolist()
        for row, factor in zip(reading.constraints, factors, strict=True):
            if row is not None:
                lower, upper = (None if b is None else factor * b for b in (row.lb, row.ub))
                self._add_row(lower, factor * self.walk_expression(row.body), upper)
        objective = 0 if reading.objective is None else self.walk_expression(reading.objective.expr)
        model.objective = pyo.Objective(expr=reading.sign * scaling.objective * objective)

    def _add_sets(self, reading: Reading) -> None:
        copies = {id(variable): scaled for variable, scaled, _ in self._unknowns}
        for number, each in enumerate(reading.discrete.sets):
            members = [reading.variables[k] for k in each.members]
            for fixed in (variable for variable in members if variable.fixed):
                # Only whether it is 0 matters.
                copies[id(fixed)] = self.model.unknowns.add()
                copies[id(fixed)].bounds = (float(fixed.value != 0),) * 2
            self.model.add_component(
                f"set{number}",
                pyo.SOSConstraint(rule=_listing([copies[id(v)] for v in members]), sos=each.level),
            )

    def _unknown(self, original: Any, size: float) -> Any:
        scaled = self.model.unknowns.add()
        scaled.set_value((pyo.value(original, exception=False) or 0.0) / size, True)
        self.substitute[id(original)] = size * scaled
        return scaled

    def _add_row(self, lower: float | None, body: Any, upper: float | None) -> None:
        # Constant rows become rows on an unknown that is held at 0.
        if not pyo.is_potentially_variable(body):
            zero = self.model.unknowns.add()
            zero.bounds, body = (0, 0), body + zero
        if lower is not None and lower == upper:
            self.model.rows.add(body == lower)
            return
        if lower is not None:
            self.model.rows.add(body >= lower)
        if upper is not None:
            self.model.rows.add(body <= upper)

    def beforeChild(self, node: Any, child: Any, position: int) -> tuple[bool, Any]:
        is_named = hasattr(child, "is_named_expression_type") and child.is_named_expression_type()
        if is_named and id(child) not in self.substitute:
            inner = _Substitution(substitute=self.substitute)
            body = inner.walk_expression(child.expr)
            size = _gradient_norm(body)
            self._add_row(0, body / size - self._unknown(child, size), 0)
        return super().beforeChild(node, child, position)

    def write_back(self) -> bool:
        """Whether SCIP gave a point."""
        found = [entry for entry in self._unknowns if not entry[1].stale]
        for variable, scaled, size in found:
            variable.set_value(size * scaled.value, skip_validation=True)
        return bool(found)


def _listing(members: list[Any]) -> Callable[[Any], list[Any]]:
    return lambda model: members


def _gradient_norm(expr: Any) -> float:
    """The length of the gradient, or 1 where there is none. Pyomo cannot differentiate tanh."""
    unknowns, partials = list(identify_variables(expr)), []
    try:
        here = expr() if unknowns else 0.0
        for unknown in unknowns:
            value = unknown.value
            unknown.set_value(value + _STEP, skip_validation=True)
            try:
                partials.append((expr() - here) / _STEP)
            finally:
                unknown.set_value(value, skip_validation=True)
    except (ArithmeticError, ValueError):
        return 1.0
    return float(np.linalg.norm(partials)) or 1.0


@dataclass(frozen=True, eq=False)
class _GlobalSearch:
    stop: Stop
    message: str
    x: Array | None
    objective: float
    bound: float
    unit: float  # of the objective


class Scip(Adapter):
    takes_integers = True

    def check_options(self) -> None:
        checked_options(self.profile.options)

    def engine(self, program: Program | None, lend: Lend) -> Engine:
        return _ScipEngine(self.profile, self.solver, lend().to_other_solver(self.profile.name))


class _ScipEngine:
    def __init__(self, profile: Profile, solver: Any, lent: LentModel) -> None:
        self._name, self._solver, self._lent = profile.name, solver, lent
        config = solver.config
        own = {"time_limit": config.time_limit, "limits/gap": config.rel_gap}
        own |= {"limits/absgap": config.abs_gap, **config.solver_options.value()}
        given = {name: value for name, value in own.items() if value is not None}
        self._options = _DEFAULTS | given | checked_options(profile.options)
        self._options["time_limit"] = min(self._options["time_limit"], _LONGEST_TIME)
        self._finish = BuiltInIpopt(shipped_profiles()["ipopt"]).engine(None, lambda: lent)
        self._searches: dict[bytes, _GlobalSearch] = {}

    def __call__(self, state: State, warm: bool) -> Solution:
        if (state.lower == state.upper).all():
            return self._finish(state, warm)
        search = self._search(state, find_scaling(self._lent.reading.guide, state))
        if search.x is None:
            stop = Stop.FAILED if search.stop.converged else search.stop
            return Solution(state.x, stop, message=search.message or "SCIP found no point")
        if not search.stop.converged:
            return Solution(search.x, search.stop, message=_verdict(search, search.objective))
        chosen = self._lent.reading.discrete.held(state.at(search.x))
        best = self._finish(chosen.clipped(chosen.x), True)
        # Among equal optima, such as mirror images, the start chooses.
        near = self._finish(chosen.at(state.x), warm)
        value, near_value = (self._value(state.at(found.x)) for found in (best, near))
        as_good = near_value <= value + SAME_OBJECTIVE * abs(value)
        if near.stop.converged and (as_good or not best.stop.converged):
            best, value = near, near_value
        message = _verdict(search, value) if best.stop.converged else "in finishing SCIP's point"
        return replace(best, iterations=None, history=(), message=message)

    def _value(self, state: State) -> float:
        return self._lent.reading.callbacks.objective(state.x, state.settings)

    def _search(self, state: State, scaling: Scaling) -> _GlobalSearch:
        """Always of the whole problem, with its kinks exact and no case held to one side."""
        lent, own = self._lent, self._lent.reading.state
        settings = state.settings.copy()
        settings[list(lent.relaxations)] = 0.0
        # What the caller holds at a value stays there.
        held = state.lower == state.upper
        held[lent.kink_parts] = False
        lower, upper = (np.where(held, state.lower, bound) for bound in (own.lower, own.upper))
        key = np.concatenate([settings, lower, upper]).tobytes()
        if crossed := crossed_bounds(own):
            return _GlobalSearch(crossed.stop, crossed.message, None, 0, 0, 1)
        if key not in self._searches:
            whole = replace(own, lower=lower, upper=upper, settings=settings).clipped(state.x)
            with lent.holding(whole):
                copy = _ScaledCopy(lent, whole, scaling)
                answer = call_solver(self._name, self._solver, copy.model, self._options)
                x = whole.clipped(lent.point()).x if copy.write_back() else None
            self._searches[key] = _GlobalSearch(
                answer.stop,
                answer.message,
                x,
                np.inf if x is None else self._value(whole.at(x)),
                -np.inf if answer.bound is None else answer.bound / scaling.objective,
                1 / scaling.objective,
            )
        return self._searches[key]


def _verdict(search: _GlobalSearch, objective: float) -> str:
    """The gap is how far below this objective the global optimum may lie, as a share of it."""
    size = max(abs(objective), search.unit)
    gap = max(objective - search.bound, 0.0) / size
    if gap >= _WHOLE_GAP:
        return "not certified as global, gap 100%; tight bounds on all unknowns narrow it"
    text = f"{100 * gap:.2g}%"
    if search.stop.converged and objective <= search.objective + _TOLERANCE * size:
        return f"certified global, gap {text}"
    return f"not certified as global, gap {text}"
