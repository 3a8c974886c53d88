"""Why a column cannot be read as numbers, and what to do about it."""

import pandas as pd

from pyomo_sem.data.cells import NotANumber, distinct_cells, is_number, is_text, readings
from pyomo_sem.errors import listing

# More different answers than these are free text, not a scale.
_MOST_ANSWERS = 15
_ON_DUMMIES = (
    "A column of words becomes dummies by itself only if it stands after '~' and nowhere else: "
    "not as an outcome or an indicator, and not in an equation with '=', a '~~' or a constraint. "
    "There, name each of its dummies in backticks: `column[level]`."
)


def explain(name: str, column: pd.Series, refusal: NotANumber, row: str, from_file: bool) -> str:
    cell = str(refusal.cell)
    place = f"{shown(cell)} in {row}"
    if refusal.cause == "date":
        return (
            f"Column '{name}' has a date or time, {place}. Turn it into a number, such as "
            "days since a start; if a spreadsheet made a date of a number, enter it again."
        )
    if refusal.cause == "mark":
        return f"Column '{name}' has {place}, which {_doubt_on_mark(cell, from_file)}"
    if cell.startswith("="):
        return (
            f"Column '{name}' has a formula without a result, {place}. Open the file in a "
            "spreadsheet program, recalculate it and save it again."
        )
    if isinstance(column.dtype, pd.CategoricalDtype) and not from_file:
        return (
            f"Column '{name}' has categories where numbers are needed: {place}. If they are "
            "the value labels of an SPSS or Stata file, pass the file's path, or read it with "
            f"sem.read_data, which keeps the codes. Otherwise code them as numbers, or make the "
            f"Categorical ordered and name it under 'ordered:'. {_ON_DUMMIES}"
        )
    if cell.startswith("#"):
        return (
            f"Column '{name}' has a spreadsheet error where a number is needed: {place}. Correct "
            f"it; if it means missing, give na_values=[{shown(cell)}] (--na-values)."
        )
    cells = distinct_cells(column.dropna().head(1000))[1]
    answers = [str(answer) for answer in cells if is_text(answer)] or [cell]
    recoding = how_to_recode(answers[0], from_file)
    if any(map(is_number, cells)):
        return (
            f"Column '{name}' has text where a number is needed: {place}. Correct it; if it "
            f"means missing, give na_values=[{shown(cell)}] (--na-values). If it is a point of "
            f"a scale, give it its number {recoding}."
        )
    on_scale = (
        f" If its answers ({listing(map(shown, answers), _MOST_ANSWERS)}) are points of a scale, "
        f"give each its number {recoding}."
    )
    if len(answers) == 2:
        on_scale += " If it is a binary outcome or item, name it under 'ordered:'."
    return (
        f"Column '{name}' has text where a number is needed: {place}."
        f"{on_scale * (len(answers) <= _MOST_ANSWERS)} Code its categories as columns of 0 and 1 "
        f"if they have no order, or fit them as groups with group= (--group). {_ON_DUMMIES}"
    )


def shown(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:60] + "…")


def _doubt_on_mark(cell: str, from_file: bool) -> str:
    options = readings(cell)
    doubt = (
        f"could be {options['.']:.12g} or {options[',']:.12g}"
        if len(options) == 2
        else "does not have the decimal mark of the other numbers"
    )
    remedy = (
        "Write all numbers alike, or name the decimal mark with decimal='.' or "
        "decimal=',' in read_data (--decimal)."
        if from_file
        else "Convert the column to numbers, or read its file with sem.read_data(decimal=)."
    )
    return f"{doubt}. {remedy}"


def how_to_recode(answer: str, from_file: bool) -> str:
    pairs = f"{{{shown(answer)}: NUMBER, ...}}"
    if not from_file:
        return f"with data.replace({pairs}), or with recode= in sem.read_data"
    return f'with recode={pairs} in read_data (--recode "{answer[:60]}=NUMBER", once for each)'
