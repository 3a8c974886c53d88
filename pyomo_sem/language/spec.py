"""`Spec`: a model with every name resolved, whichever syntax it was written in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from typing import Any, Literal, NamedTuple

from pyomo_sem.algebra.expr import ZERO, Expr, apply, names, nodes, substitute, sym, symbols
from pyomo_sem.algebra.functions import STATISTICS
from pyomo_sem.categories import Categories, OrdinalScale

# The kinds of symbol in a Spec's expressions. An ERROR is named by its equation's label.
LATENT, COLUMN, PARAM, ERROR = "latent", "column", "param", "error"
# The continuous variable behind an ordinal, count or censored column, named by that column.
UNDERLYING = "underlying"
_ROUNDING = 1e-9


def latent(name: str) -> Expr:
    return sym(LATENT, name)


def column(name: str) -> Expr:
    return sym(COLUMN, name)


def param(name: str) -> Expr:
    return sym(PARAM, name)


def error(label: str) -> Expr:
    return sym(ERROR, label)


def underlying(name: str) -> Expr:
    return sym(UNDERLYING, name)


def variables_in(*roots: Expr) -> list[Expr]:
    """The latents, columns and errors that occur, inside a statistic or not."""
    return [symbol for symbol in symbols(*roots) if symbol.kind != PARAM]


def varies_by_case(root: Expr) -> bool:
    """Whether `root` names a latent, a column or an error outside every statistic."""
    stack, seen = [root], set()
    while stack:
        node = stack.pop()
        if node.op == "sym" and node.kind != PARAM:
            return True
        if node.op not in STATISTICS and node not in seen:
            seen.add(node)
            stack.extend(node.args)
    return False


@dataclass(frozen=True)
class Equation:
    """A fitted equation in latents, columns and parameters: no statistics and no errors."""

    label: str
    left: Expr
    right: Expr

    @cached_property
    def residual(self) -> Expr:
        return self.left - self.right

    @property
    def latents(self) -> list[str]:
        return names(self.residual, kind=LATENT)


@dataclass(frozen=True)
class Constraint:
    """`lower <= body <= upper`, for every case if the body varies by case.

    `name` is the statement as a user would write it, and is unique in a Spec. The kinds:
    "center" has the body `mean(q)` and bounds 0; "normalize" has `mean(q^2)` and bounds 1;
    "uncorrelated" has `cov(a, b)` and bounds 0; "mean" has `mean(q) - value` and bounds 0, and is
    the intercept (`q ~ 1`) of a latent that no equation explains.
    """

    name: str
    body: Expr
    lower: float
    upper: float
    penalty: float | None = None
    kind: Literal["general", "center", "normalize", "uncorrelated", "mean"] = "general"

    @property
    def per_case(self) -> bool:
        return varies_by_case(self.body)

    def holds(self, value: Any, slack: float = 0.0) -> Any:
        """Whether values of the body are within the bounds, but for rounding and `slack`."""
        return (self.lower - slack - _ROUNDING <= value) & (value <= self.upper + slack + _ROUNDING)

    @property
    def without_variance(self) -> Expr | None:
        """The variable or error whose variance it holds at 0, if that is what it does."""
        is_zero = self.lower == self.upper == 0 and self.penalty is None
        if is_zero and self.body.op in ("var", "cov") and len(set(self.body.args)) == 1:
            return self.body.args[0] if self.body.args[0].op == "sym" else None
        return None

    @property
    def stated_mean(self) -> tuple[Expr, Expr]:
        """For the kinds "center" and "mean": the variable, and the value of its mean."""
        mean = next(node for node in nodes(self.body) if node.op == "mean")
        return mean.args[0], -substitute(self.body, {mean: ZERO})


class Penalty(NamedTuple):
    """One term of a `penalize:` line: a number times an expression in parameters."""

    factor: float
    body: Expr


@dataclass(frozen=True)
class Covariance:
    """A `~~` statement: cov(left, right) equals `value`, a parameter or a number.

    Each side is the error of the equation that explains the variable, or else the exogenous
    latent or column itself. `name` is lavaan's (`y1~~y5`), whether or not the value has a label.
    """

    name: str
    left: Expr
    right: Expr
    value: Expr

    @property
    def constraint(self) -> Constraint:
        """What it says of a sample."""
        return Constraint(self.name, apply("cov", self.left, self.right) - self.value, 0.0, 0.0)


@dataclass(frozen=True)
class Path:
    """A loading, a regression, an intercept or a threshold, under lavaan's name."""

    name: str
    kind: Literal["loading", "regression", "intercept", "threshold"]
    outcome: Expr
    # A variable or a product of variables; 1 for an intercept or a threshold.
    predictor: Expr
    # A parameter or a number.
    value: Expr


@dataclass(frozen=True)
class Outcome:
    """An explained column that is not normal. Its equation is that of its underlying variable."""

    column: str
    label: str
    kind: Literal["ordered", "count", "censored"]
    scale: OrdinalScale
    # Where it is censored.
    limits: tuple[float, float] = (-inf, inf)


@dataclass(frozen=True)
class Spline:
    """The record of a `spline()`. Its equation holds it written out."""

    label: str
    variable: Expr
    # By group.
    coefficients: tuple[tuple[Expr, ...], ...]
    # Empty until they are placed. They are the same in all groups.
    knots: tuple[float, ...]
    shapes: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{self.label}~spline({self.variable.name})"

    @property
    def count(self) -> int:
        """Of its knots."""
        return len(self.coefficients[0]) + 1


@dataclass(frozen=True)
class Group:
    """The model of one group of cases. All groups have the same labels, in the same order.

    A parameter that is free across groups has lavaan's names: `a`, `a.g2`, `a.g3` and so on.
    `suffix` is that ending ("" in the first group).
    """

    name: str
    suffix: str
    equations: tuple[Equation, ...]
    # Those that name a latent, a column or an error; their statistics are taken in this group.
    constraints: tuple[Constraint, ...] = ()
    covariances: tuple[Covariance, ...] = ()
    # What lavaan adds unless a `~~` line says otherwise: pairs of errors whose covariance is
    # free, and errors whose variance is 0. Least squares has no such parameters.
    covarying_errors: tuple[tuple[Expr, Expr], ...] = ()
    absent_errors: tuple[Expr, ...] = ()
    # How the text named what stands in `equations`.
    paths: tuple[Path, ...] = ()
    # Of each ordinal outcome, in rising order.
    thresholds: tuple[Path, ...] = ()
    # The errors of ordinal outcomes that have their link's variance unless a `~~` line gives one.
    unit_errors: tuple[Expr, ...] = ()

    def thresholds_of(self, name: str) -> tuple[Expr, ...]:
        return tuple(path.value for path in self.thresholds if path.outcome.name == name)

    @property
    def sample_constraints(self) -> list[Constraint]:
        """With the covariances, of which one that is free only defines a number to report."""
        return [*self.constraints, *(covariance.constraint for covariance in self.covariances)]

    @cached_property
    def exact_labels(self) -> set[str]:
        """Of the equations whose error variance the text fixes at 0."""
        fixed = (constraint.without_variance for constraint in self.sample_constraints)
        return {symbol.name for symbol in fixed if symbol is not None and symbol.kind == ERROR}

    def without_errors(self, expr: Expr) -> Expr:
        """`expr` with each error written out as its equation's residual."""
        return substitute(expr, {error(e.label): e.residual for e in self.equations})


@dataclass(frozen=True)
class Spec:
    latents: tuple[str, ...]
    columns: tuple[str, ...]
    # Every PARAM symbol, in order of first appearance.
    parameters: tuple[str, ...]
    # Without `group=` there is one, named "".
    groups: tuple[Group, ...]
    # Those on parameters alone.
    constraints: tuple[Constraint, ...] = ()
    # `:=` quantities, in parameters and (without groups) statistics. Wherever one is used, its
    # expression stands instead.
    derived: Mapping[str, Expr] = field(default_factory=dict, hash=False)
    starts: Mapping[str, float] = field(default_factory=dict, hash=False)
    # What looks like a slip in the model but may be meant, each with a next step.
    warnings: tuple[str, ...] = ()
    # Whether the kind "residuals" put equal error variances among the groups' covariances.
    equal_residuals: bool = False
    # As `derived`, but with each fixed path or covariance as a PARAM of its name, to standardise.
    derived_by_name: Mapping[str, Expr] = field(default_factory=dict, hash=False)
    # The columns that hold one number for all the fitted cases, each with that number.
    constants: tuple[tuple[str, float], ...] = ()
    splines: tuple[Spline, ...] = ()
    penalties: tuple[Penalty, ...] = ()
    # False for a model of covariances alone, which has no intercept and no mean.
    has_means: bool = field(default=True, kw_only=True)
    outcomes: tuple[Outcome, ...] = ()
    # Of every column that is declared ordinal, a mere predictor too.
    ordinal_scales: tuple[tuple[str, OrdinalScale], ...] = ()
    # The text predictors. `columns` holds their dummies in their place.
    categories: tuple[Categories, ...] = ()
    # Whether the factors' variances among the groups' covariances set their scales.
    std_lv: bool = False

    @property
    def sources(self) -> dict[str, str]:
        """For each of `columns`, the data's column that it comes from."""
        of_dummies = {name: each.column for each in self.categories for name in each.dummies}
        return {name: of_dummies.get(name, name) for name in self.columns}

    def explained_by(self, equation: Equation) -> Expr:
        """Its left side; for a column that is not normal, the underlying variable."""
        own = (underlying(o.column) for o in self.outcomes if o.label == equation.label)
        return next(own, equation.left)

    def categories_of(self, variable: Expr) -> Categories | None:
        """The text predictor that it is a dummy of."""
        own = (each for each in self.categories if variable in map(column, each.dummies))
        return next(own, None)

    def dummies_with(self, variable: Expr) -> list[Expr]:
        """All the dummies of that predictor; none if `variable` is no dummy."""
        own = self.categories_of(variable)
        return [*map(column, own.dummies)] if own else []

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(equation.label for equation in self.groups[0].equations)

    @property
    def all_constraints(self) -> list[Constraint]:
        return [c for group in self.groups for c in group.constraints] + list(self.constraints)
