"""Merges lavaan's terms into coefficients, and settles which are fixed, labelled or free."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from pyomo_sem.errors import did_you_mean
from pyomo_sem.language import limits
from pyomo_sem.language.source import Mistake
from pyomo_sem.language.statements import THRESHOLD, Coefficient, Modifier, Setting, StatedTerm


def _identity(term: StatedTerm) -> Hashable:
    if term.operator == THRESHOLD:
        return term.name
    if term.operator == "~~":
        return frozenset((term.left.text, term.right[0].text))
    return term.outcome, tuple(sorted(word.text for word in term.predictors))


def _merged(terms: Sequence[StatedTerm]) -> list[StatedTerm]:
    """A term may be repeated to give it several modifiers, as in `NA*x + a*x`."""
    repeats: dict[Hashable, list[StatedTerm]] = {}
    for term in terms:
        if term.operator in ("~", "=~") and [w.text for w in term.predictors] == [term.outcome]:
            raise Mistake(f"'{term.outcome}' cannot explain itself. Rename one side.", term.span)
        if len(term.right) > limits.DEPTH:
            raise Mistake(f"A product has at most {limits.DEPTH} factors.", term.span)
        earlier = repeats.setdefault(_identity(term), [])
        if earlier and term.operator != "~~":
            first = earlier[0]
            if first.operator != term.operator or not (first.modifiers or term.modifiers):
                raise Mistake(f"The model already has '{first.name}'. Remove one.", term.span)
        earlier.append(term)
    return [
        replace(same[0], modifiers=tuple(m for term in same for m in term.modifiers))
        for same in repeats.values()
    ]


def _check_lengths(terms: Sequence[StatedTerm]) -> None:
    vectors = [modifier for term in terms for modifier in term.modifiers if modifier.per_group]
    for vector in vectors:
        if len(vector.entries) != len(vectors[0].entries):
            raise Mistake(
                f"This list has {len(vector.entries)} entries, and an earlier one has "
                f"{len(vectors[0].entries)}. Give each list one entry per group.",
                vector.span,
            )


def _aspect(modifier: Modifier, entry: float | str | None) -> str:
    if modifier.role == "equal" or isinstance(entry, str):
        return "label"
    return "fixed" if modifier.role == "value" else modifier.role


def _setting(term: StatedTerm, group: int, sets_scale: bool) -> Setting:
    said: dict[str, Any] = {}
    for modifier in term.modifiers:
        entry = modifier.entries[group if modifier.per_group else 0]
        aspect = _aspect(modifier, entry)
        if said.setdefault(aspect, entry) != entry:
            advice = " A product of variables is written X:Z." if aspect == "label" else ""
            noun = aspect if aspect == "label" else f"{aspect} value"
            raise Mistake(f"'{term.name}' has a second {noun}. Keep one.{advice}", modifier.span)
    if sets_scale and "fixed" not in said:
        if said.keys() - {"label"}:
            what = "first loading" if term.operator == "=~" else "variance under std_lv"
            raise Mistake(
                f"A factor's {what} is fixed at 1, so it takes no start value or bound. "
                "Free it with 'NA*', or fix it at another number.",
                term.span,
            )
        said["fixed"] = 1.0
    return Setting(**said)


def _follow_equal(coefficients: list[Coefficient]) -> list[Coefficient]:
    """`equal("f=~x2")*x3` gives both coefficients one label."""
    by_name = {coefficient.term.name: coefficient for coefficient in coefficients}
    shared: dict[str, str] = {}
    modifiers = [(c, modifier) for c in coefficients for modifier in c.term.modifiers]
    written = {entry for _, m in modifiers if m.role == "value" for entry in m.entries}
    for coefficient, modifier in modifiers:
        if modifier.role == "equal" and modifier.entries[0] not in written:
            target = str(modifier.entries[0]).replace(" ", "")
            if target not in by_name:
                raise Mistake(
                    f"The model has no term '{target}'.{did_you_mean(target, by_name)} "
                    "Give both terms the same label instead.",
                    modifier.span,
                )
            label = shared.get(target) or by_name[target].settings[0].label or target
            shared[target] = shared[coefficient.term.name] = label
    return [
        replace(c, settings=tuple(replace(s, label=shared[c.term.name]) for s in c.settings))
        if c.term.name in shared
        else c
        for c in coefficients
    ]


def _spread_fixed_labels(coefficients: list[Coefficient]) -> list[Coefficient]:
    """A label on a fixed coefficient, such as a first loading, fixes all that carry it."""
    values: dict[str | None, float] = {}
    for coefficient in coefficients:
        for setting in coefficient.settings:
            label, fixed = setting.label, setting.fixed
            if label and fixed is not None and values.setdefault(label, fixed) != fixed:
                raise Mistake(
                    f"The label '{label}' is fixed at both {values[label]:g} and {fixed:g}. "
                    "Use two labels.",
                    coefficient.term.span,
                )

    def with_value(setting: Setting) -> Setting:
        return replace(setting, fixed=values.get(setting.label, setting.fixed))

    return [Coefficient(c.term, tuple(map(with_value, c.settings))) for c in coefficients]


def coefficients_of(
    terms: Sequence[StatedTerm], scaling: Iterable[StatedTerm] = ()
) -> tuple[Coefficient, ...]:
    """The `scaling` terms are fixed at 1, unless they have `NA*` or another value."""
    _check_lengths(terms)
    coefficients: list[Coefficient] = []
    scales = set(map(_identity, scaling))
    parts = 0
    for term in _merged(terms):
        sets_scale = _identity(term) in scales
        groups = max((len(modifier.entries) for modifier in term.modifiers), default=1)
        parts += groups * len(term.modifiers)
        if parts > limits.TERM_PARTS:
            message = f"The model's terms have more than {limits.TERM_PARTS:,} parts. Shorten it."
            raise Mistake(message, term.span)
        settings = tuple(_setting(term, group, sets_scale) for group in range(groups))
        coefficients.append(Coefficient(term, settings))
    return tuple(_spread_fixed_labels(_follow_equal(coefficients)))
