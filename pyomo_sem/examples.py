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
    name: str
    folder: Path

    @property
    def model_path(self) -> Path:
        return self.folder / "model.sem"

    @property
    def data_path(self) -> Path:
        """Only an example with real data has this file."""
        return self.folder / "data.csv"

    @property
    def design_path(self) -> Path:
        return self.folder / "design.toml"

    @property
    def simulated(self) -> bool:
        return not self.data_path.exists()

    @property
    def model(self) -> "Model":
        from pyomo_sem.model import Model

        return Model.from_file(self.model_path)

    @property
    def design(self) -> "Design":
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
    """A shipped example, with its `model`, its `data` and its `design`."""
    return Example(name, example_folder(name))
