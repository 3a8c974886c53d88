"""Chooses the report's plots, and draws each as an SVG image without pyplot."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.language.spec import Spec
from pyomo_sem.language.structure import (
    chosen_groups,
    has_outcome,
    interactions,
    moderations,
    once_for_each_text,
    predictors,
    relations,
)
from pyomo_sem.progress import progress
from pyomo_sem.report import curves, diagnostics
from pyomo_sem.report.density import draw_density
from pyomo_sem.report.diagram import Diagram
from pyomo_sem.report.drawing import PANEL
from pyomo_sem.report.grid import Table
from pyomo_sem.report.layout import Size
from pyomo_sem.report.mixtures import components_of, has_mixture
from pyomo_sem.report.repetitions import draw_profile
from pyomo_sem.report.response_curves import draw_response
from pyomo_sem.report.slopes import draw_effect
from pyomo_sem.resampling.profile import ProfileInterval

_MOST_GROUPS, _MOST_CURVES, _MOST_SLOPES, _MOST_EQUATIONS, _MOST_CASES = 4, 12, 4, 4, 10
_STYLE = {
    # The browser sets the text, and has fonts for more scripts than Matplotlib has.
    "svg.fonttype": "none",
    "svg.hashsalt": "pyomo-sem",
    "font.size": 9.5,
}
_DIAGRAM_TEXT = (
    "Ellipses are latents and rectangles are columns. Rounded boxes are other terms, tied to their "
    "variables by dashed lines. Intercepts and variances are left out."
)
_CURVES_TEXT = (
    "A case stands at the curve plus its residual. A band covers the sampling error of the "
    "parameters, not their bias."
)
_SCORES_TEXT = " Scores are fitted along with the curve, and lie closer to it than true values do."
_EFFECTS_TEXT = (
    "How much an outcome changes for one unit of a predictor, with the equation's other predictors "
    "held fixed. The slope differs from 0 where its band leaves 0 out (the Johnson-Neyman region). "
    "Each point is tested alone, with no allowance for the number of points."
)
_RESPONSES_TEXT = (
    "The lines are the model's. The dots are the shares or means in slices of the cases, each case "
    "spread over the slices by how uncertain its score is."
)
_DENSITIES_TEXT = (
    "The density is that of the latent itself, free of its indicators' errors. Read its outline, "
    "not its bumps, which change from sample to sample."
)
_RESIDUALS_TEXT = "A residual is an equation's left side less its right."
_ERRORS_TEXT = (
    " The scores take up part of every error. So residuals are smaller than errors, and those of "
    "one latent's indicators tend to correlate even when the model is right: negatively, or "
    "positively where one of the two has a negative loading."
)
_MISFIT_TEXT = "Misfit is the weighted sum of a case's squared residuals; the average case has 1."
_NUMBERING_TEXT = " Cases are numbered from 0."

# Makes the size of a figure and what draws on it. It is called late, so that it may fail.
Plot = Callable[[], tuple[Size, Callable[[Axes], None]]]


@dataclass(frozen=True)
class Picture:
    name: str
    # A data URI, or else what went wrong.
    source: str = ""
    failure: str = ""
    pixels: int = 0


@dataclass
class Section:
    title: str
    text: str
    plots: list[tuple[str, Plot]] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    table: Table | None = None

    def add(self, plots: Sequence[tuple[str, Plot]], most: int, function: str) -> None:
        self.plots += plots[:most]
        if len(plots) > most:
            self.text += f" sem.plots.{function} draws {len(plots) - most} more that are not here."


def _panel(draw: Callable[..., None], *args: object, inches: Size = PANEL) -> Plot:
    return lambda: (inches, lambda ax: draw(ax, *args))


def _diagram(
    results: Results, inference: Inference, standardised: bool, group: str | None
) -> tuple[Size, Callable[[Axes], None]]:
    diagram = Diagram(results, inference, standardised, group)
    return diagram.inches, diagram.draw


def _diagrams(results: Results, inference: Inference) -> Section:
    section = Section("Path diagram", _DIAGRAM_TEXT)
    plots: list[tuple[str, Plot]] = []
    for group in results.spec.groups:
        for standardised, kind in ((False, "Path diagram"), (True, "Standardised path diagram")):
            plot = partial(_diagram, results, inference, standardised, group.name or None)
            plots.append((kind + f" of group {group.name}" * bool(group.name), plot))
    section.add(plots, 2 * _MOST_GROUPS, "path_diagram")
    return section


def _source(spec: Spec, variable: Expr) -> str:
    return text.column if (text := spec.categories_of(variable)) else str(variable.name)


def _curves(results: Results, inference: Inference, level: float) -> Section:
    spec = results.spec
    section = Section("Relations", _CURVES_TEXT + _SCORES_TEXT * bool(spec.latents))
    lines, slopes = [], []
    for e in relations(spec):
        fitted = results, inference, e.label
        for x in predictors(e):
            plot = _panel(curves.draw_relation, *fitted, x.name, None, level)
            lines.append((f"{e.label} against {x.name}", plot))
        for (x, by), group in product(once_for_each_text(spec, interactions(e)), spec.groups):
            title = f"Simple slopes of {e.label} on {x.name} by {_source(spec, by)}"
            choices = x.name, by.name, None, group.name or None, level
            plot = _panel(curves.draw_simple_slopes, *fitted, *choices)
            slopes.append((title + f" in group {group.name}" * bool(group.name), plot))
    section.add(lines, _MOST_CURVES, "relation")
    section.add(slopes, _MOST_SLOPES, "simple_slopes")
    return section


def _effects(results: Results, inference: Inference, level: float) -> Section:
    spec, section, plots = results.spec, Section("Slopes", _EFFECTS_TEXT), []
    for e in filter(has_outcome, relations(spec)):
        for (x, by), group in product(once_for_each_text(spec, moderations(e)), spec.groups):
            title = f"Slope of {e.label} in {x.name} against {_source(spec, by)}"
            choices = e.label, x.name, by.name, group.name or None, level
            plot = _panel(draw_effect, results, inference, *choices)
            plots.append((title + f" in group {group.name}" * bool(group.name), plot))
    section.add(plots, _MOST_SLOPES, "effect")
    return section


def _responses(results: Results) -> Section:
    spec, section = results.spec, Section("Response curves", _RESPONSES_TEXT)
    explained = {e.label for e in spec.groups[0].equations if predictors(e)}
    plots = [
        (
            f"Response curves of {outcome.column}" + f" in group {group.name}" * bool(group.name),
            _panel(draw_response, results, outcome.column, group.name or None),
        )
        for outcome, group in product(spec.outcomes, spec.groups)
        if outcome.label in explained
    ]
    section.add(plots, _MOST_CURVES, "response_curves")
    return section


def _densities(results: Results) -> Section:
    section, plots = Section("Distribution of the latents", _DENSITIES_TEXT), []
    every = components_of(results) if has_mixture(results) and results.converged else ()
    for group, found in zip(results.spec.groups, every, strict=False):
        for name in found.latents:
            title = f"Density of {name}" + f" in group {group.name}" * bool(group.name)
            plots.append((title, _panel(draw_density, results, name, group.name or None)))
    section.add(plots, _MOST_CURVES, "density")
    return section


def _residuals(results: Results) -> Section:
    spec = results.spec
    section = Section("Residuals", _RESIDUALS_TEXT + _ERRORS_TEXT * bool(spec.latents))
    section.text += results.presentation.on_residual_plots
    standard = diagnostics.standard_residuals(results, chosen_groups(spec, None))
    by_tails = (standard**4).mean().sort_values(ascending=False, kind="stable").index
    labels = list(dict.fromkeys([*(equation.label for equation in relations(spec)), *by_tails]))
    # Residuals of outcomes that are not normal lie on a few lines, whatever the fit.
    labels = [label for label in labels if label not in [own.label for own in spec.outcomes]]
    if len(labels) > _MOST_EQUATIONS:
        section.text += (
            f" Of the {len(labels)} equations, {_MOST_EQUATIONS} are shown: the relations first, "
            "then those with the heaviest tails. sem.plots.residuals and sem.plots.qq draw any."
        )
    for label in labels[:_MOST_EQUATIONS]:
        section.plots += [
            (f"Residuals of {label}", _panel(diagnostics.draw_residuals, results, label)),
            (f"Q-Q plot of {label}", _panel(diagnostics.draw_qq, results, label)),
        ]
    if len(spec.labels) > 1:
        inches = diagnostics.correlations_size(results)
        matrix = _panel(diagnostics.draw_error_correlations, results, inches=inches)
        section.plots.append(("Correlations of the residuals", matrix))
    return section


def _profiles(profiles: Sequence[ProfileInterval]) -> Section:
    plots = [(f"Profile of {profile.name}", _panel(draw_profile, profile)) for profile in profiles]
    return Section("Profiles", "An interval holds the values whose curve is below the line.", plots)


def _cases(results: Results) -> Section:
    title = "The cases that fit worst"
    worst = diagnostics.worst_cases(results, chosen_groups(results.spec, None), _MOST_CASES)
    rows = [*worst.itertuples()]
    table = Table(title, ["misfit", "largest in", "its part"], rows)
    plot = _panel(diagnostics.draw_worst_cases, results, _MOST_CASES)
    text = _MISFIT_TEXT + _NUMBERING_TEXT * isinstance(results.dataset.index, pd.RangeIndex)
    return Section(title, text, [(title, plot)], table=table if rows else None)


def _picture(name: str, plot: Plot) -> Picture:
    try:
        inches, draw = plot()
        figure, image = Figure(inches, layout="constrained"), io.BytesIO()
        draw(figure.add_subplot())
        figure.savefig(image, format="svg", dpi=144, metadata={"Date": None})
    except Exception as error:  # Whatever it is, it must not cost the user the rest of the report.
        return Picture(name, failure=str(error) or type(error).__name__)
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return Picture(name, source, pixels=round(inches[0] * 96))


def gallery(
    results: Results, inference: Inference, profiles: Sequence[ProfileInterval], level: float
) -> list[Section]:
    """The path diagrams come first."""
    with style.context(["default", _STYLE]), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if results.dataset.summaries:
            sections = [_diagrams(results, inference), _profiles(profiles)]
        else:
            sections = [_diagrams(results, inference), _curves(results, inference, level)]
            sections += [_effects(results, inference, level), _responses(results)]
            sections += [_densities(results), _profiles(profiles)]
            sections += [_residuals(results), _cases(results)]
        with progress("Drawing", sum(len(section.plots) for section in sections)) as advance:
            for section in sections:
                for name, plot in section.plots:
                    section.pictures.append(_picture(name, plot))
                    advance()
    return [section for section in sections if section.pictures]
