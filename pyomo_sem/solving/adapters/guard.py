"""Exceptions in the callbacks of a compiled solver."""

import signal
import threading
from collections.abc import Callable
from typing import Any


class Guard:
    """Keeps an exception or Ctrl-C until the solver has returned, and then raises it.

    cyipopt 1.7 loses what is raised in the Hessian's callback, and the solve would carry on.
    Uno takes any exception for a point outside a function's domain.
    """

    def __init__(self) -> None:
        self.raised: BaseException | None = None
        self._holds_interrupt = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def __enter__(self) -> None:
        if self._holds_interrupt:
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "raised", KeyboardInterrupt()))

    def __exit__(self, *_: object) -> None:
        if self._holds_interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.raised is not None:
            raise self.raised

    def watching(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*args: Any) -> Any:
            try:
                return callback(*args)
            except BaseException as error:
                self.raised = error
                raise

        return watched
