"""Turns the model's expressions into smooth, sparse ones by adding auxiliary unknowns.

A kink becomes two complementary parts. A statistic inside anything but a plain sum becomes a
variable with a constraint, since a sum over cases inside a square would make the Hessian dense.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import ZERO, Expr, apply, nodes, rewrite, substitute, sym, symbols
from pyomo_sem.algebra.functions import FUNCTIONS, STATISTICS, call, has_kink
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError
from pyomo_sem.formulation.coverage import Coverage
from pyomo_sem.formulation.formulation import Kink
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import COLUMN, LATENT, PARAM, Spec, varies_by_case
from pyomo_sem.numerics.program import DATA, CaseRow, Cases, Row, Term, local, setting, shared

_MEAN = "mean"  # the kind of a symbol that stands for a mean until its place is known


@lru_cache(maxsize=4096)
def in_program_symbols(expr: Expr, latents: tuple[str, ...], parameters: tuple[str, ...]) -> Expr:
    def rename(node: Expr) -> Expr:
        if node.kind == LATENT:
            return local(latents.index(node.name))
        if node.kind == PARAM:
            return shared(parameters.index(node.name))
        return sym(DATA, node.name) if node.kind == COLUMN else node

    return rewrite(expr, rename)


class Lowering:
    """Collects the unknowns and constraints that lowering adds, beside the model's own."""

    def __init__(self, spec: Spec, dataset: Dataset, all_determined: bool = False) -> None:
        self.spec, self.n = spec, dataset.n
        self.coverage = Coverage(spec, dataset, all_determined)
        self.local_names, self.shared_names = list(spec.latents), list(spec.parameters)
        self.setting_names: list[str] = []
        self.rows: list[Row] = []
        self.case_rows: list[CaseRow] = []
        self.kinks: list[Kink] = []
        # The unknowns that are never negative, with their cases.
        self.parts: list[tuple[Expr, Cases]] = []
        self.definitions: dict[Expr, Term] = {}
        self._lowered: dict[tuple[int, Expr], Expr] = {}
        self._means: dict[Expr, tuple[str, Term]] = {}
        self._known: dict[Hashable, Expr] = {}

    def new_setting(self, name: str) -> Expr:
        self.setting_names.append(name)
        return setting(len(self.setting_names) - 1)

    def new_unknown(self, name: str, definition: Term | None, per_case: bool = False) -> Expr:
        taken = self.local_names if per_case else self.shared_names
        while name in taken:
            name += "'"
        taken.append(name)
        symbol = (local if per_case else shared)(len(taken) - 1)
        if definition is not None:
            self.definitions[symbol] = definition
        return symbol

    def renamed(self, expr: Expr) -> Expr:
        return in_program_symbols(expr, self.spec.latents, self.spec.parameters)

    def cases(self, expr: Expr, group: int, what: str) -> Cases:
        """Where `expr` can be computed; what stands inside its statistics does not count."""
        outside = rewrite(expr, lambda node: sym(_MEAN, None) if node.op in STATISTICS else node)
        cases = self.coverage.cases(group, outside)
        if cases is not None and not len(cases):
            where = f" in the group '{self.spec.groups[group].name}'" * (len(self.spec.groups) > 1)
            raise DataError(
                f"No case{where} has all the values that {what} needs. "
                "Check its columns for missing values, or take it out of the model."
            )
        return cases

    def smooth(self, expr: Expr, group: int) -> Expr:
        """`expr`, which names no error, in the program's symbols."""
        return self._as_unknowns(self._lower(expr, group))

    def terms(self, expr: Expr, group: int) -> tuple[Term, ...]:
        """`expr`, which does not vary by case, as a sum of terms."""
        lowered = self._lower(expr, group)
        partials = gradient(lowered, symbols(lowered, kind=_MEAN))
        plain = {mean: factor for mean, factor in partials.items() if factor.op == "num"}
        rest = self._as_unknowns(substitute(lowered, dict.fromkeys(plain, ZERO)))
        sums = [(factor, self._means[mean][1]) for mean, factor in plain.items()]
        terms = [Term(factor * term.expr, term.cases) for factor, term in sums]
        return (*terms, Term(rest, once=True)) if rest is not ZERO or not terms else (*terms,)

    def _lower(self, root: Expr, group: int) -> Expr:
        if not any(node.op in STATISTICS or has_kink(node) for node in nodes(root)):
            return self.renamed(root)
        done = self._lowered
        for node in nodes(root):
            if (group, node) in done:
                continue
            args = [done[group, arg] for arg in node.args]
            if node.op in STATISTICS:
                result = self._statistic(node, [self._as_unknowns(arg) for arg in args], group)
            elif has_kink(node) and {s.kind for s in symbols(node)} - {COLUMN}:
                result = self._kinked(node, [self._as_unknowns(arg) for arg in args], group)
            else:
                result = apply(node.op, *args) if args else self.renamed(node)
            done[group, node] = result
        return done[group, root]

    def _statistic(self, node: Expr, args: list[Expr], group: int) -> Expr:
        cases = self.cases(apply("add", *node.args), group, format_expr(node))
        texts = [format_expr(arg) for arg in node.args]
        suffix = self.spec.groups[group].suffix

        def mean(text: str, expr: Expr) -> Expr:
            symbol = sym(_MEAN, (expr, id(cases)))
            share = 1 / (self.n if cases is None else len(cases))
            self._means[symbol] = (f"mean({text}){suffix}", Term(share * expr, cases))
            return symbol

        if node.op == "mean":
            return mean(texts[0], args[0])
        product = mean(f"({texts[0]})*({texts[-1]})", args[0] * args[-1])
        return product - mean(texts[0], args[0]) * mean(texts[-1], args[-1])

    def _as_unknowns(self, expr: Expr) -> Expr:
        means = symbols(expr, kind=_MEAN)
        for mean in means:
            if mean not in self._known:
                self._known[mean] = self.defined_by_sum(*self._means[mean])
        return substitute(expr, {mean: self._known[mean] for mean in means}) if means else expr

    def defined_by_sum(self, name: str, term: Term) -> Expr:
        unknown = self.new_unknown(name, term)
        definition = f"definition of {self.shared_names[unknown.name]}"
        self.rows.append(Row(definition, (term, Term(-unknown, once=True)), 0.0, 0.0))
        return unknown

    def _kinked(self, node: Expr, args: list[Expr], group: int) -> Expr:
        per_case, text = varies_by_case(node), format_expr(node)
        cases = self.cases(node, group, text) if per_case else None
        holders = [sym("argument", k) for k in range(len(args))]

        def split(part: Expr) -> Expr:
            if part.op != "pos":
                return part
            h = Term(substitute(part.args[0], filled), cases, once=not per_case)
            key = (h.expr, id(cases))
            if key not in self._known:
                self._known[key] = self._new_kink(h, text + self.spec.groups[group].suffix)
            return self._known[key]

        # The arguments stay hidden while `pos` is replaced: theirs are kinks of data alone.
        filled = dict(zip(holders, args, strict=True))
        as_pos = FUNCTIONS[node.op].as_pos
        assert as_pos is not None
        return substitute(rewrite(as_pos(*holders), split), filled)

    def new_parts(self, name: str, h: Term, beyond: Expr = ZERO) -> tuple[Expr, Expr]:
        """Unknowns for how far h is above `beyond`, and how far it is below minus that."""
        above, below = (
            self.new_unknown(f"{name} {side}", replace(h, expr=call("pos", part)), not h.once)
            for side, part in (("above", h.expr - beyond), ("below", -h.expr - beyond))
        )
        self.parts += [(above, h.cases), (below, h.cases)]
        return above, below

    def _new_kink(self, h: Term, name: str) -> Expr:
        above, below = self.new_parts(name, h)
        relaxation = self.new_setting(name)
        for title, expr, lower in (
            (f"parts of {name}", above - below - h.expr, 0.0),
            (f"one part of {name} is zero", above * below - relaxation, -np.inf),
        ):
            if h.once:
                self.rows.append(Row(title, (Term(expr, once=True),), lower, 0.0))
            else:
                self.case_rows.append(CaseRow(title, expr, h.cases, lower, 0.0))
        self.kinks.append(Kink(h, above, below, relaxation))
        return above
