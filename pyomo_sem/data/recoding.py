"""`Recoding`: numbers for answers that a file holds as text."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd

from pyomo_sem.data.cells import MISSING_ANYWHERE, distinct_cells, readings, tidy
from pyomo_sem.errors import DataError


def _comparable(answer: str) -> str:
    return " ".join(tidy(answer).casefold().replace("’", "'").split())


@dataclass(frozen=True)
class Recoding:
    """The user's `recode`. Letter case and spacing do not count; None stands for missing."""

    as_given: dict[str, float | None] = field(default_factory=dict)

    @classmethod
    def of(cls, recode: object) -> "Recoding":
        if recode is None:
            return cls()
        if not isinstance(recode, Mapping):
            raise DataError(
                "recode (--recode) takes answers and their numbers, such as {'Agree': 4}, not "
                f"{repr(recode)[:80]}."
            )
        numbers = {answer: _checked_number(answer, number) for answer, number in recode.items()}
        first_spelling: dict[str, str] = {}
        for answer, number in numbers.items():
            other = first_spelling.setdefault(_comparable(answer), answer)
            if numbers[other] != number:
                raise DataError(
                    f"recode (--recode) gives {other!r} and {answer!r} different numbers, but "
                    "letter case and spacing do not count. Give them the same number."
                )
        return cls(numbers)

    def apply(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[int]]:
        """The recoded frame, and the recoded columns in which "None" was given no number."""
        if not self.as_given:
            return frame, []
        numbers = {_comparable(answer): number for answer, number in self.as_given.items()}
        frame, with_none = frame.copy(deep=False), []
        for at, (_, column) in enumerate(list(frame.items())):
            if column.dtype.kind != "O":
                continue
            positions, distinct = distinct_cells(column)
            answers = [_comparable(cell) if isinstance(cell, str) else "" for cell in distinct]
            if any(answer and answer in numbers for answer in answers):
                cells = np.full(len(distinct) + 1, None)  # The last is for position -1.
                for which, answer in enumerate(answers):
                    cells[which] = (
                        numbers.get(answer, distinct[which]) if answer else distinct[which]
                    )
                frame.isetitem(at, pd.Series(cells[positions], dtype=object).infer_objects().array)
                with_none += [at] * ("none" in answers and "none" not in numbers)
        return frame, with_none


def _checked_number(answer: object, number: object) -> float | None:
    if not isinstance(answer, str) or readings(answer):
        raise DataError(
            f"recode (--recode) gives numbers to answers in words, but {answer!r} is read as a "
            "number already. To count a number as missing, give na_values (--na-values)."
        )
    if number is None or (isinstance(number, float | np.floating) and math.isnan(number)):
        return None
    if not isinstance(number, Real) or not abs(number) < 1e300:  # type: ignore[operator]
        raise DataError(
            f"recode (--recode) needs a number for {answer!r}, or None (NA) if it means missing, "
            f"not {repr(number)[:80]}. It holds for every column."
        )
    if _comparable(answer) in MISSING_ANYWHERE:
        raise DataError(
            f"recode (--recode) cannot give {answer!r} a number, since that is always read as "
            "missing. Replace it in the file."
        )
    return int(number) if float(number).is_integer() else float(number)  # type: ignore[call-overload]
