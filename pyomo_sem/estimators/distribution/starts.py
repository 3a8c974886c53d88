"""Start values: coefficients and scores from least squares, and variances to go with them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, apply, names, rewrite, symbols
from pyomo_sem.algebra.functions import FUNCTIONS, call
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import SemError
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.cls.problem import LeastSquares
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.estimators.distribution.working_values import WorkingValues, working_name
from pyomo_sem.estimators.multistart import Alternatives
from pyomo_sem.estimators.starts.automatic import (
    Starts,
    automatic_start,
    equation_parameters,
    given_start,
    scattered_start,
    vanishing_factors,
)
from pyomo_sem.estimators.starts.mirrors import mirrored_start, reversed_slots, together_then_singly
from pyomo_sem.formulation.formulate import formulate
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.inference.sample import Sample
from pyomo_sem.language.spec import ERROR, LATENT, PARAM, Constraint, Group, Spec
from pyomo_sem.language.splines import has_latent_spline
from pyomo_sem.numerics.program import State
from pyomo_sem.options import Options
from pyomo_sem.solving.registry import fastest_profile

# A start needs no more than this of least squares.
_ROUGHLY = {"tol": 1e-4, "max_iter": 60}
# No normal latent has a score this many times as far out as nine in ten of the others.
_RUN_OFF = 10
# A share of its start value. A variance of exactly 0 could leave no likelihood.
_NEARLY_ZERO = 1e-3
_USUAL_DISPERSION = 0.3


@dataclass(frozen=True, eq=False)
class StartValues:
    """Of the free parameters, and of the scores by latent and case."""

    x: Array
    scores: Array
    # For a variance, the size that the residuals or the scores suggest; else NaN.
    variances: Array
    # Whether the variances already suit the other values, and need no rescaling.
    is_balanced: bool = False


def _marker(system: System, position: int) -> int | None:
    """The variable that has a fixed loading on the one at `position`."""
    cells = system.beta.items()
    return next((j for (j, k), slope in cells if k == position and slope.op == "num"), None)


def _for_least_squares(spec: Spec, statement: Statement) -> Spec:
    """Without `~~` and the constraints on errors, but with what sets a latent's scale or sign."""

    def reduced(group: Group, system: System) -> Group:
        kept = [
            c
            for c in group.constraints
            if c.kind != "uncorrelated" and all(s.kind in (LATENT, PARAM) for s in symbols(c.body))
        ]
        for j, variable in enumerate(system.variables[: len(spec.latents)]):
            variance = system.psi.get((j, j))
            if variance is not None and variance.value > 0 and _marker(system, j) is None:
                body, value = apply("var", variable), variance.value
                kept.append(Constraint(f"scale {j}{group.suffix}", body, value, value))
        for stated in group.covariances:
            pair, value = (stated.left, stated.right), stated.value.value
            if value and pair[0] is not pair[1] and pair[0].kind == pair[1].kind == LATENT:
                kept.append(Constraint(stated.name, apply("cov", *pair), value, value))
        return replace(group, constraints=tuple(kept), covariances=())

    groups = tuple(map(reduced, spec.groups, statement.systems))
    roots = [e.residual for g in groups for e in g.equations]
    used = set(names(*roots, *(c.body for g in groups for c in g.constraints), kind=PARAM))
    return replace(
        spec,
        parameters=tuple(name for name in spec.parameters if name in used),
        groups=groups,
        constraints=tuple(c for c in spec.constraints if used >= {*names(c.body, kind=PARAM)}),
        derived={},
        equal_residuals=False,
        penalties=(),
    )


def _rounded(spec: Spec, sample: Sample) -> Spec:
    """With each kink rounded off, which makes least squares ten times as quick."""

    def rounded(group: int, node: Expr) -> Expr:
        if node.op == "pos":
            inside = node.args[0]
            width = 0.1 * sample.spread(group, inside)
            return (inside + call("sqrt", inside**2 + width**2)) / 2 if width > 0 else node
        as_pos = FUNCTIONS[node.op].as_pos if node.op in FUNCTIONS else None
        return node if as_pos is None else rewrite(as_pos(*node.args), partial(rounded, group))

    groups = (
        replace(
            group,
            equations=tuple(
                replace(e, right=rewrite(e.right, partial(rounded, k))) for e in group.equations
            ),
        )
        for k, group in enumerate(spec.groups)
    )
    return replace(spec, groups=tuple(groups))


def _variance(values: Array) -> float:
    values = values[np.isfinite(values)]
    return float(values.var()) if len(values) > 1 and values.var() > 0 else 1.0


def _group_moments(system: System, sample: Sample, group: int) -> Iterator[tuple[Expr, float]]:
    """Values for the entries of the disturbances' covariance matrix and the exogenous means."""
    variables = np.array([sample.values(group, variable) for variable in system.variables])
    totals = np.array([_variance(row) for row in variables])
    is_error = np.array([disturbance.kind == ERROR for disturbance in system.disturbances])
    disturbances = np.ma.masked_invalid(
        [sample.values(group, disturbance) for disturbance in system.disturbances]
    )
    shares = (disturbances**2).mean(axis=1).filled(0.0) / totals
    # Scores absorb part of the errors, and nearly all of some: those get the others' size.
    typical = np.median(shares[is_error])
    shares = np.clip(1.5 * shares, 0.3 * (typical if typical > 1e-12 else 1.0), 1.5)
    variances = np.where(is_error, shares, 1.0) * totals
    means = disturbances.mean(axis=1).filled(0.0)
    centred = (disturbances - means[:, None]).filled(0.0) * ~is_error[:, None]
    covariances = 0.9 * centred @ centred.T / centred.shape[1]
    for (j, k), entry in system.psi.items():
        yield entry, variances[j] if j == k else covariances[j, k]
    for (j, k), entry in system.gamma.items():
        if k == 0 and not is_error[j]:
            yield entry, means[j]
    for family, _, inputs in system.responses:
        if not family.has_error:
            yield inputs[0], _USUAL_DISPERSION


def completed(working: WorkingValues, known: Mapping[str, float], scores: Array) -> StartValues:
    """Adds to the `known` parameters those that the scores and their residuals suggest."""
    statement, spec = working.statement, working.statement.spec
    values = {name: known.get(name, spec.starts.get(name, 0.1)) for name in spec.parameters}
    values |= working.thresholds(values, {*known, *spec.starts})
    by_case = pd.DataFrame(scores.T, None, spec.latents)
    sample = Sample(spec, working.dataset, pd.Series(values), by_case, working.underlying(values))
    found: dict[str, list[float]] = {}
    for group, system in enumerate(statement.systems):
        for entry, value in _group_moments(system, sample, group):
            if entry.kind == PARAM:
                found.setdefault(entry.name, []).append(value)
    suggested = {name: sum(each) / len(each) for name, each in found.items()}
    values |= {n: v for n, v in suggested.items() if n not in known and n not in spec.starts}
    variances = statement.variances
    return StartValues(
        np.array([values[name] for name in statement.free], dtype=float),
        scores,
        np.array([abs(suggested[n]) if n in variances else np.nan for n in statement.free]),
    )


def given_values(statement: Statement, dataset: Dataset, start: Start) -> StartValues:
    """`start.parameters` may go on past the Spec's, with the added ones as a fit reports them."""
    reported = [name for name in statement.spec.parameters if name not in statement.hidden]
    known = dict(zip(reported, start.parameters, strict=False))
    return completed(WorkingValues.of(statement, dataset), known, start.scores)


class StartFinder:
    def __init__(self, spec: Spec, statement: Statement, dataset: Dataset) -> None:
        self._working = WorkingValues.of(statement, dataset)
        self._spec, self._statement, self._dataset = spec, statement, self._working.dataset

    @cached_property
    def _formulation(self) -> Formulation:
        continuous = _for_least_squares(self._working.continuous(self._spec), self._statement)
        return formulate(continuous, self._dataset)

    @property
    def alternatives(self) -> Alternatives:
        return self.automatic.alternatives

    def _of(self, formulation: Formulation, state: State) -> StartValues:
        known = dict(formulation.parameter_values(state))
        scores = formulation.score_frame(state).to_numpy().T
        return completed(self._working, known, scores)

    def _weights(self) -> dict[str, float]:
        """As W_n, but free of the variables' units."""
        spec, system = self._formulation.spec, self._statement.systems[0]
        columns, weights = self._dataset.columns, {}
        for equation in self._statement.spec.groups[0].equations:
            position: int | None = system.variables.index(equation.left)
            for _ in spec.latents:
                if position is not None and position < len(spec.latents):
                    position = _marker(system, position)
            name = "" if position is None else system.variables[position].name
            name = working_name(name) if working_name(name) in columns else name
            spread = _variance(columns[name]) if name in columns else 1.0
            weights[equation.label] = 0.02 ** len(equation.latents) / spread
        return weights

    @cached_property
    def automatic(self) -> Starts:
        formulation = self._formulation
        found, searched = automatic_start(formulation), equation_parameters(formulation.spec)
        # Least squares has not seen the constraints on variances and covariances.
        zeroed = vanishing_factors(self._statement.rows, searched)
        first = Start.of(formulation, found.first)
        starts = [start for start in found.alternatives.starts if not start.zeroed]
        starts += [replace(first, zeroed=(name,)) for name in zeroed]
        return found._replace(alternatives=replace(found.alternatives, starts=(*starts,)))

    def _least_squares(self, state: State) -> StartValues | None:
        """None if that fit fails, is exact, or lets some scores run off."""
        formulation = self._formulation
        values, scores = formulation.parameter_values(state), formulation.score_frame(state)
        try:
            spec = _rounded(
                formulation.spec, Sample(formulation.spec, self._dataset, values, scores)
            )
            options = Options(replace(fastest_profile(), options=_ROUGHLY), self._weights())
            found = LeastSquares(spec, self._dataset, options, Start.of(formulation, state)).solve()
        except (SemError, np.linalg.LinAlgError):
            return None
        own, solved = found.session.formulation, found.outcome.solved
        fitted = own.score_frame(solved.state)
        spread = (fitted - fitted.median()).abs()
        has_run_off = (spread.max() > _RUN_OFF * spread.quantile(0.9)).any()
        is_exact = len(spec.labels) <= len(spec.latents)
        if not solved.solution.stop.converged or has_run_off or is_exact:
            return None
        return self._of(own, solved.state)

    def in_turn(self, start: Start | None = None) -> Iterator[StartValues]:
        """The least-squares fit from `start`, then `start` itself; the model's own goes first."""
        formulation = self._formulation
        state = self.automatic.first if start is None else given_start(formulation, start)
        forms: list[Callable[[State], StartValues | None]] = [
            partial(self._of, formulation),
            self._least_squares,
        ]
        # Without latents the start is that fit already. And it would bend a spline to the noise.
        if not formulation.spec.latents or has_latent_spline(formulation.spec):
            forms.pop()
        elif start is not None or not formulation.spec.starts:
            forms.reverse()
        is_zeroed = np.isin(self._statement.free, start.zeroed if start else ())
        for values in filter(None, (form(state) for form in forms)):
            yield replace(values, x=np.where(is_zeroed, _NEARLY_ZERO * values.x, values.x))

    def scattered(self, rng: np.random.Generator) -> StartValues:
        return self._of(
            self._formulation, scattered_start(self._formulation, self.automatic.first, rng)
        )

    @property
    def may_be_reversed(self) -> bool:
        latents = range(len(self._spec.latents))
        return any(_marker(self._statement.systems[0], j) is None for j in latents)

    def mirror_images(self, values: pd.Series, scores: Array) -> Iterator[StartValues]:
        """A fit with the latents reversed that run against their first columns: all, then each."""
        formulation, statement = self._formulation, self._statement
        own = list(formulation.spec.parameters)
        state = given_start(formulation, Start(values[own].to_numpy(), scores))
        turned = reversed_slots(formulation, state, None)
        for slots in together_then_singly(turned):
            signs = np.where(np.isin(np.arange(len(scores)), slots), -1.0, 1.0)
            mirrored = values.where(~values.index.isin(_reversed_with(statement, slots)), -values)
            curves = (curve for system in statement.systems for curve in system.curves.values())
            if (in_curves := np.isin(own, names(*curves, kind=PARAM))).any():
                start = given_start(formulation, Start(mirrored[own].to_numpy(), scores))
                refitted = formulation.parameter_values(
                    mirrored_start(formulation, start, slots, ~in_curves)
                )
                mirrored[refitted.index] = refitted
            yield completed(self._working, dict(mirrored), scores * signs[:, None])


def _reversed_with(statement: Statement, slots: list[int]) -> list[str]:
    """The parameters that change their signs with these latents."""
    entries = []
    for system in statement.systems:
        cells = (*system.beta.items(), *system.psi.items())
        entries += [entry for (j, k), entry in cells if (j in slots) != (k in slots)]
        entries += [entry for (j, _), entry in system.gamma.items() if j in slots]
    return [found[0] for entry in entries if (found := names(entry, kind=PARAM))]
