"""Pictures of fits. Each function draws on `ax`, or on a new pyplot figure, and returns the axes.

docs/plots.md says how to read them.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from pyomo_sem.arguments import check_level, explaining_keywords
from pyomo_sem.comparison import Comparison
from pyomo_sem.errors import ModelError
from pyomo_sem.fit import Fit
from pyomo_sem.resampling.bootstrap import Bootstrap
from pyomo_sem.resampling.permutation import PermutationTest
from pyomo_sem.simulation.outcome import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "bootstrap",
    "convergence",
    "error_correlations",
    "path_diagram",
    "permutation",
    "qq",
    "relation",
    "residuals",
    "simple_slopes",
    "study_errors",
    "worst_cases",
]

_MADE_BY = {
    Fit: "model.fit()",
    Bootstrap: "fit.bootstrap()",
    PermutationTest: "fit.permutation_test()",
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
    """The model with an estimate on each path. With groups, the first unless one is named."""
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
    """An equation's curve along `x` over the cases, with its other predictors at their means."""
    from pyomo_sem.report.curves import draw_relation

    _check(fit, Fit, level)
    return _drawn(ax, draw_relation, fit._results, fit._inference, equation, x, group, level)


def simple_slopes(
    fit: Fit,
    equation: str | None = None,
    x: str | None = None,
    moderator: str | None = None,
    *,
    at: Sequence[float] | None = None,
    level: float = 0.95,
    group: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """An equation's curve along `x` at values of the moderator: by default its mean and ±1 sd."""
    from pyomo_sem.report.curves import draw_simple_slopes

    _check(fit, Fit, level)
    choices = equation, x, moderator, at, group, level
    return _drawn(ax, draw_simple_slopes, fit._results, fit._inference, *choices)


def residuals(
    fit: Fit, equation: str | None = None, *, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """An equation's residuals against its fitted values."""
    from pyomo_sem.report.diagnostics import draw_residuals

    _check(fit, Fit)
    return _drawn(ax, draw_residuals, fit._results, equation, group)


def qq(
    fit: Fit, equation: str | None = None, *, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """An equation's standardised residuals against the quantiles of the normal distribution."""
    from pyomo_sem.report.diagnostics import draw_qq

    _check(fit, Fit)
    return _drawn(ax, draw_qq, fit._results, equation, group)


def error_correlations(fit: Fit, *, group: object = None, ax: "Axes | None" = None) -> "Axes":
    """The correlations of the equations' residuals."""
    from pyomo_sem.report.diagnostics import correlations_size, draw_error_correlations

    _check(fit, Fit)
    inches = correlations_size(fit._results)
    return _drawn(ax, draw_error_correlations, fit._results, group, inches=inches)


def worst_cases(
    fit: Fit, count: int = 10, *, group: object = None, ax: "Axes | None" = None
) -> "Axes":
    """The cases with the largest weighted sums of squared residuals."""
    from pyomo_sem.report.diagnostics import draw_worst_cases, worst_cases_size

    _check(fit, Fit)
    inches = worst_cases_size(fit._results, count)
    return _drawn(ax, draw_worst_cases, fit._results, count, group, inches=inches)


def bootstrap(
    result: Bootstrap, parameter: str, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """A parameter's replicates, with its estimate and its percentile interval."""
    from pyomo_sem.report.repetitions import draw_bootstrap

    _check(result, Bootstrap, level)
    return _drawn(ax, draw_bootstrap, result, parameter, level)


def permutation(test: PermutationTest, *, ax: "Axes | None" = None) -> "Axes":
    """The objective on the data beside those on shuffled data."""
    from pyomo_sem.report.repetitions import draw_permutation

    _check(test, PermutationTest)
    return _drawn(ax, draw_permutation, test.null, test.observed, test.p_value)


def study_errors(
    study: Study, parameter: str | None = None, *, n: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Errors by method: of every parameter at the largest n, or of one parameter at every n."""
    from pyomo_sem.report.repetitions import draw_study_errors

    _check(study, Study)
    return _drawn(ax, draw_study_errors, study.estimates, study.fits, parameter, n)


def convergence(comparison: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Each solver's distance from the best objective, by iteration."""
    from pyomo_sem.report.repetitions import draw_convergence

    _check(comparison, Comparison)
    histories = {name: fit._results.history for name, fit in comparison.fits.items()}
    return _drawn(ax, draw_convergence, histories, comparison.table(), comparison.best)
