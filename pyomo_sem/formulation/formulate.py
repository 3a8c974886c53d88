"""Builds the least-squares program: F_w, the model's constraints, and their penalties."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pyomo_sem.algebra.expr import Expr, add, apply, num, symbols
from pyomo_sem.algebra.functions import call, has_statistic
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.formulation.formulation import Absolute, Formulation, Residual, Stated
from pyomo_sem.formulation.losses import excess_of
from pyomo_sem.formulation.lowering import Lowering
from pyomo_sem.language.constant_columns import with_numbers
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import ERROR, LATENT, PARAM, Constraint, Group, Penalty, Spec
from pyomo_sem.numerics.program import LOCAL, CaseRow, Cases, Program, Row, Term, selection

AnyRow = TypeVar("AnyRow", Row, CaseRow)


@dataclass(frozen=True)
class FreeWeights:
    """W_o: the weights are unknowns on the simplex, tied to K over the mean squared residuals."""

    # Of the tie's squared violation; None makes the tie exact.
    penalty: float | None


def _fused(terms: Iterable[Term]) -> Iterator[Term]:
    """One for each set of cases."""
    alike: dict[int, list[Term]] = {}
    for term in terms:
        alike.setdefault(id(term.cases), []).append(term)
    for own in alike.values():
        typical = [term.typical for term in own if term.typical is not None]
        whole = add(*(term.expr for term in own))
        yield Term(whole, own[0].cases, typical=add(*typical) if typical else None)


def sum_of_squares(weighted: Iterable[tuple[Expr, Expr, Cases]]) -> tuple[Term, ...]:
    """From weights, residuals and their cases."""
    return tuple(_fused(Term(weight * error**2, cases) for weight, error, cases in weighted))


def group_constraints(group: Group) -> Iterator[Constraint]:
    """A variance has no gradient where it is 0, so that is stated case by case."""
    for constraint in group.sample_constraints:
        fixed = constraint.without_variance
        if fixed is not None and symbols(group.without_errors(fixed), kind=LATENT):
            body = fixed if fixed.kind == ERROR else fixed - apply("mean", fixed)
            yield replace(constraint, body=body)
        else:
            yield constraint


def _constraints(spec: Spec) -> Iterator[tuple[Constraint, int | None]]:
    for number, group in enumerate(spec.groups):
        yield from ((constraint, number) for constraint in group_constraints(group))
    yield from ((constraint, None) for constraint in spec.constraints)


class Builder(Lowering):
    """Collects a program's constraints, bounds and penalties."""

    def __init__(self, spec: Spec, dataset: Dataset, all_determined: bool = False) -> None:
        super().__init__(spec, dataset, all_determined)
        self.penalties: list[Term] = []
        self.stated: list[Stated] = []
        self.strength: Expr | None = None
        self.absolutes: list[Absolute] = []
        # Each bounded unknown with its cases and bounds.
        self.bounds: list[tuple[Expr, Cases, float, float]] = []

    def residuals(self, free_weights: bool) -> list[Residual]:
        equations = [(g, e) for g, group in enumerate(self.spec.groups) for e in group.equations]
        names = [equation.label + self.spec.groups[g].suffix for g, equation in equations]
        weights = [
            self.new_unknown(f"w[{name}]", None) if free_weights else self.new_setting(name)
            for name in names
        ]
        return [
            Residual(
                equation.label,
                name,
                group,
                self.cases(equation.residual, group, f"the equation '{equation.label}'"),
                len(equation.latents),
                self.renamed(equation.residual),
                self.smooth(equation.residual, group),
                weight,
                equation.label in self.spec.groups[group].exact_labels,
            )
            for (group, equation), name, weight in zip(equations, names, weights, strict=True)
        ]

    def constrain(self, constraint: Constraint, group: int | None) -> None:
        number = group or 0
        body = self.spec.groups[number].without_errors(constraint.body)
        self.constrain_as(constraint, body, group)

    def constrain_as(self, constraint: Constraint, body: Expr, group: int | None) -> None:
        """`body` names no error, and may hold the program's own symbols."""
        number, per_case = group or 0, constraint.per_case
        cases = self.cases(body, number, f"'{constraint.name}'") if per_case else None
        if self._is_bound(constraint, body, cases):
            symbol = self.renamed(body)
            self.bounds.append((symbol, cases, constraint.lower, constraint.upper))
            self.stated.append(Stated(constraint, "bound", 0, (Term(symbol, cases, not per_case),)))
        elif per_case:
            self._constrain_cases(constraint, Term(self.smooth(body, number), cases))
        else:
            size = self.coverage.used.sum() if group is None else self.coverage.group_size(group)
            self._constrain_sample(constraint, self.terms(body, number), int(size))

    def _is_bound(self, constraint: Constraint, body: Expr, cases: Cases) -> bool:
        """Solvers never step outside a bound, which protects a `log` or a `sqrt`."""
        if body.kind not in (LATENT, PARAM) or constraint.penalty is not None:
            return False
        # Bounds that contradict each other go in as a constraint, which fails by name.
        same = [b for b in self.bounds if b[0] is self.renamed(body) and b[1] is cases]
        lower = max([constraint.lower, *(b[2] for b in same)])
        return lower < min([constraint.upper, *(b[3] for b in same)])

    def _constrain_cases(self, constraint: Constraint, body: Term) -> None:
        expr, penalty = body.expr, constraint.penalty
        if penalty is not None and constraint.lower == constraint.upper:
            self.penalties.append(Term(penalty * (expr - constraint.lower) ** 2, body.cases))
            self.stated.append(Stated(constraint, "square", 0, (body,)))
            return
        if penalty is not None:
            nearest = call("min", call("max", expr, num(constraint.lower)), num(constraint.upper))
            name = f"violation of {constraint.name}"
            slack = self.new_unknown(name, Term(expr - nearest, body.cases), per_case=True)
            self.penalties.append(Term(penalty * slack**2, body.cases))
            expr -= slack
        self.stated.append(Stated(constraint, "case row", len(self.case_rows), (body,)))
        bounds = constraint.lower, constraint.upper
        self.case_rows.append(CaseRow(constraint.name, expr, body.cases, *bounds))

    def _constrain_sample(self, constraint: Constraint, body: tuple[Term, ...], size: int) -> None:
        terms = body
        if constraint.penalty is not None:
            slack = self.new_unknown(f"violation of {constraint.name}", None)
            self.penalties.append(Term(constraint.penalty * size * slack**2, once=True))
            terms = (*body, Term(-slack, once=True))
        self.stated.append(Stated(constraint, "row", len(self.rows), body))
        self.rows.append(Row(constraint.name, terms, constraint.lower, constraint.upper))

    def penalize(self, penalties: Iterable[Penalty]) -> None:
        """After all else that has kinks, since their settings must stand together."""
        lowered = [(penalty.factor, self._penalised(penalty)) for penalty in penalties]
        if lowered:
            strength = self.strength = self.new_setting("strength")
            terms = (strength * factor * body for factor, body in lowered)
            self.penalties.append(Term(add(*terms), once=True))

    def _penalised(self, penalty: Penalty) -> Expr:
        """A lasso's term is convex in its parts, so it needs no complementarity."""
        body, first = penalty.body, len(self.kinks)
        if body.op != "abs" or penalty.factor < 0:
            smooth = self.smooth(body, 0)
            for kink in self.kinks[first:]:
                h, name = kink.h.expr, self.setting_names[kink.relaxation.name]
                name = self.shared_names[h.name] if h.op == "sym" else f"the argument of {name}"
                self.absolutes.append(Absolute(name, h, kink.above, kink.below, False))
            return smooth
        h, name = self.smooth(body.args[0], 0), format_expr(body)
        if (known := next((a for a in self.absolutes if a.h is h and a.is_priced), None)) is None:
            above, below = self.new_parts(name, Term(h, once=True))
            self.rows.append(Row(f"parts of {name}", (Term(above - below - h, once=True),), 0, 0))
            self.absolutes.append(known := Absolute(format_expr(*body.args), h, above, below, True))
        return known.above + known.below

    def tie_weights(self, residuals: list[Residual], form: FreeWeights) -> Expr:
        factor = self.new_unknown("K", None)
        simplex = Term(add(*(residual.weight for residual in residuals)), once=True)
        self.rows.append(Row("the weights sum to 1", (simplex,), 1.0, 1.0))
        for residual in residuals:
            share = 1 / (self.n if residual.cases is None else len(residual.cases))
            mean_square = Term(share * residual.smooth**2, residual.cases)
            variance = self.defined_by_sum(f"sigma2[{residual.name}]", mean_square)
            if form.penalty is None:
                tie = Term(residual.weight * variance - factor, once=True)
                self.rows.append(Row(f"w[{residual.name}]*sigma2 == K", (tie,), 0.0, 0.0))
            else:
                gap = residual.weight - factor / variance
                self.penalties.append(Term(form.penalty * gap**2, once=True))
            self.bounds += [(residual.weight, None, 0.0, np.inf), (variance, None, 0.0, np.inf)]
        self.bounds.append((factor, None, 0.0, np.inf))
        return factor

    def derived(self, expr: Expr) -> Expr:
        if has_statistic(expr):
            return self.smooth(self.spec.groups[0].without_errors(expr), 0)
        return self.renamed(expr)

    def flat_bounds(self, program: Program) -> tuple[Array, Array]:
        """A local that no expression uses for a case is fixed at 0 there."""
        size = program.local_count + len(program.shared_names)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        parts = [(part, cases, 0.0, np.inf) for part, cases in self.parts]
        for flat, tighter, end in ((lower, np.maximum, 0), (upper, np.minimum, 1)):
            locals_, shared = program.split(flat)
            locals_[: len(self.spec.latents)][~self.coverage.determined] = 0.0
            for symbol, term in self.definitions.items():
                if symbol.kind == LOCAL and term.cases is not None:
                    locals_[symbol.name, np.setdiff1d(np.arange(self.n), term.cases)] = 0.0
            for symbol, cases, *ends in self.bounds + parts:
                target = locals_ if symbol.kind == LOCAL else shared
                at = (symbol.name, selection(cases)) if symbol.kind == LOCAL else symbol.name
                target[at] = tighter(target[at], ends[end])
        return lower, upper

    def program(self, terms: Iterable[Term], data: Mapping[Hashable, Array]) -> Program:
        """Its objective is `terms` and the penalties."""
        return Program(
            self.n,
            tuple(self.local_names),
            tuple(self.shared_names),
            data,
            (*terms, *self.penalties),
            _distinctly_named(self.rows),
            _distinctly_named(self.case_rows),
        )

    def finished(
        self, spec: Spec, dataset: Dataset, program: Program, residuals: Iterable[Residual]
    ) -> Formulation:
        return Formulation(
            spec,
            dataset,
            program,
            *self.flat_bounds(program),
            tuple(self.setting_names),
            tuple(residuals),
            tuple(self.penalties),
            tuple(self.kinks),
            tuple(self.stated),
            self.definitions,
            {},
            self.coverage.determined[: len(spec.latents)],
            strength=self.strength,
            absolutes=tuple(self.absolutes),
        )


def _distinctly_named(rows: list[AnyRow]) -> tuple[AnyRow, ...]:
    """The names index Pyomo components."""
    seen: Counter[str] = Counter()
    named = []
    for row in rows:
        seen[row.name] += 1
        suffix = f" #{seen[row.name]}" if seen[row.name] > 1 else ""
        named.append(replace(row, name=row.name + suffix))
    return tuple(named)


def formulate(
    spec: Spec, dataset: Dataset, free_weights: FreeWeights | None = None, loss: str = "squared"
) -> Formulation:
    builder = Builder(with_numbers(spec), dataset)
    residuals = builder.residuals(free_weights is not None)
    for constraint, group in _constraints(spec):
        builder.constrain(constraint, group)
    derived = {name: builder.derived(expr) for name, expr in spec.derived.items()}
    factor = None if free_weights is None else builder.tie_weights(residuals, free_weights)
    builder.penalize(spec.penalties)
    robust = [excess_of(builder, r, loss) for r in residuals if loss != "squared"]
    squares = (Term(r.weight * r.smooth**2, r.cases) for r in residuals)
    terms = _fused([term for _, term in robust] or squares)
    data: dict[Hashable, Array] = {name: dataset.columns[name] for name in spec.columns}
    formulation = builder.finished(spec, dataset, builder.program(terms, data), residuals)
    excesses = tuple(excess for excess, _ in robust)
    return replace(
        formulation, derived=derived, proportionality=factor, loss=loss, excesses=excesses
    )
