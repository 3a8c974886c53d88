"""`ReadOptions`: the options of `read_data`, checked."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Integral

from pyomo_sem.data.cells import MissingCodes, tidy
from pyomo_sem.data.recoding import Recoding
from pyomo_sem.errors import DataError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_row: int | None
    names: list[str] | None
    recode: Recoding
    na_values: MissingCodes
    id_column: str | None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal (--decimal) must be '.' or ',', not {self.decimal!r}.")
        row = self.header_row
        if row is not None and not (isinstance(row, Integral) and 0 < row < 2**31):
            raise DataError(
                "header_row (--header-row) is the row of the column names, counted from 1; "
                f"{row!r} is not such a row."
            )
        if self.encoding is not None:
            _check_encoding(self.encoding)

    @property
    def delimiter_sign(self) -> str | None:
        if self.delimiter is None:
            return None
        sign = _DELIMITER_NAMES.get(str(self.delimiter).lower(), str(self.delimiter))
        if len(sign) != 1 or not sign.isascii() or sign in '"\r\n\0.' or sign.isalnum():
            raise DataError(
                "delimiter (--delimiter) must be one sign such as ',' or ';', or 'tab' or "
                f"'space', not {self.delimiter!r}."
            )
        return sign

    def as_python(self) -> str:
        """Those that were given. The sheet is named with the file."""
        given = {
            "encoding": self.encoding,
            "delimiter": self.delimiter,
            "decimal": self.decimal,
            "header_row": self.header_row and int(self.header_row),
            "names": self.names,
            "recode": self.recode.as_given or None,
            "na_values": sorted(self.na_values.texts) or None,
            "id_column": self.id_column,
        }
        return ", ".join(f"{key}={value!r}" for key, value in given.items() if value is not None)


# Those that `fit` does not take.
READING_OPTIONS = tuple(field.name for field in fields(ReadOptions) if field.name != "na_values")


def checked_names(names: object) -> list[str] | None:
    """A list, or one text with commas or else spaces between the names."""
    if names is None:
        return None
    if isinstance(names, str):
        names = names.split(",") if "," in names else names.split()
    is_ordered = isinstance(names, Iterable) and not isinstance(names, set | frozenset | dict)
    given = list(names) if is_ordered else []  # type: ignore[call-overload]
    if not given or not all(isinstance(name, str) and tidy(name) for name in given):
        raise DataError(
            "names (--names) takes a name for each column, in the file's order, such as "
            f"['y1', 'y2', 'x'], not {repr(names)[:80]}."
        )
    tidied = [tidy(name) for name in given]
    name, uses = Counter(tidied).most_common(1)[0]
    if uses > 1:
        raise DataError(f"names (--names) has '{name}' {uses} times. Give each column its own.")
    return tidied


def _check_encoding(encoding: str) -> None:
    try:
        "".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f"{encoding!r} is not a known encoding. Give encoding= (--encoding) a name such as "
            "utf-8, utf-16 or cp1252."
        ) from None
