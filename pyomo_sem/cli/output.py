"""What commands give back: results on standard output, all else on standard error."""

import json
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyomo_sem.errors import InputWarning
from pyomo_sem.progress import progress

# Exit statuses.
NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(record: Mapping[str, Any]) -> None:
    print(json.dumps(_plain(record), indent=2, allow_nan=False))


def print_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)


@contextmanager
def working(title: str) -> Iterator[None]:
    """Shows progress, and sends what a solver's library prints to standard error."""
    sys.stdout.flush()
    results = os.dup(1)
    os.dup2(2, 1)
    try:
        with progress(title):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(results, 1)
        os.close(results)


@contextmanager
def printing_input_warnings() -> Iterator[list[str]]:
    """Prints doubts about the model and the data as they arise, and gives the list of them."""
    printed: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        printed.append(str(message))
        print_warnings([str(message)])

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield printed
