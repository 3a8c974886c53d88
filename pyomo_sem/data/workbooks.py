"""Spreadsheets (xlsx, xls, ods), read with calamine."""

import io

import pandas as pd
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from pyomo_sem.data.cells import Notation, tidy
from pyomo_sem.data.faulty_cells import with_faults_as_text
from pyomo_sem.data.layout import HEAD_ROWS, Layout, build_frame, find_layout, has_number, is_blank
from pyomo_sem.data.origin import Origin
from pyomo_sem.errors import DataError, listing

Grid = list[list[object]]
Corner = tuple[int, int]


def read_workbook(
    raw: bytes,
    file: str,
    *,
    sheet: str | int | None,
    decimal: str | None,
    header_row: int | None,
    id_column: str | None,
) -> pd.DataFrame:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(with_faults_as_text(raw)))
        name = _data_sheet(book, file) if sheet is None else _named_sheet(book, str(sheet), file)
        cells = book.get_sheet_by_name(name)
        grid: Grid = [list(row) for row in cells.to_python(skip_empty_area=False)]
        merged = cells.merged_cell_ranges or []
    except PasswordError:
        raise DataError(f"{file} is protected by a password. Save a copy without one.") from None
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Damage can make calamine panic, which is not an Exception.
        raise DataError(
            f"{file} is damaged or is not a spreadsheet ({error}). Unpack it if it is an "
            "archive, or save it again as .xlsx or CSV."
        ) from None
    if len(book.sheet_names) > 1:
        file = f"{file} (sheet '{name}')"
    layout = find_layout(grid[: HEAD_ROWS + (header_row or 0)], header_row, file)
    _fill_merged(grid, merged, layout)
    cases = {
        number: [None if cell == "" else cell for cell in row]
        for number, row in enumerate(grid[layout.first_case :], layout.first_case + 1)
        if not is_blank(row)
    }
    body = pd.DataFrame(
        list(cases.values()), index=pd.Index(cases, dtype=int), columns=range(len(grid[0]))
    )
    notation = Notation(decimal, declared=decimal is not None, by_column=True)
    origin = Origin(file, notation, layout.header + 1, warnings=layout.warnings)
    return build_frame(body, grid[layout.header], origin, id_column)


def _named_sheet(book: CalamineWorkbook, wanted: str, file: str) -> str:
    # Never by position: pandas counts sheets from 0 and R from 1.
    if wanted in book.sheet_names:
        return wanted
    for name in book.sheet_names:
        if tidy(name).casefold() == tidy(wanted).casefold():
            return name
    raise DataError(
        f"{file} has no sheet named '{wanted}'. Give sheet= (--sheet) one of these names: "
        f"{listing(book.sheet_names, 20)}."
    )


def _data_sheet(book: CalamineWorkbook, file: str) -> str:
    """The only visible sheet with numbers in it."""
    heads = {
        sheet.name: book.get_sheet_by_name(sheet.name).to_python(nrows=HEAD_ROWS)
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    }
    candidates = [name for name, head in heads.items() if sum(map(has_number, head)) > 1]
    if not candidates:
        candidates = [name for name, head in heads.items() if head]
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise DataError(
            f"{file} has several sheets that could hold the data: {listing(candidates, 20)}. "
            f"Choose one, as in sem.read_data(path, sheet='{candidates[0]}') or with --sheet."
        )
    raise DataError(
        f"{file} has no visible sheet with data. Check the file, or name a hidden sheet with "
        f"sheet= (--sheet); its sheets are: {listing(book.sheet_names, 20)}."
    )


def _fill_merged(grid: Grid, merged: list[tuple[Corner, Corner]], layout: Layout) -> None:
    """A cell merged downwards holds for the cases that it covers, or for the header."""
    for (top, left), (bottom, _) in merged:
        if top >= layout.first_case:
            covered = grid[top + 1 : bottom + 1]
        else:
            covered = [grid[layout.header]] if top < layout.header <= bottom else []
        for row in covered:
            if left < len(row) and not is_blank(row):
                row[left] = grid[top][left]
