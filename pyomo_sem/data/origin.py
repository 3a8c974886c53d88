"""`Origin`: what `read_data` knows of a frame's file, so that messages can point into it."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from zlib import crc32

import pandas as pd

from pyomo_sem.data.cells import Notation

_KEY = "pyomo_sem"
# By `Origin.file`. Kept apart from the frames, whose attrs end up in files that users share.
_files_read: dict[str, set[Path]] = {}


@dataclass(frozen=True)
class Origin:
    """Travels in `DataFrame.attrs` as one JSON text, which pandas copies and saves cheaply."""

    # Its name, and the sheet if it has several.
    file: str = ""
    notation: Notation = field(default_factory=Notation)
    # Rows count from 1, as a spreadsheet shows them. 0 for a format without a header row.
    header_row: int = 0
    skipped_rows: tuple[int, ...] = ()
    guessed_encoding: bool = False
    warnings: tuple[str, ...] = ()
    # Those given to `read_data`, as Python.
    options: str = ""
    fingerprint: int = 0

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Origin":
        try:
            fields = json.loads(frame.attrs[_KEY])
            return cls(**fields | {"notation": Notation(**fields["notation"])})
        except (KeyError, TypeError, ValueError):
            return cls()

    @property
    def description(self) -> str:
        return f"{self.file}, read with {self.options}" if self.options else self.file

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs[_KEY] = json.dumps(asdict(replace(self, fingerprint=_fingerprint(frame))))
        return frame

    def with_warnings(self, frame: pd.DataFrame, warnings: tuple[str, ...]) -> pd.DataFrame:
        """For a frame that is not as it was read, and so must keep the old fingerprint."""
        frame.attrs[_KEY] = json.dumps(asdict(replace(self, warnings=(*self.warnings, *warnings))))
        return frame

    def is_as_read(self, frame: pd.DataFrame) -> bool:
        """Whether the frame still has the rows of its file, in their order."""
        return bool(self.file) and self.fingerprint == _fingerprint(frame)

    def row(self, frame: pd.DataFrame, position: int) -> str:
        """Where a case is: in the file while the frame keeps the file's rows, else by its label."""
        if not self.is_as_read(frame):
            label = frame.index[position : position + 1].tolist()[0]
            return f"row {position + 1} (index {label!r})"
        row = self.header_row + position + 1
        for skipped in self.skipped_rows:
            row += skipped <= row
        return f"row {row} of {self.file}"


def remember_file(frame: pd.DataFrame, path: Path) -> None:
    _files_read.setdefault(Origin.of(frame).file, set()).add(path.absolute())


def data_files(frame: pd.DataFrame) -> tuple[Path, ...]:
    """Those that `read_data` may have read it from."""
    return tuple(_files_read.get(Origin.of(frame).file, ()))


def _fingerprint(frame: pd.DataFrame) -> int:
    sample = frame.iloc[:: max(1, len(frame) // 50), :10]
    cells = (*sample.index.tolist(), *sample.to_numpy(object).flat)
    return crc32("\n".join(map(str, cells)).encode(errors="replace")) + len(frame)
