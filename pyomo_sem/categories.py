"""The levels of a text predictor and of an ordinal column, on which model and data must agree."""

from collections.abc import Collection
from typing import NamedTuple


def printable(level: str) -> str:
    """On one line and without a backtick, so that it cannot end a name in a printed model."""
    visible = "".join(sign if sign.isprintable() else " " for sign in level)
    return " ".join(visible.replace("`", "'").split())


class Categories(NamedTuple):
    column: str
    # The first is the reference.
    levels: tuple[str, ...]

    @property
    def reference(self) -> str:
        return printable(self.levels[0])

    @property
    def dummies(self) -> tuple[str, ...]:
        """The closing bracket keeps a level from passing for a suffix such as `.g2`."""
        return tuple(f"{self.column}[{printable(level)}]" for level in self.levels[1:])

    def codes(self, level: str) -> dict[str, float]:
        """The dummies' values at a level."""
        named = zip(self.dummies, self.levels[1:], strict=True)
        return {dummy: float(own == level) for dummy, own in named}


class OrdinalScale(NamedTuple):
    """The categories of an ordinal column, in their order."""

    # As the Dataset holds them.
    values: tuple[float, ...]
    # What to call them: a file's value labels, or the texts that the values number.
    labels: tuple[str, ...] = ()
    are_texts: bool = False

    @classmethod
    def numbered(cls, count: int) -> "OrdinalScale":
        """0 and 1, or else from 1 upwards."""
        return cls(tuple(float(k + (count > 2)) for k in range(count)))

    @property
    def shown(self) -> tuple[str, ...]:
        return tuple(map(printable, self.labels)) or tuple(f"{value:g}" for value in self.values)

    def among(self, present: Collection[float]) -> "OrdinalScale":
        kept = [k for k, value in enumerate(self.values) if value in present]
        labels = tuple(self.labels[k] for k in kept if self.labels)
        return OrdinalScale(tuple(self.values[k] for k in kept), labels, self.are_texts)
