"""Shows that long work is under way: on a terminal's standard error, and nowhere else."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import parent_process
from typing import Any

# Work that ends sooner shows nothing, and does not pay for importing Rich.
_SECONDS_BEFORE_SHOWING = 0.5


class _Display:
    """One for all nested work: a line for each level, innermost last."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._bars: Any = None
        self._lines: list[list[Any]] = []  # title, total, done, and Rich's number once shown
        self._timer: threading.Timer | None = None

    def _show(self) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

        with self.lock:
            if self._bars is None and self._lines:
                columns = SpinnerColumn(), *Progress.get_default_columns()[:3], TimeElapsedColumn()
                self._bars = Progress(
                    *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
                )
                self._bars.start()
                self._draw()

    def _draw(self) -> None:
        for line in self._lines if self._bars is not None else ():
            title, total, done, number = line
            line[3] = self._bars.add_task(title, total=total) if number is None else number
            # A spinner has nothing to add to the work inside it.
            visible = total is not None or line is self._lines[-1]
            title += f", step {done}" * (total is None and done > 0)
            self._bars.update(line[3], completed=done, visible=visible, description=title)

    @contextmanager
    def line(self, title: str, total: int | None) -> Iterator[Callable[[], None]]:
        line: list[Any] = [title, total, 0, None]

        def advance() -> None:
            with self.lock:
                line[2] += 1
                self._draw()

        with self.lock:
            self._lines.append(line)
            self._draw()
            if len(self._lines) == 1:
                self._timer = threading.Timer(_SECONDS_BEFORE_SHOWING, self._show)
                self._timer.daemon = True
                self._timer.start()
        try:
            yield advance
        finally:
            with self.lock:
                self._lines = [other for other in self._lines if other is not line]
                if line[3] is not None:
                    self._bars.remove_task(line[3])
                    self._draw()
                if not self._lines and self._timer is not None:
                    self._timer.cancel()
                if not self._lines and self._bars is not None:
                    self._bars.stop()
                    self._bars = None


_display = _Display()


@contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each of `total` steps; without a total, a spinner turns."""
    if sys.stderr is None or not sys.stderr.isatty() or parent_process() is not None:
        yield lambda: None
        return
    with _display.line(title, total) as advance:
        yield advance
