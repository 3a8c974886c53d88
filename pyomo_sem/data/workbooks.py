"""Spreadsheets (xlsx, xls, ods), read with calamine."""

import io
from typing import cast

import pandas as pd
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from pyomo_sem.data.cells import Notation, tidy
from pyomo_sem.data.frames import FileTable, build_table, check_name_count
from pyomo_sem.data.header import HEAD_ROWS, Header, has_number, is_blank, read_header
from pyomo_sem.data.origin import Origin
from pyomo_sem.data.read_options import ReadOptions
from pyomo_sem.data.stray_cells import StrayCells, without_stray_rows
from pyomo_sem.data.workbook_parts import repacked
from pyomo_sem.errors import DataError, listing

Grid = list[list[object]]
Corner = tuple[int, int]
Merged = list[tuple[Corner, Corner]]


def read_workbook(raw: bytes, file: str, options: ReadOptions) -> FileTable:
    grid, merged, strays, file = load_sheet(raw, file, options.sheet)
    warnings = strays.warnings(file)
    head = grid[: HEAD_ROWS + (options.header_row or 0)]
    header = read_header(head, options.header_row, options.names, file)
    names = _fill_merged(grid, merged, header)
    if options.names:
        check_name_count(names, head[header.first_case :], file)
    numbered = enumerate(grid[header.first_case :], header.first_case + 1)
    # Counting is quick, which matters in a sheet of mostly empty rows.
    filled = {at: row for at, row in numbered if row.count("") < len(row) and not is_blank(row)}
    filled, strays = without_stray_rows(filled)
    body = pd.DataFrame(
        [[None if cell == "" else cell for cell in row] for row in filled.values()],
        index=pd.Index(filled, dtype=int),
        columns=range(len(grid[0])),
    )
    notation = Notation(options.decimal, declared=options.decimal is not None, by_column=True)
    warnings += header.warnings + strays.warnings(file)
    origin = Origin(file, notation, header.row + 1, warnings=warnings)
    texts = {at: body[at] for at in range(body.shape[1]) if body[at].dtype.kind == "O"}
    return build_table(body, names, origin, options, texts.get)


def load_sheet(
    raw: bytes, file: str, sheet: str | int | None
) -> tuple[Grid, Merged, StrayCells, str]:
    """The cells, the merged ranges, the stray cells left out, and what messages call the sheet."""
    try:
        content, strays = repacked(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _data_sheet(book, file) if sheet is None else _named_sheet(book, str(sheet), file)
        cells = book.get_sheet_by_name(name)
        grid = cast(Grid, cells.to_python(skip_empty_area=False))
        merged = cells.merged_cell_ranges or []
    except PasswordError:
        raise DataError(f"{file} is protected by a password. Save a copy without one.") from None
    except (DataError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # Damage can make calamine panic, which is not an Exception.
        if "limit exceeded" in str(error):
            raise DataError(
                f"{file} has a sheet too large to read, most likely for a stray cell far from the "
                "table. Press Ctrl+End in the sheet to find it and delete it, or save as CSV."
            ) from None
        raise DataError(
            f"{file} is damaged or is not a spreadsheet ({error}). Save it again as .xlsx or CSV."
        ) from None
    called = f"{file} (sheet '{name}')" if len(book.sheet_names) > 1 else file
    return grid, merged, strays.get(name, StrayCells()), called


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


def _fill_merged(grid: Grid, merged: Merged, header: Header) -> list[str]:
    """A cell merged downwards holds for the cases that it covers. Gives the names, so filled."""
    names = list(header.names)
    for (top, left), (bottom, _) in merged:
        if top >= header.first_case:
            for row in grid[top + 1 : bottom + 1]:
                if left < len(row) and not is_blank(row):
                    row[left] = grid[top][left]
        elif top < header.row <= bottom and left < len(names):
            names[left] = names[left] or tidy(grid[top][left])
    return names
