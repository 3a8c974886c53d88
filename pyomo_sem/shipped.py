"""Where the shipped examples and solver profiles are."""

from pathlib import Path

from pyomo_sem.errors import ModelError, did_you_mean


def shipped_folder(name: str) -> Path:
    """`models` or `solvers`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    packed = package / "_shipped" / name
    return packed if packed.is_dir() else package.parent / name


def example_names() -> list[str]:
    return sorted(path.parent.name for path in shipped_folder("models").glob("*/model.sem"))


def example_folder(name: str) -> Path:
    """It holds `model.sem`, `design.toml`, and `data.csv` if the example has real data."""
    if name not in (known := example_names()):
        raise ModelError(
            f"There is no example '{name}'.{did_you_mean(str(name), known)} "
            f"The examples are {', '.join(known)}."
        )
    return shipped_folder("models") / name
