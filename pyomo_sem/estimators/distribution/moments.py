"""The means, variances and covariances that a model implies, as expressions in its parameters.

Polynomials have closed forms. Anything else becomes a "mean" node over standard normal symbols
and the given columns, which `quantities` integrates.
"""

from collections import defaultdict
from functools import cached_property, reduce
from itertools import product
from operator import mul

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, add, apply, reduce_tree, rewrite, sym, symbols
from pyomo_sem.algebra.functions import STATISTICS
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.mixture import Mixture, cholesky
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.spec import COLUMN, ERROR, column, underlying

# Inside a "mean" node: a standard normal variable by number, and a column by (group, name).
STANDARD, CASES = "standard", "cases"
# A centred normal variable: ("variable", j) is the linear part of one, and
# ("disturbance", j) its disturbance.
_NORMAL = "normal"
_HIGHEST_EXPANDED_POWER = 4

Monomial = tuple[Expr, ...]
Polynomial = dict[Monomial, Expr]


class DependentOutcomeError(ModelError):
    pass


class ImpliedMoments:
    """Given columns are distributed as in the group's cases, independently of the disturbances."""

    def __init__(self, system: System, group: int) -> None:
        self._system, self._group = system, group
        self._forms: dict[Expr, Expr] = {}
        self._order: dict[Expr, int] = {}
        self._moments: dict[Monomial, Expr] = {(): ONE}
        self._spreads: dict[Expr, Expr] = {}

    @cached_property
    def components(self) -> list[tuple[Expr, "ImpliedMoments"]]:
        """The parts of the population in which the disturbances are normal, with their shares."""
        return [(ONE, self)]

    def implied(self, expr: Expr) -> Expr:
        """`expr` with its statistics replaced by their values in the population."""

        def statistic(node: Expr) -> Expr:
            if node.op not in STATISTICS:
                return node
            first, second = self._expanded(node.args[0]), self._expanded(node.args[-1])
            if node.op == "mean":
                return add(*(c * self._moment(monomial) for monomial, c in first.items()))
            pairs = product(first.items(), second.items())
            return add(*(a * b * self._comoment(x, y) for (x, a), (y, b) in pairs))

        return rewrite(expr, statistic)

    def variance(self, expr: Expr) -> Expr:
        if expr not in self._spreads:
            self._spreads[expr] = self.implied(apply("var", expr))
        return self._spreads[expr]

    @cached_property
    def _effects(self) -> list[dict[int, Expr]]:
        """The rows of (I − B)⁻¹, by Gauss-Jordan elimination."""
        count = len(self._system.variables)
        total_effects: list[dict[int, Expr]] = [{j: ONE} for j in range(count)]
        beta: list[dict[int, Expr]] = [{} for _ in range(count)]
        for (j, k), slope in self._system.beta.items():
            beta[j][k] = slope
        for pivot in range(count):
            loop = beta[pivot].pop(pivot, ZERO)
            for table in (beta, total_effects):
                table[pivot] = {k: entry / (1 - loop) for k, entry in table[pivot].items()}
            for j in range(count):
                if (factor := beta[j].pop(pivot, None)) is not None:
                    for table in (beta, total_effects):
                        for k, entry in table[pivot].items():
                            table[j][k] = table[j].get(k, ZERO) + factor * entry
        return total_effects

    def _form(self, symbol: Expr) -> Expr:
        """A variable or an error in terms of normal variables, given columns and parameters."""
        system = self._system
        if symbol.kind == ERROR:
            return sym(_NORMAL, ("disturbance", system.disturbances.index(symbol)))
        if symbol not in self._forms:
            j = system.variables.index(symbol)
            total_effects = self._effects[j]
            terms = [sym(_NORMAL, ("variable", j))]
            for (k, basis), coefficient in system.gamma.items():
                terms.append(total_effects.get(k, ZERO) * coefficient * system.predictors[basis])
            for k, curve in system.stated_curves.items():
                if k in total_effects:
                    terms.append(total_effects[k] * self._written_out(curve))
            self._forms[symbol] = add(*terms)
        return self._forms[symbol]

    def _written_out(self, expr: Expr) -> Expr:
        modelled = set(self._system.variables)
        return rewrite(expr, lambda n: self._form(n) if n in modelled or n.kind == ERROR else n)

    def _in_disturbances(self, normal: Expr) -> dict[int, Expr]:
        kind, j = normal.name
        return self._effects[j] if kind == "variable" else {j: ONE}

    def _covariance(self, first: Expr, second: Expr) -> Expr:
        left, right = self._in_disturbances(first), self._in_disturbances(second)
        cells, terms = self._system.psi, []
        for (j, a), (k, b) in product(left.items(), right.items()):
            if (cell := (min(j, k), max(j, k))) in cells:
                terms.append(a * b * cells[cell])
        return add(*terms)

    def _joined(self, first: Monomial, second: Monomial) -> Monomial:
        order = self._order
        return tuple(sorted(first + second, key=lambda atom: order.setdefault(atom, len(order))))

    def _product(self, first: Polynomial, second: Polynomial) -> Polynomial:
        terms: dict[Monomial, list[Expr]] = defaultdict(list)
        for (x, a), (y, b) in product(first.items(), second.items()):
            terms[self._joined(x, y)].append(a * b)
        return {monomial: add(*parts) for monomial, parts in terms.items()}

    def _expanded(self, expr: Expr) -> Polynomial:
        def leaf(node: Expr) -> Polynomial:
            return {(node,): ONE} if node.kind in (_NORMAL, COLUMN) else {(): node}

        def combine(node: Expr, parts: list[Polynomial]) -> Polynomial:
            if not any(monomial for part in parts for monomial in part):
                return {(): node}
            if node.op == "add":
                monomials = dict.fromkeys(monomial for part in parts for monomial in part)
                return {m: add(*(part[m] for part in parts if m in part)) for m in monomials}
            if node.op == "neg":
                return {monomial: -c for monomial, c in parts[0].items()}
            if node.op == "mul":
                return self._product(*parts)
            if node.op == "div" and not any(parts[1]):
                return {monomial: c / node.args[1] for monomial, c in parts[0].items()}
            if node.op == "pow" and node.args[1].value in range(2, _HIGHEST_EXPANDED_POWER + 1):
                return reduce(self._product, [parts[0]] * int(node.args[1].value))
            return {(node,): ONE}

        return reduce_tree(self._written_out(expr), leaf, combine)  # type: ignore[arg-type]

    def _comoment(self, first: Monomial, second: Monomial) -> Expr:
        joint, apart = self._moment(self._joined(first, second)), self._moment(first)
        apart = apart * self._moment(second)
        return ZERO if joint is apart else joint - apart

    @cached_property
    def _causes(self) -> dict[Expr, list[Expr]]:
        """For each outcome that is not normal, the normal variables that its value depends on."""
        names = [response.family.outcome.column for response in self._system.responses]
        edges = [(column(n), s) for n in names for s in symbols(self._form(underlying(n)))]
        return {
            column(n): [s for s in reach([column(n)], edges) if s.kind == _NORMAL] for n in names
        }

    def _refuse_dependent_outcomes(self, monomial: Monomial) -> None:
        """As a predictor an outcome counts as given, but it is not independent of its causes."""
        normal = symbols(*monomial, kind=_NORMAL) if self._system.responses else []
        for given in symbols(*monomial, kind=COLUMN) if normal else ():
            pairs = product(normal, self._causes.get(given, ()))
            if any(self._covariance(*pair) is not ZERO for pair in pairs):
                raise DependentOutcomeError(
                    f"ml cannot work out a mean, variance or covariance that joins '{given.name}' "
                    "with its own causes. Remove that statistic; if it only centres a latent, fix "
                    "the latent's intercept instead, as in 'f ~ 0*1'."
                )

    def _moment(self, monomial: Monomial) -> Expr:
        if monomial not in self._moments:
            self._refuse_dependent_outcomes(monomial)
            normal = tuple(atom for atom in monomial if atom.kind == _NORMAL)
            rest = tuple(atom for atom in monomial if atom.kind != _NORMAL)
            if not rest:  # Isserlis's theorem
                pairings = (
                    self._covariance(normal[0], other) * self._moment(normal[1:k] + normal[k + 1 :])
                    for k, other in enumerate(normal[1:], start=1)
                )
                value = add(*pairings)
            elif normal and not symbols(*rest, kind=_NORMAL):
                value = self._moment(normal) * self._moment(rest)
            else:
                value = self._integral(reduce(mul, monomial))
            self._moments[monomial] = value
        return self._moments[monomial]

    def _integral(self, expr: Expr) -> Expr:
        """Writes the normal variables as a Cholesky factor times standard ones."""
        inside = symbols(expr, kind=_NORMAL)
        normal = [s for s in inside if self._covariance(s, s) is not ZERO]
        written = dict.fromkeys(inside, ZERO)
        root = cholesky([[self._covariance(a, b) for b in normal] for a in normal])
        for symbol, row in zip(normal, root, strict=True):
            written[symbol] = add(*(entry * sym(STANDARD, k) for k, entry in enumerate(row)))
        written |= {s: sym(CASES, (self._group, s.name)) for s in symbols(expr, kind=COLUMN)}
        return apply("mean", rewrite(expr, lambda node: written.get(node, node)))


class MixtureMoments(ImpliedMoments):
    """Moments up to the second are the system's own. Others are averaged over the components."""

    def __init__(self, system: System, group: int, mixture: Mixture) -> None:
        super().__init__(system, group)
        self._mixture = mixture

    @cached_property
    def components(self) -> list[tuple[Expr, ImpliedMoments]]:
        return [
            (share, ImpliedMoments(self._mixture.component(self._system, k), self._group))
            for k, share in enumerate(self._mixture.standardised[0])
        ]

    @cached_property
    def _departures(self) -> list[System]:
        return [self._mixture.departures(self._system, k) for k in range(self._mixture.count)]

    def _shift(self, normal: Expr, component: int) -> Expr:
        """Its mean in that component."""
        means, terms = self._departures[component].gamma, self._in_disturbances(normal).items()
        return add(*(slope * means.get((j, 0), ZERO) for j, slope in terms))

    def _moment(self, monomial: Monomial) -> Expr:
        if monomial in self._moments:
            return self._moments[monomial]
        random = [atom for atom in monomial if symbols(atom, kind=_NORMAL)]
        is_low = len(random) <= 2 and all(atom.kind == _NORMAL for atom in random)
        if is_low or all(self._shift(s, 0) is ZERO for s in symbols(*random, kind=_NORMAL)):
            return super()._moment(monomial)

        def within(component: int) -> Expr:
            def shifted(node: Expr) -> Expr:
                return node + self._shift(node, component) if node.kind == _NORMAL else node

            share, moments = self.components[component]
            return share * moments.implied(apply("mean", rewrite(reduce(mul, monomial), shifted)))

        return self._moments.setdefault(monomial, add(*map(within, range(self._mixture.count))))
