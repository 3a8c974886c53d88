"""What a model's text says, before any name is matched with the data."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.language.source import Span

# The kind of a symbol that may yet be a latent, a column or a parameter.
NAME = "name"
DIRECTIVES = (
    "latent",
    "parameters",
    "center",
    "normalize",
    "uncorrelated",
    "start",
    "equal",
    "intercepts",
)
# It takes an expression, where the directives take names.
PENALIZE = "penalize"
# The directive that lavaan's `P =~ 0` is read as: a factor without indicators.
PHANTOM = "=~ 0"
KINDS = ("loadings", "intercepts", "thresholds", "regressions", "residuals")
# The directives that declare columns to be other than normal.
ORDERED, COUNT, CENSORED = OUTCOME_KINDS = "ordered", "count", "censored"
THRESHOLD = "|"
_THRESHOLD_NAME = re.compile(r".+\|t[0-9]+(\.g[0-9]+)?")


def is_lavaan_name(name: str) -> bool:
    """Whether it has the form of `f=~x`, `y~1`, `a~~b` or `u|t1`."""
    return "~" in name or bool(_THRESHOLD_NAME.fullmatch(name))


class Word(NamedTuple):
    """A name, or with `is_error` the label in `error(label)`."""

    text: str
    span: Span
    quoted: bool = False
    is_error: bool = False

    def is_keyword(self, *keywords: str) -> bool:
        return self.text in keywords and not self.quoted and not self.is_error


@dataclass(frozen=True)
class Formula:
    """A statement made of expressions, with the first place of each name and error label."""

    span: Span
    words: Mapping[str, Span]
    errors: Mapping[str, Span]
    sides: tuple[Expr, ...]


@dataclass(frozen=True)
class SplineCall:
    variable: Word
    span: Span
    # The number of knots, and their places if the text gives them.
    count: int
    knots: tuple[float, ...] = ()
    shapes: tuple[str, ...] = ()

    @property
    def stand_in(self) -> str:
        """A name that no text can hold, for its coefficients until the equation has a label."""
        return f"spline\n{self.variable.text}\n"


@dataclass(frozen=True)
class Fitted(Formula):
    label: Word | None
    splines: tuple[SplineCall, ...] = ()

    @property
    def outcome(self) -> str | None:
        """The name that stands alone on the left."""
        return self.sides[0].name


@dataclass(frozen=True)
class StatedComparison(Formula):
    # "==", "<=" or ">=", one between each two sides.
    operators: tuple[str, ...]
    penalty: float | None


@dataclass(frozen=True)
class Definition(Formula):
    name: Word


@dataclass(frozen=True)
class StatedPenalty(Formula):
    """A `penalize:` line. Its one side is added to the objective."""


@dataclass(frozen=True)
class Directive:
    keyword: str
    span: Span
    items: tuple[Word, ...]
    penalty: float | None = None
    # For `start:`, one for each item.
    values: tuple[float, ...] = ()
    # For `censored:`, the lower and the upper one of each item.
    limits: tuple[tuple[float, float], ...] = ()


class Modifier(NamedTuple):
    """What stands before a `*` in lavaan's syntax.

    `role` is "value" (a number, a label, or None for NA), "start", "lower", "upper" or "equal".
    """

    role: str
    entries: tuple[float | str | None, ...]
    span: Span
    per_group: bool = False


@dataclass(frozen=True)
class StatedTerm:
    """One coefficient in lavaan's syntax. An intercept is "~" with nothing on the right."""

    left: Word
    operator: str
    right: tuple[Word, ...]
    modifiers: tuple[Modifier, ...]
    span: Span

    @property
    def name(self) -> str:
        return self.left.text + self.operator + (":".join(word.text for word in self.right) or "1")

    @property
    def outcome(self) -> str:
        return self.right[0].text if self.operator == "=~" else self.left.text

    @property
    def predictors(self) -> tuple[Word, ...]:
        return (self.left,) if self.operator == "=~" else self.right


AnyStatement = Fitted | StatedComparison | Definition | StatedPenalty | Directive | StatedTerm


@dataclass(frozen=True)
class Setting:
    """All that the modifiers say of one coefficient in one group."""

    fixed: float | None = None
    label: str | None = None
    start: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class Coefficient:
    """A term, merged with its repeats. It has one setting for all groups, or one for each."""

    term: StatedTerm
    settings: tuple[Setting, ...]

    def setting(self, group: int) -> Setting:
        return self.settings[group if len(self.settings) > 1 else 0]


@dataclass(frozen=True)
class Parsed:
    """A model that has passed every check that needs no data. Equal texts give equal values."""

    text: str
    source: str
    # By label, in order: a written equation, or the variable that lavaan's terms explain.
    equations: Mapping[str, Fitted | str] = field(compare=False, repr=False)
    # Which of them set the factors' scales is settled by `resolve`.
    # All of lavaan's terms: the coefficients and the thresholds.
    modifiable: tuple[Coefficient, ...] = field(compare=False, repr=False)
    # Each after those that it uses.
    definitions: Mapping[str, Definition] = field(compare=False, repr=False)
    comparisons: tuple[StatedComparison, ...] = field(compare=False, repr=False)
    directives: tuple[Directive, ...] = field(compare=False, repr=False)
    latents: Mapping[str, Span] = field(compare=False, repr=False)
    penalties: tuple[StatedPenalty, ...] = field(compare=False, repr=False)

    @cached_property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return tuple(c for c in self.modifiable if c.term.operator != THRESHOLD)

    @cached_property
    def thresholds(self) -> tuple[Coefficient, ...]:
        return tuple(c for c in self.modifiable if c.term.operator == THRESHOLD)

    def listed(self, keyword: str) -> list[Word]:
        return [item for d in self.directives if d.keyword == keyword for item in d.items]

    @cached_property
    def fitted(self) -> list[Fitted]:
        return [entry for entry in self.equations.values() if isinstance(entry, Fitted)]

    @cached_property
    def formulas(self) -> list[Formula]:
        return [*self.fitted, *self.comparisons, *self.penalties, *self.definitions.values()]

    @cached_property
    def factors(self) -> set[str]:
        """The latents that `=~` defines."""
        measured = (c.term.left for c in self.coefficients if c.term.operator == "=~")
        return {word.text for word in (*measured, *self.listed(PHANTOM))}

    @cached_property
    def labels(self) -> set[str]:
        """The labels of parameters in lavaan's syntax."""
        return {s.label for c in self.modifiable for s in c.settings if s.label}

    @cached_property
    def declared(self) -> set[str]:
        return {word.text for word in self.listed("parameters")}

    def term_variables(self) -> Iterator[Word]:
        for coefficient in self.coefficients:
            yield coefficient.term.left
            yield from coefficient.term.right
