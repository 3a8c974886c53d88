"""The ConcreteModel of a formulation: made with its patterns unexpanded, expanded on demand."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_sem.bridge.patterns import Expansion, Patterns
from pyomo_sem.bridge.pyomo_internals import as_numeric, write_values
from pyomo_sem.bridge.reader import Reading, read_model
from pyomo_sem.bridge.writer import Writer
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import SETTING, State, Term
from pyomo_sem.numerics.scaling import find_scaling
from pyomo_sem.solving.scaled import row_factors


def _finite(bound: Any) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _relation(lower: Any, body: Any, upper: Any) -> tuple[Any, ...]:
    # An expression of data alone would reach Pyomo as a bare number.
    body = as_numeric(body)
    return (body, float(lower)) if lower == upper else (_finite(lower), body, _finite(upper))


class Concrete:
    def __init__(self, formulation: Formulation, state: State) -> None:
        self._formulation = formulation
        self.model = model = pyo.ConcreteModel("pyomo-sem")
        with PauseGC():
            model.cases = pyo.RangeSet(0, formulation.program.n - 1)
            model.latents = pyo.Set(initialize=formulation.spec.latents)
            model.equations = pyo.Set(initialize=[r.name for r in formulation.residuals])
            variables = self._local_variables() + self._shared_variables()
            settings = self._settings()
            self.patterns = model.patterns = Patterns(formulation.program, variables, settings)
            for position in np.flatnonzero(np.isfinite(state.lower) | np.isfinite(state.upper)):
                bounds = _finite(state.lower[position]), _finite(state.upper[position])
                variables[position].bounds = bounds
            self.write(state)

    def _local_variables(self) -> list[Any]:
        model, program = self.model, self._formulation.program
        model.Z = pyo.Var(model.cases, model.latents)
        components = [(model.Z, len(model.latents))]
        if auxiliary := program.local_names[len(model.latents) :]:
            model.case_aux = pyo.Var(model.cases, auxiliary)
            components.append((model.case_aux, len(auxiliary)))
        variables = []
        for component, slots in components:
            case_by_case = list(component.values())
            for slot in range(slots):
                variables += case_by_case[slot::slots]
        return variables

    def _shared_variables(self) -> list[Any]:
        model, formulation = self.model, self._formulation
        names = formulation.program.shared_names
        model.p = pyo.Var(formulation.spec.parameters)
        variables = dict(enumerate(model.p.values()))
        if formulation.proportionality is not None:
            model.w, model.K = pyo.Var(model.equations), pyo.Var()
            variables.update({r.weight.name: model.w[r.name] for r in formulation.residuals})
            variables[formulation.proportionality.name] = model.K
        if auxiliary := [k for k in range(len(names)) if k not in variables]:
            model.aux = pyo.Var([names[k] for k in auxiliary])
            variables.update(zip(auxiliary, model.aux.values(), strict=True))
        return [variables[k] for k in range(len(names))]

    def _settings(self) -> list[Any]:
        model, formulation = self.model, self._formulation
        settings = []
        if formulation.residuals[0].weight.kind == SETTING:
            model.w = pyo.Param(model.equations, initialize=1.0, mutable=True, within=pyo.Reals)
            settings += model.w.values()
        if formulation.kinks:
            kinks = range(len(formulation.kinks))
            model.relaxation = pyo.Param(kinks, initialize=0.0, mutable=True, within=pyo.Reals)
            settings += model.relaxation.values()
        if formulation.strength is not None:
            model.strength = pyo.Param(initialize=1.0, mutable=True, within=pyo.Reals)
            settings.append(model.strength)
        if formulation.excesses:
            model.threshold = pyo.Param(
                model.equations, initialize=1.0, mutable=True, within=pyo.PositiveReals
            )
            settings += model.threshold.values()
        return settings

    @property
    def is_expanded(self) -> bool:
        return self.patterns.expansion is not None

    def read(self) -> Reading:
        with PauseGC():
            return read_model(self.model, self.patterns)

    def write(self, state: State, variables: Sequence[Any] | None = None) -> None:
        """Values and settings, not bounds. `variables` are a reading's, if `state` is longer."""
        write_values(variables or self.patterns.variables, state.x)
        for parameter, value in zip(self.patterns.settings, state.settings.tolist(), strict=True):
            parameter.value = value

    def expand(self, state: State) -> None:
        """Replaces the patterns by `eps`, `objective`, `constraints` and `case_constraints`."""
        if self.is_expanded:
            return
        model, program = self.model, self._formulation.program
        model.del_component(self.patterns)
        with PauseGC():
            named: list[Any] = []
            if program.is_deviance:
                model.common = pyo.Expression(pyo.NonNegativeIntegers)

            def share(expr: Any) -> Any:
                named.append(model.common.add(len(named), expr))
                return named[-1]

            writer = Writer(self.patterns, state, share if program.is_deviance else None)
            self._write_residuals(writer)
            model.objective = pyo.Objective(expr=writer.total(program.objective))
            model.constraints = pyo.Constraint([row.name for row in program.rows])
            for row in program.rows:
                body = writer.total(row.terms)
                model.constraints[row.name] = _relation(row.lower, body, row.upper)
            families = self._write_case_rows(writer)
            if derived := self._formulation.derived:
                written = {name: writer.total([Term(e, once=True)]) for name, e in derived.items()}
                model.derived = pyo.Expression(list(written), initialize=written)
            self.patterns.expansion = Expansion(
                (model.objective, model.objective.expr),
                [(constraint, constraint.expr) for constraint in model.constraints.values()],
                [[(constraint, constraint.expr) for constraint in family] for family in families],
                [(each, each.expr) for each in (*model.eps.values(), *named)],
                {id(error): case for (case, _), error in model.eps.items()},
            )

    def _write_residuals(self, writer: Writer) -> None:
        """`eps[i, label]` exists where case i has the values that the equation needs."""
        model, program = self.model, self._formulation.program
        residuals = self._formulation.residuals
        cases = [program.numbers(residual.cases).tolist() for residual in residuals]
        written: dict[tuple[int, str], Any] = {}
        for residual, own in zip(residuals, cases, strict=True):
            exprs = writer.by_case(residual.smooth, residual.cases)
            written |= {(case, residual.label): expr for case, expr in zip(own, exprs, strict=True)}
        model.eps = pyo.Expression(list(written), initialize=written)
        for residual, own in zip(residuals, cases, strict=True):
            writer.name(residual.smooth, {case: model.eps[case, residual.label] for case in own})

    def _write_case_rows(self, writer: Writer) -> list[list[Any]]:
        model, program = self.model, self._formulation.program
        if program.case_rows:
            names = [row.name for row in program.case_rows]
            model.case_constraints = pyo.Constraint(model.cases, names)
        families = []
        for row in program.case_rows:
            cases = program.numbers(row.cases).tolist()
            for case, body in zip(cases, writer.by_case(row.expr, row.cases), strict=True):
                model.case_constraints[case, row.name] = _relation(row.lower, body, row.upper)
            families.append([model.case_constraints[case, row.name] for case in cases])
        return families

    def write_scaling(self, reading: Reading, state: State) -> None:
        """As Pyomo's suffix `scaling_factor`, for those who solve the model themselves."""
        if self.model.component("scaling_factor") is None:
            self.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        scaling = find_scaling(reading.guide, state)
        unit = scaling.flat(reading.guide.n)
        rows = row_factors(reading.callbacks, state, unit)
        unit[reading.discrete.integers] = 1.0  # scaled, they would be whole at other values
        components = [reading.objective, *reading.variables, *reading.constraints]
        factors = [scaling.objective, *(1 / unit).tolist(), *rows.tolist()]
        # The NL writer warns of a factor for what it does not write.
        written = [True, *(reading.state.lower < reading.state.upper), *[True] * len(rows)]
        self.model.scaling_factor.clear_all_values()
        self.model.scaling_factor.update_values(
            (component, factor)
            for component, factor, is_written in zip(components, factors, written, strict=True)
            if component is not None and is_written
        )

    def added_variables(self, reading: Reading) -> tuple[list[tuple[int, Any]], bool]:
        """Those for all cases, with their places; and whether there are others, for single cases.

        A variable is taken to be for single cases if it has entries for most of them.
        """
        first, most = len(self.patterns.variables), max(self._formulation.program.n / 2, 1)
        added = [(k, v) for k, v in enumerate(reading.variables[first:], first) if v is not None]
        for_all = [(k, v) for k, v in added if len(v.parent_component()) <= most]
        return sorted(for_all, key=lambda pair: pair[1].name), len(for_all) < len(added)

    def edited_residuals(self) -> list[Any]:
        named = self.patterns.expansion.named if self.patterns.expansion else []
        return [residual for residual, expr in named if residual.expr is not expr]
