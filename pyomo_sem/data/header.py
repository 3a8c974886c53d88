"""Finds the column names of a text file or a sheet, and the row where its cases begin."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from statistics import median_high

from pyomo_sem.data.cells import is_number, is_text, readings, tidy
from pyomo_sem.errors import DataError

Row = Sequence[object]

# The header is looked for in this many rows from the top.
HEAD_ROWS = 200
_MOST_LABEL_ROWS = 3
# Enough cases to show which columns hold numbers.
_SAMPLE_ROWS = 10
# SurveyMonkey's second row has these below a question that has only one column.
_NOT_NAMES = ("Response", "Open-Ended Response")


@dataclass(frozen=True)
class Header:
    """The names of a table's columns. Rows are positions in the file, from 0."""

    names: list[str]
    # -1 for a file without a row of names.
    row: int
    first_case: int
    warnings: tuple[str, ...] = ()


def is_blank(row: Row) -> bool:
    return not any(tidy(cell) for cell in row)


def has_number(row: Row) -> bool:
    return any(is_number(cell) for cell in row)


def read_header(
    head: Sequence[Row], header_row: int | None, names: list[str] | None, file: str
) -> Header:
    """`header_row` and `names` are the user's. Given both, the names replace that row's."""
    filled = [at for at, row in enumerate(head) if not is_blank(row)]
    if not filled:
        raise DataError(
            f"{file} is empty, or starts with {HEAD_ROWS} empty rows. It needs a row of column "
            "names and a row for each case; header_row= (--header-row) says where they start."
        )
    if header_row is not None and header_row - 1 not in filled:
        raise DataError(
            f"Row {header_row} of {file} is empty. header_row (--header-row) is the row of "
            "the column names, counted from 1."
        )
    is_guessed = header_row is None and not names
    row = find_header_row(head) if is_guessed else (header_row or 0) - 1
    below = [at for at in filled if at > row]
    if is_guessed and _is_a_case(head[row], [head[at] for at in below]):
        raise DataError(
            f"{file} has no column names: row {row + 1} holds values, as the rows below do. Give "
            "the names in their order with names=[...] in read_data (--names y1,y2,x). If that "
            f"row does hold the names, give header_row={row + 1} (--header-row)."
        )
    names = names or [tidy(cell) for cell in head[row]]
    for at in below[:2]:
        if _is_qualtrics_ids(head[at]):
            return Header(names, row, at + 1)
    labels = _label_rows(head, below)
    first_case = max(labels, default=row) + 1
    if is_guessed and labels[:1] == [row + 1] and (joined := _joined(head[row], head[row + 1])):
        names, labels = joined, labels[1:]
    elif is_guessed and row > 0 and (joined := _joined(head[row - 1], head[row])):
        # The lower row is the fuller one, so all its names stay.
        pairs = zip_longest(names, joined, fillvalue="")
        names = [own if own not in ("", *_NOT_NAMES) else other for own, other in pairs]
    warnings = tuple(
        f"Row {at + 1} of {file} has text where the rows below have numbers, so it was left out "
        f"as labels or units. If it holds the column names, give header_row={at + 1} "
        "(--header-row); if it is a case, correct it."
        for at in labels
    )
    return Header(names, row, first_case, warnings)


def find_header_row(head: Sequence[Row]) -> int:
    """The fullest row above the first cases. `head` has a row that is not blank."""
    filled = {at: count for at, row in enumerate(head) if (count := sum(map(bool, map(tidy, row))))}
    rows = list(filled)
    width = median_high(filled[at] for at in rows[len(rows) // 2 :])
    wide = [at for at in rows if 2 * filled[at] > width]
    # One row with a number may be a note ("N, 301"); two in a row are cases.
    pairs = zip(wide, wide[1:] + wide[-1:], strict=True)
    start = next((a for a, b in pairs if has_number(head[a]) and has_number(head[b])), wide[0])
    for position, at in enumerate(rows):
        if position and _is_qualtrics_ids(head[at]):  # Below the names and the question texts.
            return rows[max(0, position - 2)]
        if at > start + _MOST_LABEL_ROWS:
            break

    def names(at: int) -> int:
        # An empty first cell counts, since it stands above R's row names.
        return len({tidy(cell) for cell in head[at][1:]} - {""}) + 1

    def variable_names(at: int) -> int:
        return sum(name.replace(".", "_").isidentifier() for name in {*map(tidy, head[at])})

    above = [at for at in rows if at < start and not has_number(head[at])]
    best = max(above, key=names, default=start)
    # A repeated or numeric name must not hand the header to the question texts below it.
    for at in rows[: rows.index(best) if above else 0]:
        is_as_full = filled[at] >= filled[best] and 3 * names(at) >= 2 * names(best)
        if is_as_full and variable_names(at) > variable_names(best):
            return at
    return best if 2 * names(best) > width or all(map(is_number, head[start])) else start


def _is_qualtrics_ids(row: Row) -> bool:
    return any(str(cell).startswith(('{"ImportId"', "{'ImportId'")) for cell in row)


def _is_a_case(row: Row, below: Sequence[Row]) -> bool:
    """Whether it has values where the rows below have. Years or item numbers are names."""
    if not any(map(is_text, row)):
        return has_number(row)
    columns = [column for column in zip(row, *below[:_SAMPLE_ROWS], strict=False) if column[1:]]
    numeric = [column for column in columns if has_number(column[1:])]
    if any(is_text(column[0]) for column in numeric):
        return False
    own = [_value(column[0]) for column in numeric if is_number(column[0])]
    # Names do not repeat, and fractions that are names, such as doses, are in order.
    are_unordered_fractions = any(value % 1 for value in own) and own != sorted(own)
    return len(set(own)) < len(own) or are_unordered_fractions


def _value(cell: object) -> float:
    return min(readings(str(cell)).values(), key=abs, default=0.0)


def _label_rows(head: Sequence[Row], below: list[int]) -> list[int]:
    """The first rows, if they have text in most of the columns where later rows have numbers."""
    first = next((count for count, at in enumerate(below) if has_number(head[at])), None)
    if first is None or first > _MOST_LABEL_ROWS:
        return []
    later = [head[at] for at in below[first + 1 : first + _SAMPLE_ROWS]]
    cases = [head[below[first]], *later]
    numeric = {column for row in cases for column, cell in enumerate(row) if is_number(cell)}
    labels = []
    for at in below[: min(first + 1, _MOST_LABEL_ROWS)]:
        cells = [cell for column, cell in enumerate(head[at]) if column in numeric]
        texts = [cell for cell in cells if is_text(cell)]
        if has_number(cells):
            # A label may be a number. A case's "refused" differs from labels in that it recurs.
            recurring = {cell for row in later for cell in row}
            texts = [text for text, uses in Counter(texts).items() if uses == 1]
            texts = [text for text in texts if text not in recurring]
            if len(texts) < 3 * sum(map(is_number, cells)):
                break
        if len(texts) < max(2, len(numeric) / 2):
            break
        labels.append(at)
    return labels


def _joined(upper: Row, lower: Row) -> list[str] | None:
    """The names from a row of questions over a row of their items, as SurveyMonkey writes them."""
    pairs = list(zip_longest(map(tidy, upper), map(tidy, lower), fillvalue=""))
    only_above = sum(bool(question and not item) for question, item in pairs)
    only_below = [bool(item and not question) for question, item in pairs]
    if not (pairs[0][0] and not pairs[0][1] and any(only_below)) or has_number(upper):
        return None
    # One cell alone is a title.
    if only_above == sum(bool(question) for question, _ in pairs) == 1:
        return None
    has_several_items = [*only_below[1:], False]
    return [
        item if item and (several or not question) else question
        for (question, item), several in zip(pairs, has_several_items, strict=True)
    ]
