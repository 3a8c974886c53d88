"""`DataOptions`: what a fit must remember of its data, to repeat itself or to score more."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from pyomo_sem.arguments import as_tuple


@dataclass(frozen=True)
class DataOptions:
    group: str | None = None
    equal: Sequence[str] = ()
    missing: str = "available"
    na_values: Sequence[float | str] = ()
    ignore_case: bool = False
    # The files of the model and the data, which no output may replace.
    inputs: tuple[Path, ...] = ()
    # The same for a report: with how they were read, and without folders, which may be private.
    input_names: tuple[str, ...] = ()
    # The columns that are ordinal, beside those that the model text declares.
    ordered: Sequence[str] = ()
    # Columns.
    cluster: str | None = None
    sampling_weights: str | None = None
    # As in lavaan.
    std_lv: bool = False
    orthogonal: bool = False

    @classmethod
    def given(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of a call's `arguments` that have its fields' names."""
        own = {field.name: field.default for field in fields(cls) if field.name in arguments}
        several = {
            name: as_tuple(arguments[name]) for name, default in own.items() if default == ()
        }
        return cls(**{name: arguments[name] for name in own} | several)
