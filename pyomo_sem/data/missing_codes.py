"""Numbers that stand for "no answer" but were not declared: by their label, or by their place."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.screening import extremes
from pyomo_sem.errors import listing

_USUAL_CODES = frozenset(
    sign * code
    for sign in (1, -1)
    for code in (9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999, 99999, 999999)
)
# Those that are hardly ever meant as numbers.
FAR_CODES = sorted(code for code in _USUAL_CODES if code < 0 or code >= 99)
_CODES_ABOVE_A_SCALE = _USUAL_CODES | {7, 8, 55, 66, 95, 96, 555, 666, 996}
_LONGEST_SCALE = 11
# Of a column's cases, the most that may hold usual codes, and other values, outside its scale.
_SHARE_OF_CODES, _SHARE_OF_SLIPS = 1 / 3, 0.05
# If the values beyond a gap are answers, the gap is empty by chance more rarely than this: for a
# usual code above ratings, and for other values, which counts and longer scales have too.
_CHANCE_BEFORE_A_CODE, _CHANCE_BEFORE_OTHERS = 0.005, 1e-7
# Fewer cases do not show a scale.
_FEWEST_CASES = 15
# Matched in lower case and without accents.
_NO_ANSWER = re.compile(
    r"\b(do(es)? ?n.?t (know|apply|remember|wish|want to (say|answer))|do(es)? not (know|apply)"
    r"|dk|d/k|n/a|refus\w*|declined|no (answer|response|opinion|data)|non.?response|unknown"
    r"|not (applicable|answered|asked|ascertained|available|stated|known|reported|reached)"
    r"|inap\w*|iap|missing|skip(ped)?|omitted|(prefer|rather) not|can(.?t|not) (say|choose|tell)"
    r"|weiss (ich )?nicht|keine (angabe|antwort)|k\. ?a\.|verweiger\w*|fehlend\w*"
    r"|nicht (beantwortet|erhoben|gefragt|beurteil\w*)"
    r"|ne (sait|sais|se prononce) pas|nsp|(sans|pas de|non).reponse|sans (objet|opinion)"
    r"|no (sabe|se|contesta|responde|aplica|procede)|ns/nc|nao (sabe|sei|respondeu|se aplica)"
    r"|non (sa|so|risponde)|weet (ik )?(het )?niet|geen (antwoord|mening)|n\.?v\.?t"
    r"|vet (ej|inte|ikke)|ved ikke|en osaa sanoa|nie wiem|odmowa|nevim?|bilmiyorum"
    r"|не знаю|затрудняюсь|нет ответа|отказ\w*)(?!\w)"
    r"|不知道|拒绝回答|不适用|無回答|わからない|모름|무응답"
)


@dataclass(frozen=True)
class _Item:
    """A column of whole numbers, most of which lie on a scale from 0 or 1 without a gap."""

    counts: dict[int, int]
    top: int

    @classmethod
    def of(cls, values: Array) -> "_Item | None":
        head = values[:100]
        if (head > np.floor(head)).any():
            return None
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        if (
            len(distinct) > 2 * _LONGEST_SCALE
            or (distinct % 1).any()
            or counts.sum() < _FEWEST_CASES
        ):
            return None
        counted = dict(zip(map(int, distinct), counts.tolist(), strict=True))
        # A small sample may lack the lowest answers.
        top = next((value for value in (1, 2, 3) if value in counted), _LONGEST_SCALE)
        while top + 1 in counted:
            top += 1
        return cls(counted, top) if top < _LONGEST_SCALE else None

    @property
    def above(self) -> list[int]:
        return [value for value in self.counts if value > self.top]

    @property
    def below(self) -> list[int]:
        return [value for value in self.counts if value < 0]

    def share(self, values: list[int]) -> float:
        return sum(self.counts[value] for value in values) / sum(self.counts.values())


def check_codes(columns: Mapping[str, Array], labels: Mapping[str, Mapping[str, str]]) -> list[str]:
    """One warning for all the columns that seem to hold codes for missing."""
    items = {name: item for name, values in columns.items() if (item := _Item.of(values))}
    outside = _outside_their_scale(items)
    by_place = {name: [*_far_codes(v), *outside.get(name, ())] for name, v in columns.items()}
    return _warnings(columns, labels, items, by_place)


def check_labels(
    columns: Mapping[str, Array], labels: Mapping[str, Mapping[str, str]]
) -> list[str]:
    """The same for new cases, which may be too few to show a scale."""
    return _warnings(columns, labels, {}, {})


def _warnings(
    columns: Mapping[str, Array],
    labels: Mapping[str, Mapping[str, str]],
    items: Mapping[str, _Item],
    by_place: Mapping[str, Sequence[float]],
) -> list[str]:
    found: dict[str, list[float]] = {}
    meanings: dict[float, str] = {}
    for name, values in columns.items():
        own = _numeric_keys(labels.get(name, {}))
        codes = {*by_place.get(name, ()), *_labelled_codes(values, own, items.get(name))}
        if codes:
            found[name] = sorted(codes)
            meanings |= {code: own[code] for code in codes if code in own}
    if not found:
        return []
    every = sorted({int(code) if code % 1 == 0 else code for own in found.values() for code in own})
    cells = sum(int(np.isin(columns[name], own).sum()) for name, own in found.items())
    shown = [f"{code} ('{meanings[code]}')" if code in meanings else code for code in every]
    warning = (
        f"The data hold {listing(shown)} in {cells} cell(s) of {listing(map(repr, found))}, "
        f"{'which seems to be no answer' if meanings else 'apart from the other values there'}."
        f" If that means missing, give na_values={every} (--na-values); it was read as a number."
    )
    others = [
        name
        for name, values in columns.items()
        if name not in found and np.isin(values, every).any()
    ]
    if others:
        warning += (
            f" na_values holds for every column, so if such values are real in "
            f"{listing(map(repr, others), 4)}, empty the cells with codes instead."
        )
    return [warning]


def _numeric_keys(labels: Mapping[str, str]) -> dict[float, str]:
    is_numeric = re.compile(r"-?\d+(\.\d+)?").fullmatch
    return {float(code): label for code, label in labels.items() if is_numeric(code)}


def _labelled_codes(values: Array, labels: dict[float, str], item: _Item | None) -> list[float]:
    """Those whose label says so, and in any language those labelled apart from a labelled scale."""
    codes = [code for code, label in labels.items() if _NO_ANSWER.search(_without_accents(label))]
    if item is not None:
        # The scale's last point may be one that nobody chose.
        top = item.top if item.top in labels else item.top + 1
        while top + 1 in labels and top + 1 not in _CODES_ABOVE_A_SCALE:
            top += 1
        if top in labels and top + 1 not in labels and top + 1 not in item.counts:
            codes += [code for code in labels if code > top and code in _CODES_ABOVE_A_SCALE]
        if (
            0 not in labels
            and 0 not in item.counts
            and min(labels, default=0) != -max(labels, default=0)
        ):
            codes += [code for code in labels if code < 0]
    return [code for code in codes if (values == code).any()]


def _without_accents(label: str) -> str:
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", label.casefold()))
    return unicodedata.normalize("NFC", plain)


def _far_codes(values: Array) -> list[float]:
    """Usual codes far from the column's other values, and -1 to -9 below positive amounts."""
    low, high = extremes(values)
    is_small_negative = -9 <= low < 0 and low % 1 == 0
    if low not in _USUAL_CODES and high not in _USUAL_CODES and not is_small_negative:
        return []
    distinct = np.unique(values[~np.isnan(values)])
    negative, positive = distinct[distinct < 0], distinct[distinct >= 0]
    codes = []
    if is_small_negative and len(positive) > _LONGEST_SCALE and not (negative % 1).any():
        gap = positive[0] - negative[-1]
        is_repeated = np.count_nonzero(values < 0) > 2 * len(negative)
        if gap > max(2, positive[4] - positive[0]) and (is_repeated or gap >= 10):
            codes = negative.tolist()
    is_code = np.isin(distinct, list(_USUAL_CODES))
    rest = distinct[~is_code]
    if len(rest) < 2:
        return codes
    spread = rest[-1] - rest[0]
    return codes + [
        code
        for code in distinct[is_code].tolist()
        if code >= rest[-1] + spread or code <= rest[0] - spread or code < 0 <= rest[0]
    ]


def _outside_their_scale(items: Mapping[str, _Item]) -> dict[str, list[int]]:
    """Items with the same last point are judged together, since each has few such cases."""
    found: dict[str, list[int]] = {name: [] for name in items}
    # On a scale from -3 to 3, a small sample may lack 0.
    has_bipolar = any(item.below and 0 in item.counts for item in items.values())
    for name, item in items.items():
        is_mirrored = item.below[:1] == [-item.top]
        is_clear = item.top >= 4 or (item.top >= 2 and item.counts.get(1, 0) >= _FEWEST_CASES)
        is_clear &= not item.above or _may_be_codes(item)
        if 0 not in item.counts and not (has_bipolar or is_mirrored) and is_clear:
            found[name] += item.below if item.share(item.below) <= _SHARE_OF_CODES else []
    for top in {item.top for item in items.values()}:
        alike = {name: item for name, item in items.items() if item.top == top}
        suspects = {name: item for name, item in alike.items() if _may_be_codes(item)}
        beyond = [item.counts[value] for item in suspects.values() for value in item.above]
        at_top = sum(item.counts[top] for item in alike.values())
        # The point after the top would draw a fifth of the cases there, and half of those beyond.
        chance = 0.8**at_top * 0.5 ** sum(beyond)
        is_longest = not any(top + 1 in item.counts for item in items.values())
        for name, item in suspects.items():
            are_codes = all(value in _CODES_ABOVE_A_SCALE and value > 7 for value in item.above)
            is_likely = are_codes and is_longest and 0 not in item.counts
            if chance < (_CHANCE_BEFORE_A_CODE if is_likely else _CHANCE_BEFORE_OTHERS):
                found[name] += item.above
    return found


def _may_be_codes(item: _Item) -> bool:
    slips = [value for value in item.above if value not in _CODES_ABOVE_A_SCALE]
    # Counts start at 0 and have stray high values of their own.
    is_rating = 0 not in item.counts and item.top >= 4
    if slips and not (is_rating and len(slips) <= 3 and item.share(slips) <= _SHARE_OF_SLIPS):
        return False
    return bool(item.above) and item.share(item.above) <= _SHARE_OF_CODES
