"""Equations whose error is correlated with a predictor, as in a feedback loop.

Least squares makes each error orthogonal to its predictors, so it gets such an equation wrong
however precise the data are, unless constraints state enough instruments to decide it.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

from pyomo_sem.algebra.derivatives import gradient, is_affine
from pyomo_sem.algebra.expr import ZERO, Expr, depends_on, nodes, symbols
from pyomo_sem.errors import listing
from pyomo_sem.formulation.solvability import undetermined_latents
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.spec import ERROR, PARAM, Equation, Group, Spec, error, variables_in


def _slopes(equation: Equation) -> dict[Expr, Expr]:
    """What each parameter but the intercept multiplies."""
    partials = gradient(equation.right, symbols(equation.right, kind=PARAM))
    return {parameter: slope for parameter, slope in partials.items() if variables_in(slope)}


class _PathModel:
    """One group's equations that have one variable on the left, and their errors' covariances."""

    def __init__(self, group: Group) -> None:
        self.equations = {
            error(e.label): e
            for e in group.equations
            if len(left := variables_in(e.left)) == 1 and not depends_on(e.right, left)
        }
        self._edges = [
            (cause, variables_in(equation.left)[0])
            for own, equation in self.equations.items()
            for cause in (own, *variables_in(equation.right))
        ]
        outcomes = {outcome for _, outcome in self._edges}
        self._exogenous = {cause for cause, _ in self._edges if cause.kind != ERROR} - outcomes
        self._exact = {error(label) for label in group.exact_labels}
        self._covariances = group.covariances
        # The pairs whose covariance a hard constraint sets, and those for which it may not be 0.
        self._fixed: set[frozenset[Expr]] = set()
        self._covarying: set[frozenset[Expr]] = set()
        for stated in group.covariances:
            self._note((stated.left, stated.right), stated.value, stated.value.op == "num")
        for c in group.constraints:
            if c.body.op == "cov" and c.lower == c.upper:
                self._note(c.body.args, ZERO + c.lower, c.penalty is None)
            else:
                self._covarying |= {frozenset(n.args) for n in nodes(c.body) if n.op == "cov"}

    def _note(self, pair: tuple[Expr, ...], value: Expr, is_fixed: bool) -> None:
        if is_fixed:
            self._fixed.add(frozenset(pair))
        if value is not ZERO:
            self._covarying.add(frozenset(pair))

    def endogenous(self, own: Expr) -> list[Expr]:
        """The predictors with a free coefficient that the error `own` is correlated with."""
        slopes = _slopes(self.equations[own])
        instruments = [
            pair for pair in self._fixed if own in pair and {s.kind for s in pair} != {ERROR}
        ]
        if own in self._exact or len(instruments) >= len(slopes):
            return []
        partners = (other for pair in self._covarying if own in pair for other in pair)
        correlated = reach([own, *partners], self._edges)
        return [v for v in variables_in(*slopes.values()) if v in correlated]

    @property
    def is_linear(self) -> bool:
        return all(is_affine(e.right, variables_in(e.right)) for e in self.equations.values())

    def conditions(self) -> Iterator[list[Expr]]:
        """The errors in each condition on second moments that could tell of their equations."""
        for own in self.equations:
            for variable in self._exogenous:
                if frozenset((own, variable)) not in self._covarying - self._fixed:
                    yield [own]
        for pair in map(frozenset, combinations(self.equations, 2)):
            if pair in self._fixed or pair not in self._covarying:
                yield [own for own in pair if self._moves_predictors(pair - {own}, own)]
        for pair in self._fixed:
            if len(pair) == 1 or not pair <= self._exogenous | self.equations.keys():
                yield [*pair]
        uses = Counter(stated.value for stated in self._covariances)
        yield from ([c.left, c.right] for c in self._covariances if _is_shared(c.value, uses))

    def _moves_predictors(self, others: frozenset[Expr], own: Expr) -> bool:
        return depends_on(self.equations[own].right, reach(others, self._edges))


def _is_shared(value: Expr, uses: Counter[Expr]) -> bool:
    return value.kind == PARAM and uses[value] > 1


def endogeneity_warning(spec: Spec) -> list[str]:
    found = {
        own.name: predictors
        for model in map(_PathModel, spec.groups)
        for own in model.equations
        if (predictors := model.endogenous(own))
    }
    if not found:
        return []
    pairs = (f"{label} on {listing(v.name for v in found[label])}" for label in found)
    return [
        f"Least squares cannot estimate this model: in the regression of {' and of '.join(pairs)}, "
        "the error is correlated with a predictor, through a feedback loop or a stated covariance. "
        "It ignores any instruments, so these estimates and intervals are biased at any n. Use the "
        "estimator ml. If a loop is nonlinear, which ml refuses, state an instrument for each of "
        f"an equation's slopes, as in 'cov(error({next(iter(found))}), z) == 0'."
    ]


def without_instruments(spec: Spec) -> list[str]:
    """The parameters that fail the order condition, even were every latent observed.

    Nonlinear terms can serve as instruments, so of a model that has any, nothing is said.
    """
    models = [_PathModel(group) for group in spec.groups]
    doubtful: set[Expr] = set()
    settled: set[Expr] = set()
    for model in models:
        for own, equation in model.equations.items():
            (doubtful if model.endogenous(own) else settled).update(_slopes(equation))
    unknown = sorted(doubtful - settled, key=lambda p: spec.parameters.index(p.name))
    if not unknown or not all(model.is_linear for model in models):
        return []
    conditions = [
        symbols(*(model.equations[own].right for own in errors if own in model.equations))
        for model in models
        for errors in model.conditions()
    ]
    # An equality that names anything but slopes, such as a covariance, might tell of any of them.
    slopes = doubtful | settled
    conditions += [
        symbols(c.body) if slopes.issuperset(symbols(c.body)) else unknown
        for c in spec.all_constraints
        if c.lower == c.upper and c.kind == "general" and symbols(c.body, kind=PARAM)
    ]
    numbered = [[k for k, p in enumerate(unknown) if p in named] for named in conditions]
    return [unknown[k].name for k in sorted(undetermined_latents(numbered, len(unknown)))]
