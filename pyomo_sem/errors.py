"""The errors and warnings that users meet. Each message names the cause and the remedy."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from inspect import currentframe


class SemError(Exception):
    """Base of every error that bad input causes."""


class ModelError(SemError):
    """The model text, or an option that describes the model, cannot be used."""


class DataError(SemError):
    """The data, or a file to read or write, cannot be used."""


class EmptyCategoryError(DataError):
    """No case has a category of an ordinal column, so a threshold has no estimate."""


class SolverError(SemError):
    """The solver is unknown, is not installed, or cannot take this problem or option."""


class OutOfMemoryError(SolverError, MemoryError):
    """The problem is too large for the computer's memory."""


class SemWarning(UserWarning):
    """A result that needs the user's attention."""


class InputWarning(SemWarning):
    """A doubt about the model or the data, raised before the fit begins."""


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turns a bare MemoryError into one with the remedy. Also a decorator."""
    try:
        yield
    except MemoryError as error:
        if isinstance(error, SemError):
            raise
        raise OutOfMemoryError(
            "The computer ran out of memory. For least squares with many cases, solver='schur' "
            "(--solver schur) needs far less than the default solver. Otherwise use fewer cases, "
            "a smaller model or a computer with more memory."
        ) from None


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest known name, with a leading space; empty if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names joined by commas, cut short so that a message stays readable."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def warn(messages: Iterable[str], category: type[SemWarning] = SemWarning) -> None:
    """As from the user's line that called into the package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pyomo_sem."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=level)
