"""What a family is written with."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import cleandoc
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd


class Draw:
    """Draws one sample, and records the truth behind it."""

    def __init__(self, rng: np.random.Generator, n: int) -> None:
        self.rng, self.n = rng, n
        self.columns: dict[str, np.ndarray] = {}
        self.truth: dict[str, float] = {}
        self.scores: dict[str, np.ndarray] = {}
        self.factor_lines: list[str] = []
        # For `fit`, such as `group`.
        self.options: dict[str, Any] = {}
        # Where the feasible set falls apart: the constraint, and one that states each part.
        self.branches: dict[str, tuple[str, ...]] = {}

    def sign(self) -> int:
        return int(self.rng.choice((-1, 1)))

    def known(self, name: str, value: float) -> float:
        self.truth[name] = float(value)
        return float(value)

    def between(self, name: str, low: float, high: float) -> float:
        return self.known(name, self.rng.uniform(low, high))

    def signed(self, name: str, low: float, high: float) -> float:
        return self.known(name, self.sign() * self.rng.uniform(low, high))

    def magnitude(self, name: str, low: float, high: float) -> float:
        """Uniform in its logarithm."""
        return self.known(name, np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def direction(self, *names: str) -> np.ndarray:
        """A unit vector, none of whose parts is near zero."""
        parts = np.array([self.sign() * self.rng.uniform(0.3, 1) for _ in names])
        parts /= np.linalg.norm(parts)
        self.truth.update(zip(names, parts.tolist(), strict=True))
        return parts

    def uniform(self, low: float, high: float) -> np.ndarray:
        return self.rng.uniform(low, high, self.n)

    def normal(self, mean: float = 0.0, sd: float = 1.0) -> np.ndarray:
        return self.rng.normal(mean, sd, self.n)

    def correlated(self, other: np.ndarray, correlation: float) -> np.ndarray:
        """Standardised, with exactly this correlation in the sample."""
        other, own = standardised(other), self.normal()
        own = standardised(own - other * np.mean(own * other))
        return correlation * other + np.sqrt(1 - correlation**2) * own

    def latent(self, name: str, scores: np.ndarray) -> np.ndarray:
        self.scores[name] = scores
        return scores

    def column(self, name: str, values: np.ndarray, noise: float = 0.0) -> np.ndarray:
        self.columns[name] = values + self.normal(0, noise) if noise else values
        return self.columns[name]

    def factor(
        self, name: str, prefix: str, scores: np.ndarray | None = None, marker: bool = True
    ) -> np.ndarray:
        """A centred factor with three indicators; adds its `=~` line to the model.

        Any indicator but a marker may be reverse-keyed.
        """
        scores = standardised(self.normal()) if scores is None else scores
        for k in (1, 2, 3):
            column = f"{prefix}{k}"
            loading = 1.0 if marker and k == 1 else self.signed(f"{name}=~{column}", 0.7, 1.3)
            level = self.between(f"{column}~1", -2, 5)
            self.column(column, level + loading * (scores - scores.mean()), noise=0.4)
        first = "" if marker else "NA*"
        self.factor_lines.append(f"{name} =~ {first}{prefix}1 + {prefix}2 + {prefix}3")
        return self.latent(name, scores - scores.mean())

    def two_groups(self) -> np.ndarray:
        """Whether each case is in the second group."""
        second = np.arange(self.n) >= self.n // 2
        self.column("group", 1 + second)
        self.options["group"] = "group"
        return second

    def hide(self, name: str, hidden: np.ndarray) -> None:
        self.columns[name] = np.where(hidden, np.nan, self.columns[name])


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


@dataclass(frozen=True, eq=False)
class Sample:
    text: str
    data: pd.DataFrame
    truth: dict[str, float]
    scores: dict[str, np.ndarray]
    options: dict[str, Any]
    # Model texts whose feasible sets together make up this one's.
    branches: tuple[str, ...]


@dataclass(frozen=True)
class Family:
    name: str
    topic: str
    write: Callable[[Draw], str]
    refused_by: str | None

    def sample(self, seed: int, n: int) -> Sample:
        # The name is in the seed, so that families do not share their signs and errors.
        draw = Draw(np.random.default_rng([crc32(self.name.encode()), seed]), n)
        own_lines = cleandoc(self.write(draw))
        text = "\n".join([*draw.factor_lines, own_lines])
        branches = tuple(
            text.replace(whole, part) for whole, parts in draw.branches.items() for part in parts
        )
        data = pd.DataFrame(draw.columns)
        return Sample(text, data, draw.truth, draw.scores, draw.options, branches)


FAMILIES: dict[str, Family] = {}


def family(refused_by: str | None = None) -> Callable[[Callable[[Draw], str]], Family]:
    """`refused_by` is an estimator that is documented not to take such models.

    From any other, an error counts as a failed fit.
    """

    def register(write: Callable[[Draw], str]) -> Family:
        name, topic = write.__name__, write.__module__.rpartition(".")[2]
        if name in FAMILIES:
            raise ValueError(f"Two families are called {name}.")
        FAMILIES[name] = Family(name, topic, write, refused_by)
        return FAMILIES[name]

    return register
