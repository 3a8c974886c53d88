"""`Design`: a model and the true values to draw data from, as a `design.toml` holds them."""

import tomllib
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pyomo_sem.arguments import check_count
from pyomo_sem.errors import ModelError
from pyomo_sem.language import parse
from pyomo_sem.model import Model
from pyomo_sem.shipped import example_folder
from pyomo_sem.simulation.population import Population, population_of
from pyomo_sem.simulation.published import published_figures
from pyomo_sem.simulation.values import check_known, table_of

_STUDY_KEYS = ("sizes", "samples", "methods", "report")
# The true values are those of the model as written, so no option may rescale or restrict it.
NO_KEYWORDS = {
    "std_lv": "Write it into the design's model: 'f =~ NA*x1 + x2 + x3' and 'f ~~ 1*f'.",
    "orthogonal": "Write it into the design's model: 'f ~~ 0*g' for each pair of factors.",
    **dict.fromkeys(
        ("cluster", "sampling_weights"),
        "A design draws independent cases of equal weight. Draw other samples yourself, and fit "
        "each with Model.fit.",
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A model with true values, from which `simulate` and `study` draw data.

    Parameters
    ----------
    model : Model or str
        Each equation must have one variable alone on its left, and there must be no feedback loop.
    params : dict
        The true value of every parameter. Intercepts of lavaan's syntax default to 0. An ordinal
        column gets its categories from its thresholds, as in ``{"u|t1": -1, "u|t2": 0.5}``.
    error_sds : dict
        The standard deviation of every equation's normal error, by the equation's label. Ordinal
        and count outcomes need none.
    exogenous : dict
        For every latent or observed variable that no equation explains, a dict with its ``sd``
        and optionally its ``mean``. It is normal, unless the dict also has ``skewness`` (a gamma
        distribution) or ``bounds`` (a beta distribution). A text predictor has only ``levels``,
        a dict of each level's share, with the reference level first.
    covariances : dict, optional
        Covariances of exogenous variables or errors, with keys such as "a~~b". The rest are 0.
    ml_options : dict, optional
        ``link`` and ``counts``, as in `Model.fit`. A `study` fits with them too.
    n : int, default 500
        The default sample size.
    seed : int, default 0
        The default seed.
    study : dict, optional
        Defaults for the arguments ``sizes``, ``samples``, ``methods`` and ``report`` of `study`.
    published : dict, optional
        Published results for `Study.comparison`. The file at
        ``sem.example("regression").design_path`` shows their form.
    files : list of Path, optional
        The files that the design was read from, which no output may overwrite. `from_file`
        sets this.

    Examples
    --------
    >>> design = sem.Design(
    ...     "y = b*x + t",
    ...     params={"b": 0.5, "t": 1},
    ...     error_sds={"y": 0.4},
    ...     exogenous={"x": {"sd": 1}},
    ... )
    >>> sem.simulate(design, 200).shape
    (200, 2)
    """

    model: Model | str
    _: KW_ONLY
    params: Mapping[str, float] = field(default_factory=dict)
    # By equation label.
    error_sds: Mapping[str, float] = field(default_factory=dict)
    # For each latent or column that no equation explains: sd, and mean, skewness or bounds.
    exogenous: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    # Keyed "a~~b", of exogenous variables and errors.
    covariances: Mapping[str, float] = field(default_factory=dict)
    ml_options: Mapping[str, str] = field(default_factory=dict)
    n: int = 500
    seed: int = 0
    # Defaults for the keywords of `study`.
    study: Mapping[str, Any] = field(default_factory=dict)
    # Somebody's figures for this design, to compare a study with.
    published: Mapping[str, Any] = field(default_factory=dict)
    # The files that it was read from, which no output may replace.
    files: Collection[Path] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model | str):
            raise ModelError(f"A design needs a Model or a model's text, not {self.model!r}.")
        check_count("n", self.n)
        check_count("seed", self.seed, least=0)
        check_known(table_of("study", self.study), _STUDY_KEYS, "setting of a design's study")
        published_figures(self.published)
        self.population  # noqa: B018  (a faulty design fails here, not at its first draw)

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a design from a TOML file whose entries are the arguments of `Design`.

        Parameters
        ----------
        path : str or path
            The file. Its entry ``model`` names the model file, relative to the design's folder;
            the default is ``model.sem``.

        Returns
        -------
        Design
        """
        path = Path(path).expanduser()
        try:
            table = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
        except OSError as error:
            raise ModelError(f"Cannot read the design {path}: {error.strerror}.") from None
        except (UnicodeError, tomllib.TOMLDecodeError) as error:
            raise ModelError(
                f"The design {path} is not TOML in UTF-8: {error}. A design is a file of true "
                'values beside the model; in it, put names such as "Y~X" in quotes.'
            ) from None
        keys = [entry.name for entry in fields(cls) if entry.name != "files"]
        check_known(table, keys, f"entry of a design such as {path}")
        model_path = path.parent / str(table.pop("model", "model.sem"))
        return cls(Model.from_file(model_path), files=(path, model_path), **table)

    @property
    def text(self) -> str:
        """The model's text."""
        return self.model if isinstance(self.model, str) else self.model.text

    @cached_property
    def population(self) -> Population:
        given = self.params, self.error_sds, self.exogenous, self.covariances, self.ml_options
        return population_of(parse(self.text), *given)

    def __repr__(self) -> str:
        spec = self.population.spec
        return f"<Design: {len(spec.columns)} columns, {len(spec.latents)} latents, n={self.n}>"


DesignLike = Design | str | PathLike[str]


def find_design(design: DesignLike) -> Design:
    """`design` is a `Design`, a design file's path, or a shipped example's name."""
    if isinstance(design, Design):
        return design
    if not isinstance(design, str | PathLike) or "\n" in str(design) or "=" in str(design):
        raise ModelError(
            "Data are drawn from a design: a model with its true values. Give a Design(model, "
            "params=..., error_sds=..., exogenous=...), a design file, or an example's name."
        )
    is_name = isinstance(design, str) and Path(design).stem == design and not Path(design).is_file()
    return Design.from_file(example_folder(str(design)) / "design.toml" if is_name else design)
