"""A study's finished fits on disk: a line of JSON that says which study, then one for each fit."""

import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pyomo_sem.data.writing import PathName, atomic_output, check_output
from pyomo_sem.errors import DataError, listing
from pyomo_sem.simulation.trials import Trial
from pyomo_sem.version import __version__

_FORMAT, _VERSION = "pyomo-sem study", 1
# In the header, the release that began the file; in a fit's line, another that made the fit.
_RELEASE = "the version of pyomo-sem"


def _line(record: object) -> bytes:
    return json.dumps(record, default=repr).encode() + b"\n"


def _parsed(line: bytes) -> dict[str, Any]:
    """Empty if the line is not a JSON object."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _trial(record: Mapping[str, Any], width: int) -> Trial | None:
    kinds = {"n": int, "method": str, "sample": int, "status": str}
    kinds |= dict.fromkeys(("warnings", "estimates", "errors"), list)
    if {name: type(value) for name, value in record.items()} != kinds:
        return None
    trial = Trial(**record)
    is_sound = (
        len(trial.estimates) == len(trial.errors) in (0, width)
        and all(isinstance(value, float | None) for value in (*trial.estimates, *trial.errors))
        and all(isinstance(warning, str) for warning in trial.warnings)
    )
    return trial if is_sound else None


class Checkpoint:
    """`identity` holds all that decides a fit's result, under names that users know."""

    def __init__(self, path: PathName, identity: Mapping[str, Any], inputs: Iterable[Path]) -> None:
        check_output(path, inputs)
        self._path = Path(path).expanduser()
        study = {_RELEASE: __version__, **identity}
        self._header = _line({"format": _FORMAT, "version": _VERSION, "study": study})
        self._began_with = __version__
        self._releases: dict[tuple[int, str, int], str] = {}
        self._width = len(identity["report"])

    @contextmanager
    def _opened(self, mode: str) -> Iterator[Any]:
        try:
            with self._path.open(mode) as file:
                yield file
        except OSError as error:
            raise DataError(
                f"Cannot use the checkpoint {self._path}: {error.strerror or error}. "
                "Mend that and run the study again; it keeps the fits that were written."
            ) from None

    def _check_header(self, line: bytes) -> None:
        header, own = _parsed(line), _parsed(self._header)["study"]
        del own[_RELEASE]
        if header.get("format") != _FORMAT or not line.endswith(b"\n"):
            problem = "is not a study's checkpoint"
        elif header.get("version") != _VERSION or not isinstance(header.get("study"), dict):
            problem = f"has the format version {header.get('version')}, and we read {_VERSION}"
        elif other := [k for k in own if _line(header["study"].get(k)) != _line(own[k])]:
            problem = f"belongs to another study: it differs in {listing(other)}"
        else:
            self._began_with = str(header["study"].get(_RELEASE))
            return
        raise DataError(f"{self._path} {problem}. It is left as it is; name another checkpoint.")

    def resume(self) -> list[Trial]:
        """The fits that are done. Starts the file if it is new."""
        if not self._path.exists() or self._path.stat().st_size == 0:
            with atomic_output(self._path) as temporary:
                temporary.write_bytes(self._header)
        trials = []
        with self._opened("rb+") as file:
            self._check_header(file.readline())
            for number, line in enumerate(iter(file.readline, b""), start=2):
                record = _parsed(line)
                release = str(record.pop(_RELEASE, self._began_with))
                if not line.endswith(b"\n"):  # the interruption cut it short
                    file.truncate(file.tell() - len(line))
                elif trial := _trial(record, self._width):
                    trials.append(trial)
                    self._releases[trial.key] = release
                else:
                    raise DataError(
                        f"Line {number} of the checkpoint {self._path} is damaged. "
                        "Delete that line, and its fit will be done again."
                    )
        return trials

    def add(self, trials: Iterable[Trial]) -> None:
        release = {} if self._began_with == __version__ else {_RELEASE: __version__}
        with self._opened("ab") as file:
            file.write(b"".join(_line(asdict(trial) | release) for trial in trials))
            file.flush()
            os.fsync(file.fileno())

    def warnings(self, trials: Iterable[Trial]) -> list[str]:
        """A warning, if another release made any of these fits."""
        counts = Counter(self._releases.get(trial.key, __version__) for trial in trials)
        shares = listing(f"{count} from version {release}" for release, count in counts.items())
        message = (
            f"The checkpoint holds fits from another version of pyomo-sem than this one, "
            f"{__version__}: the study has {shares}. Versions can give different estimates. "
            "To do all fits with this one, name a new checkpoint."
        )
        return [message] if counts.keys() - {__version__} else []
