"""Plots of fits, bootstraps, studies and solver comparisons.

Each function draws on `ax`, or on a new pyplot figure, and returns the Matplotlib axes.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from pyomo_sem.arguments import check_level, explaining_keywords
from pyomo_sem.comparison import Comparison
from pyomo_sem.errors import ModelError
from pyomo_sem.fit import Fit
from pyomo_sem.resampling.bootstrap import Bootstrap
from pyomo_sem.resampling.permutation import PermutationTest
from pyomo_sem.resampling.profile import ProfileInterval
from pyomo_sem.simulation.outcome import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "bootstrap",
    "convergence",
    "density",
    "effect",
    "error_correlations",
    "path_diagram",
    "permutation",
    "profile",
    "qq",
    "relation",
    "residuals",
    "response_curves",
    "simple_slopes",
    "study_errors",
    "worst_cases",
]

_MADE_BY = {
    Fit: "model.fit()",
    Bootstrap: "fit.bootstrap()",
    PermutationTest: "fit.permutation_test()",
    ProfileInterval: "fit.profile()",
    Study: "sem.study()",
    Comparison: "model.compare()",
}


def __dir__() -> list[str]:
    return __all__


def _check(given: object, kind: type, level: object = 0.95) -> None:
    if not isinstance(given, kind):
        raise ModelError(
            f"This plot needs what {_MADE_BY[kind]} returns, not a {type(given).__name__}."
        )
    check_level(level)


def _drawn(ax: "Axes | None", draw: Callable[..., None], *args: Any, inches: Any = None) -> "Axes":
    from matplotlib.axes import Axes

    from pyomo_sem.report.drawing import PANEL

    if ax is not None:
        if not isinstance(ax, Axes):
            raise ModelError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
        draw(ax, *args)
        return ax
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=inches or PANEL, layout="constrained")
    try:
        draw(ax, *args)
    except BaseException:
        pyplot.close(figure)  # or a notebook would show it, empty
        raise
    return ax


@explaining_keywords({})
def path_diagram(
    fit: Fit, *, standardised: bool = False, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the model with an estimate on each path.

    Ellipses are latents, rectangles are observed variables, and rounded boxes are other terms,
    such as products. Covariances are listed below the diagram.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    standardised : bool, default False
        Show the standardised estimates.
    group : str or number, optional
        The group to show, as the group column names it. By default the first group.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.

    Examples
    --------
    >>> example = sem.example("regression")
    >>> fit = example.model.fit(example.data[:50])
    >>> sem.plots.path_diagram(fit).figure.savefig("diagram.png")
    """
    from pyomo_sem.report.diagram import Diagram

    _check(fit, Fit)
    diagram = Diagram(fit._results, fit._inference, standardised, group)
    return _drawn(ax, diagram.draw, inches=diagram.inches)


def relation(
    fit: Fit,
    equation: str | None = None,
    x: str | None = None,
    *,
    level: float = 0.95,
    group: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw an equation's curve against one predictor, with a confidence band and the cases.

    The other predictors are held at their means. A dashed line marks a breakpoint.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    equation : str, optional
        The equation's label, which is usually the name of its outcome. By default the last
        equation that is not a measurement equation.
    x : str, optional
        The predictor on the horizontal axis. By default the equation's first.
    level : float, default 0.95
        The confidence level.
    group : str or number, optional
        The group to show, as the group column names it. By default all groups.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.

    Examples
    --------
    >>> example = sem.example("regression")
    >>> fit = example.model.fit(example.data[:50])
    >>> ax = sem.plots.relation(fit, "y1", "X")
    """
    from pyomo_sem.report.curves import draw_relation

    _check(fit, Fit, level)
    fit._results.dataset.refuse_without_cases("plots.relation")
    return _drawn(ax, draw_relation, fit._results, fit._inference, equation, x, group, level)


def response_curves(
    fit: Fit, outcome: str | None = None, *, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw an ordinal outcome's category probabilities against its latent, with observed shares.

    For a count or a censored outcome it draws the mean. If the outcome has several predictors,
    the horizontal axis is the right side of its equation.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    outcome : str, optional
        A column of an ``ordered:``, ``count:`` or ``censored:`` line. By default the first.
    group : str or number, optional
        The group to show, as the group column names it. By default the first group.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.response_curves import draw_response

    _check(fit, Fit)
    fit._results.dataset.refuse_without_cases("plots.response_curves")
    return _drawn(ax, draw_response, fit._results, outcome, group)


def density(
    fit: Fit, latent: str | None = None, *, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw an exogenous latent's density under a mixture, with its components and the normal one.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned with the ml option ``mixture``.
    latent : str, optional
        A latent that no equation explains. By default the first.
    group : str or number, optional
        The group to show, as the group column names it. By default the first group.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.density import draw_density

    _check(fit, Fit)
    return _drawn(ax, draw_density, fit._results, latent, group)


def simple_slopes(
    fit: Fit,
    equation: str | None = None,
    x: str | None = None,
    moderator: str | None = None,
    *,
    at: Sequence[float | str] | None = None,
    level: float = 0.95,
    group: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw an equation's curve against one predictor, at several values of a moderator.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    equation : str, optional
        The equation's label, which is usually the name of its outcome. By default the last
        equation with an interaction.
    x, moderator : str, optional
        The predictor on the horizontal axis, and the one that moderates its effect. By default
        the variables of the equation's first interaction.
    at : list, optional
        The moderator's values. By default its mean and one standard deviation on either side,
        or each of its values if it has at most three, or each level of a text predictor.
    level : float, default 0.95
        The confidence level.
    group : str or number, optional
        The group to show, as the group column names it. By default the first group.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.

    Examples
    --------
    >>> example = sem.example("ganzach")
    >>> fit = example.model.fit(example.data)
    >>> ax = sem.plots.simple_slopes(fit, "eta", "xi1", "xi2", at=[-1, 0, 1])
    """
    from pyomo_sem.report.curves import draw_simple_slopes

    _check(fit, Fit, level)
    fit._results.dataset.refuse_without_cases("plots.simple_slopes")
    choices = equation, x, moderator, at, group, level
    return _drawn(ax, draw_simple_slopes, fit._results, fit._inference, *choices)


def effect(
    fit: Fit,
    equation: str | None = None,
    x: str | None = None,
    moderator: str | None = None,
    *,
    level: float = 0.95,
    group: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a slope against a moderator, and shade where it differs from 0 (Johnson-Neyman).

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    equation : str, optional
        The equation's outcome, or its label. By default the last equation whose slopes vary.
    x, moderator : str, optional
        The predictor whose slope is drawn, and the one on the horizontal axis. They may be the
        same. By default the variables of the first interaction, or else that of the first curve.
    level : float, default 0.95
        The confidence level.
    group : str or number, optional
        The group to show, as the group column names it. By default the first group.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.

    Examples
    --------
    >>> fit = sem.Model("y5 ~ y1 + x1 + y1:x1").fit(sem.example("democracy").data)
    >>> ax = sem.plots.effect(fit, "y5", "y1", moderator="x1")
    """
    from pyomo_sem.report.slopes import draw_effect

    _check(fit, Fit, level)
    fit._results.dataset.refuse_without_cases("plots.effect")
    choices = equation, x, moderator, group, level
    return _drawn(ax, draw_effect, fit._results, fit._inference, *choices)


def residuals(
    fit: Fit, equation: str | None = None, *, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot an equation's residuals against its fitted values, with their local means.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    equation : str, optional
        The equation's label, which is usually the name of its outcome. By default the last
        equation that is not a measurement equation.
    group : str or number, optional
        The group to show, as the group column names it. By default all groups.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.diagnostics import draw_residuals

    _check(fit, Fit)
    fit._results.dataset.refuse_without_cases("plots.residuals")
    return _drawn(ax, draw_residuals, fit._results, equation, group)


def qq(
    fit: Fit, equation: str | None = None, *, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot an equation's standardised residuals against normal quantiles.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    equation : str, optional
        The equation's label, which is usually the name of its outcome. By default the last
        equation that is not a measurement equation.
    group : str or number, optional
        The group to show, as the group column names it. By default all groups.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.diagnostics import draw_qq

    _check(fit, Fit)
    fit._results.dataset.refuse_without_cases("plots.qq")
    return _drawn(ax, draw_qq, fit._results, equation, group)


def error_correlations(fit: Fit, *, group: object = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the correlation matrix of the equations' residuals.

    The residuals of one latent's indicators tend to correlate negatively even if the model is
    right. Look for a pair that differs from the others.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    group : str or number, optional
        The group to show, as the group column names it. By default all groups.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.diagnostics import correlations_size, draw_error_correlations

    _check(fit, Fit)
    fit._results.dataset.refuse_without_cases("plots.error_correlations")
    inches = correlations_size(fit._results)
    return _drawn(ax, draw_error_correlations, fit._results, group, inches=inches)


def worst_cases(
    fit: Fit, count: int = 10, *, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Show the cases with the largest weighted sums of squared residuals.

    Parameters
    ----------
    fit : Fit
        What `Model.fit` returned.
    count : int, default 10
        The number of cases to show.
    group : str or number, optional
        The group to show, as the group column names it. By default all groups.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.diagnostics import draw_worst_cases, worst_cases_size

    _check(fit, Fit)
    fit._results.dataset.refuse_without_cases("plots.worst_cases")
    inches = worst_cases_size(fit._results, count)
    return _drawn(ax, draw_worst_cases, fit._results, count, group, inches=inches)


def bootstrap(
    result: Bootstrap, parameter: str, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw a parameter's bootstrap distribution, with its estimate and percentile interval.

    Parameters
    ----------
    result : Bootstrap
        What `Fit.bootstrap` returned.
    parameter : str
        A name in `Fit.params`.
    level : float, default 0.95
        The confidence level.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.repetitions import draw_bootstrap

    _check(result, Bootstrap, level)
    return _drawn(ax, draw_bootstrap, result, parameter, level)


def profile(interval: ProfileInterval, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a profile, with its interval and the parabola that the standard error implies.

    Parameters
    ----------
    interval : ProfileInterval
        What `Fit.profile` returned.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.repetitions import draw_profile

    _check(interval, ProfileInterval)
    return _drawn(ax, draw_profile, interval)


def permutation(test: PermutationTest, *, ax: "Axes | None" = None) -> "Axes":
    """Show the objective on the real data beside the objectives on shuffled data.

    Parameters
    ----------
    test : PermutationTest
        What `Fit.permutation_test` returned.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.repetitions import draw_permutation

    _check(test, PermutationTest)
    return _drawn(ax, draw_permutation, test.null, test.observed, test.p_value)


def study_errors(
    study: Study, parameter: str | None = None, *, n: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw box plots of a study's estimates minus the true values, by method.

    Parameters
    ----------
    study : Study
        What `pyomo_sem.study` returned.
    parameter : str, optional
        Show this parameter at every sample size. By default all parameters at one size.
    n : int, optional
        The sample size to show. Without `parameter` the default is the largest.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.repetitions import draw_study_errors

    _check(study, Study)
    return _drawn(ax, draw_study_errors, study.estimates, study.fits, parameter, n)


def convergence(comparison: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each solver's distance from the best objective, by iteration.

    Parameters
    ----------
    comparison : Comparison
        What `Model.compare` returned.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot. Save it with ``ax.figure.savefig(path)``.
    """
    from pyomo_sem.report.repetitions import draw_convergence

    _check(comparison, Comparison)
    histories = {name: fit._results.history for name, fit in comparison.fits.items()}
    return _drawn(ax, draw_convergence, histories, comparison.table(), comparison.best)
