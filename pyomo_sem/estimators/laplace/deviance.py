"""`Deviance`: −2 log L of a data set as a program in the scores, parameters and variances."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from math import log, pi

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import ONE, Expr, add, num, symbols
from pyomo_sem.algebra.functions import call
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import data_table
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.laplace.constraints import (
    constrain_fit,
    constrain_new_cases,
    derived_quantities,
    zeros_of,
)
from pyomo_sem.estimators.laplace.density import Density, density_of
from pyomo_sem.estimators.laplace.disturbances import innovations
from pyomo_sem.estimators.laplace.gaps import Gaps, is_present, patterns_of, stand_in
from pyomo_sem.estimators.laplace.rounding import with_pos_as
from pyomo_sem.estimators.laplace.weighting import SAMPLING_WEIGHT, weighted
from pyomo_sem.formulation.formulate import Builder
from pyomo_sem.formulation.formulation import Formulation, Residual
from pyomo_sem.language.spec import LATENT, Spec, varies_by_case
from pyomo_sem.numerics.program import CaseRow, Cases, Point, State, Term, local, selection


@dataclass(frozen=True, eq=False)
class Deviance:
    statement: Statement
    formulation: Formulation
    # The objective without its penalties, and those of its squares that are linear in the scores.
    terms: tuple[Term, ...]
    linear: tuple[Term, ...]
    # The first locals are the latents and the missing values: how many, and which enter a curve.
    slots: int
    curved_slots: tuple[int, ...]
    # By latent: the score where an equation without error gives it, and the posterior variance.
    solutions: tuple[tuple[int, Term], ...]
    variances: tuple[tuple[int, Term], ...]
    # By parameter: the lower bound that stands for a variance of 0, and else NaN.
    floors: Array

    def loglik(self, state: State) -> float:
        return -Point(self.formulation.program, state).sum(self.terms) / 2

    def fitted(self, state: State) -> FittedModel:
        formulation, every = self.formulation, self.statement.spec.parameters
        own = dict(
            zip(formulation.spec.parameters, formulation.program.split(state.x)[1], strict=False)
        )
        return FittedModel(
            self.statement, formulation.dataset, np.array([own.get(n, 0.0) for n in every])
        )

    def _filled(self, table: Array, terms: Iterable[tuple[int, Term]], state: State) -> Array:
        point = Point(self.formulation.program, state)
        for slot, term in terms:
            for cases, _ in point.program.pieces(term.cases):
                table[slot, cases] = point.evaluate([term.expr], cases)[0]
        return table

    def completed(self, state: State) -> State:
        """With all that the parameters and the other scores imply."""
        state = self.formulation.completed(state.clipped(state.x))
        self._filled(self.formulation.program.split(state.x)[0], self.solutions, state)
        return self.formulation.completed(state.clipped(state.x))

    def scores(self, state: State) -> pd.DataFrame:
        return self._frame(self.formulation.score_frame(state).to_numpy().T, self.solutions, state)

    def score_sds(self, state: State) -> pd.DataFrame:
        blank = np.full(self.formulation.determined.shape, np.nan)
        return self._frame(blank, self.variances, state).clip(lower=0) ** 0.5

    def _frame(self, table: Array, terms: Iterable[tuple[int, Term]], state: State) -> pd.DataFrame:
        dataset, latents = self.formulation.dataset, list(self.formulation.spec.latents)
        return pd.DataFrame(self._filled(table.copy(), terms, state).T, dataset.index, latents)


@dataclass(frozen=True, eq=False)
class _Pattern:
    group: int
    gaps: Gaps
    members: Mask
    density: Density


class _Assembly:
    def __init__(self, statement: Statement, dataset: Dataset) -> None:
        self._statement, self._dataset, spec = statement, dataset, statement.spec
        used = np.flatnonzero(dataset.used)
        self._observed: dict[Expr, Array] = {}
        for variable in statement.systems[0].variables[len(spec.latents) :]:
            if variable.op == "sym":
                self._observed[variable] = dataset.columns[variable.name]
            else:
                self._observed[variable] = np.full(dataset.n, np.nan)
                self._observed[variable][used] = data_table((variable,), dataset, used)[:, 0]
        self._present = {v: np.isfinite(values) for v, values in self._observed.items()}
        self.patterns = [*self._patterns()]
        gaps = (pattern.gaps for pattern in self.patterns)
        self._unknown = [
            *dict.fromkeys(v for g in gaps for v in g.always_unknown + g.sometimes_unknown)
        ]
        shown = tuple(name for name in spec.parameters if name not in statement.hidden)
        self.spec: Spec = replace(spec, parameters=shown)
        latents = (*spec.latents, *(stand_in(variable).name for variable in self._unknown))
        self.builder = Builder(replace(self.spec, latents=latents), dataset, all_determined=True)

    def _patterns(self) -> Iterator[_Pattern]:
        zeros = zeros_of(self._statement)
        for group, system in enumerate(self._statement.systems):
            members = self._dataset.group_of_case == group
            if members.any():
                data_table(system.predictors[1:], self._dataset, np.flatnonzero(members))  # checks
                errors = innovations(system, zeros)
                for gaps, own in patterns_of(system, errors, self._present, members):
                    yield _Pattern(group, gaps, own, density_of(system, zeros, gaps))

    def _cases(self, pattern: _Pattern, needs: Expr | None = None) -> Cases:
        members = pattern.members if needs is None else pattern.members & self._present[needs]
        return self.builder.coverage.selected(members)

    def term(self, pattern: _Pattern, expr: Expr, needs: Expr | None = None) -> Term:
        return Term(self.builder.smooth(expr, pattern.group), self._cases(pattern, needs))

    def terms(self, pattern: _Pattern, own: Iterable[tuple[Expr, Expr | None]]) -> Iterator[Term]:
        """One for each set of cases, and apart from it what is the same for all of them."""
        fused: dict[tuple[Expr | None, bool], list[Expr]] = {}
        for expr, needs in own:
            fused.setdefault((needs, varies_by_case(expr)), []).append(expr)
        for (needs, _), exprs in fused.items():
            if needs is None or (pattern.members & self._present[needs]).any():
                yield self.term(pattern, add(*exprs), needs)

    @property
    def observations(self) -> float:
        """Each counts by its case's weight."""
        used = np.flatnonzero(self._dataset.used)
        weights = self._dataset.weights_of(used)
        return float(sum(weights @ present[used] for present in self._present.values()))

    def data(self) -> dict[Hashable, Array]:
        data: dict[Hashable, Array] = {c: self._dataset.columns[c] for c in self.spec.columns}
        for gaps in (pattern.gaps for pattern in self.patterns):
            for variable in gaps.masked + gaps.sometimes_unknown:
                data[is_present(variable).name] = self._present[variable].astype(float)
        if self._dataset.sampling_weights is not None:
            data[SAMPLING_WEIGHT.name] = self._dataset.sampling_weights
        return data

    def residuals(self, named: bool) -> Iterator[Residual]:
        """They are no part of the objective. Only if `named` can Pyomo write them."""
        builder = self.builder
        for number, group in enumerate(self.spec.groups):
            for equation in group.equations:
                expr = equation.residual
                exact = smooth = builder.renamed(expr)
                if named:
                    latents = symbols(expr, kind=LATENT)
                    sharp = with_pos_as(lambda h: (h + call("sqrt", h**2)) / 2, expr, latents)
                    smooth = builder.smooth(sharp, number)
                yield Residual(
                    equation.label,
                    equation.label + group.suffix,
                    number,
                    builder.coverage.cases(number, expr),
                    len(equation.latents),
                    exact,
                    smooth,
                    ONE,
                    equation.label in group.exact_labels,
                )

    def fix_what_is_known(
        self, formulation: Formulation, unused: Iterable[tuple[int, Term]]
    ) -> None:
        """Observed values, and at 0 the unknowns that nothing refers to."""
        first = len(self.spec.latents)
        for bounds in (formulation.lower, formulation.upper):
            by_case = formulation.program.split(bounds)[0]
            for slot, variable in enumerate(self._unknown, first):
                is_open = np.zeros(self._dataset.n, dtype=bool)
                for pattern in self.patterns:
                    if stand_in(variable) in symbols(*(e for e, _ in pattern.density.terms)):
                        is_open |= pattern.members & ~self._present[variable]
                by_case[slot, ~is_open] = np.nan_to_num(self._observed[variable][~is_open])
            for slot, term in unused:
                by_case[slot, selection(term.cases)] = 0.0


def formulate_deviance(
    statement: Statement,
    dataset: Dataset,
    editable: bool = False,
    fitted: FittedModel | None = None,
) -> Deviance:
    """With a `fitted` model, the program only scores the cases.

    A score that an equation without error gives is left out of the program, unless the model is
    `editable` or constrains the cases. Then a constraint ties it to that equation.
    """
    assembly = _Assembly(statement, dataset)
    builder, patterns, latents = assembly.builder, assembly.patterns, statement.spec.latents
    terms = [weighted(t, dataset) for p in patterns for t in assembly.terms(p, p.density.terms)]
    terms.append(Term(num(assembly.observations * log(2 * pi)), once=True))
    linear = tuple(term for p in patterns for term in assembly.terms(p, p.density.linear))
    solutions = tuple(
        (latents.index(q.name), assembly.term(p, expr))
        for p in patterns
        for q, expr in p.density.solutions.items()
    )
    variances = tuple(
        (slot, assembly.term(p, expr))
        for p in patterns
        for slot, expr in enumerate(p.density.variances)
    )
    residuals = [*assembly.residuals(named=fitted is None)]
    if fitted is None:
        constrain_fit(builder, statement, dataset)
        builder.penalties = [weighted(term, dataset) for term in builder.penalties]
    else:
        constrain_new_cases(builder, fitted)
    derived = derived_quantities(builder, statement, dataset) if editable else {}
    is_tied = editable or any(constraint.per_case for constraint, _ in statement.further)
    for slot, term in solutions if is_tied else ():
        name = f"the score of {latents[slot]} has no error"
        builder.case_rows.append(CaseRow(name, local(slot) - term.expr, term.cases, 0.0, 0.0))
    program = replace(
        builder.program(terms, assembly.data()), observations=max(round(assembly.observations), 1)
    )
    formulation = builder.finished(assembly.spec, dataset, program, residuals)
    assembly.fix_what_is_known(formulation, () if is_tied else solutions)
    curved = {builder.renamed(q).name for pattern in patterns for q in pattern.density.curved}
    return Deviance(
        statement,
        replace(formulation, derived=derived),
        tuple(terms),
        linear,
        len(builder.spec.latents),
        tuple(sorted(curved)),
        solutions,
        variances,
        np.full(len(assembly.spec.parameters), np.nan),
    )
