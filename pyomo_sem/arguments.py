"""Checks of the plain values that users pass, for every stage."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from inspect import signature
from math import isfinite
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from pyomo_sem.errors import ModelError, did_you_mean, listing

Given = ParamSpec("Given")
Result = TypeVar("Result")


# Far above real use, so that a slip of the keyboard is refused at once and does not run for years.
MOST_REPLICATES = 1_000_000
MOST_STARTS = 10_000


def is_positive(value: object) -> bool:
    return isinstance(value, Real) and isfinite(value) and float(value) > 0


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number from {least} up, not {value!r}.")
    if most is not None and int(value) > most:
        raise ModelError(f"{name} can be at most {most:,}, not {int(value):,}. Ask for fewer.")


def check_replicates(count: object, name: str = "replicates") -> None:
    check_count(name, count, least=2, most=MOST_REPLICATES)


def check_level(level: object) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def as_tuple(value: Any) -> tuple[Any, ...]:
    """For options that take one value or several."""
    if value is None:
        return ()
    # A dict stays whole, so that it is refused and not taken for its keys.
    is_several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return tuple(value) if is_several else (value,)


def choose(what: str, name: object, known: Sequence[str]) -> int:
    """The position of a name that the user gave."""
    if str(name) not in known:
        raise ModelError(
            f"There is no {what} '{name}'.{did_you_mean(str(name), known)} "
            f"Choose from: {listing(known, 12) or 'none'}."
        )
    return list(known).index(str(name))


class _UnknownKeywordError(ModelError, TypeError):
    pass


def explaining_keywords(
    advice: Mapping[str, str],
) -> Callable[[Callable[Given, Result]], Callable[Given, Result]]:
    """Answers a keyword that the function lacks with its `advice`, or with the nearest it has."""

    def decorate(function: Callable[Given, Result]) -> Callable[Given, Result]:
        known = [name for name in signature(function).parameters if name != "self"]

        @wraps(function)
        def checked(*args: Given.args, **keywords: Given.kwargs) -> Result:
            for name in keywords:
                if name not in known:
                    usual = f"{did_you_mean(name, known)} It takes {', '.join(known)}."
                    remedy = f" {advice[name]}" if name in advice else usual
                    raise _UnknownKeywordError(f"{function.__name__}() has no '{name}'.{remedy}")
            return function(*args, **keywords)

        return checked

    return decorate
