"""The cells of a file that holds a covariance or correlation matrix."""

import io
import re
from pathlib import Path

from pyomo_sem.data.cells import is_number
from pyomo_sem.data.delimited import spaces_to_tabs
from pyomo_sem.data.delimited_cases import long_cells_allowed, split_rows
from pyomo_sem.data.encodings import to_utf8
from pyomo_sem.data.formats import load_file
from pyomo_sem.data.matrix_tables import Grid, plain
from pyomo_sem.data.read_options import ReadOptions
from pyomo_sem.data.reading import refuse_idle_options
from pyomo_sem.errors import DataError

# More than the matrix of any model that can be fitted.
_MOST_ROWS = 3000


def _split(text: bytes, delimiter: str) -> Grid:
    if delimiter == " ":
        text, delimiter = spaces_to_tabs(text), "\t"
    with long_cells_allowed():
        return list(split_rows(io.BytesIO(text), delimiter))


def _merit(grid: Grid) -> int:
    return sum(is_number(plain(cell)) for row in grid for cell in row)


def read_grid(path: Path, options: ReadOptions) -> tuple[Grid, str]:
    """The cells, and what messages call the file."""
    file = load_file(path)
    if file.format not in ("text", "spreadsheet"):
        raise DataError(
            f"A matrix is read from text files and spreadsheets, and {file.name} is in "
            f"{file.format} format. Save it as CSV or .xlsx."
        )
    refuse_idle_options(file, options)
    if file.format == "spreadsheet":
        from pyomo_sem.data.workbooks import load_sheet

        grid, _, _, name = load_sheet(file.content, file.name, options.sheet)
        _refuse_cases(len(grid), name)
        return grid, name
    text = to_utf8(file.content, file.name, options.encoding)[0]
    text = re.sub(rb'\A"?sep=.*\n', b"", text)  # Excel's first line
    _refuse_cases(text.strip().count(b"\n"), file.name)
    grids = (_split(text, sign) for sign in options.delimiter_sign or "\t;,| ")
    return max(grids, key=_merit), file.name


def _refuse_cases(rows: int, file: str) -> None:
    if rows > _MOST_ROWS:
        raise DataError(
            f"{file} has {rows:,} rows, too many for a covariance matrix. If they are cases, fit "
            "the file itself, without Moments (--moments)."
        )
