"""`Categories`: the levels of a text predictor, on which the model and the data must agree."""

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
