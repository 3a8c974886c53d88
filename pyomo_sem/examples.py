"""The shipped examples: a folder each in `models/`, with `model.sem` and data or a design."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_sem.shipped import example_folder, example_names

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_sem.model import Model
    from pyomo_sem.simulation.design import Design

# In the order of the paper's tables.
PAPER_STUDIES = ("regression", "democracy", "ganzach", "muthen", "exponential", "implicative")


@dataclass(frozen=True)
class Example:
    """A shipped example, as `example` returns it, with a `model`, `data` and a `design`.

    Attributes
    ----------
    name : str
        The example's name.
    folder : Path
        Where its files are installed.
    """

    name: str
    folder: Path

    @property
    def model_path(self) -> Path:
        """The file of the model text."""
        return self.folder / "model.sem"

    @property
    def data_path(self) -> Path:
        """The data file. It exists only if the example has real data."""
        return self.folder / "data.csv"

    @property
    def design_path(self) -> Path:
        """The design file."""
        return self.folder / "design.toml"

    @property
    def simulated(self) -> bool:
        """Whether `data` is simulated."""
        return not self.data_path.exists()

    @property
    def model(self) -> "Model":
        """The example's `Model`."""
        from pyomo_sem.model import Model

        return Model.from_file(self.model_path)

    @property
    def design(self) -> "Design":
        """The `Design`, with the true values for `simulate` and `study`."""
        from pyomo_sem.simulation.design import Design

        return Design.from_file(self.design_path)

    @property
    def data(self) -> "pd.DataFrame":
        """The real data if there are any, or else the design's default sample."""
        from pyomo_sem.data.reading import read_data
        from pyomo_sem.simulation.sampling import simulate

        return simulate(self.design) if self.simulated else read_data(self.data_path)

    @property
    def description(self) -> str:
        """The comment on the model's first line."""
        return self.model_path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def examples() -> dict[str, Example]:
    return {name: example(name) for name in example_names()}


def example(name: str) -> Example:
    """Get one of the shipped examples.

    Parameters
    ----------
    name : str
        "democracy" has Bollen's real data. The others are simulated: "regression" (measurement
        error), "ganzach" (squares and a product of latents), "muthen" (an interaction),
        "exponential", "implicative" (a positive part), "piecewise" (a breakpoint), "algebra"
        (bounded latents) and "skewed" (skewed latents).

    Returns
    -------
    Example
        With the attributes ``model``, ``data`` and ``design``.

    Examples
    --------
    >>> sem.example("democracy").data.shape
    (75, 11)
    """
    return Example(name, example_folder(name))
