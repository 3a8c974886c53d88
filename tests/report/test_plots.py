"""The plots of residuals and of many fits, and what all plots promise."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyomo_sem as sem
from pyomo_sem import plots
from tests import samples
from tests.report.drawn import legend, parts, points, texts

OF_A_FIT = [
    plots.path_diagram,
    plots.relation,
    plots.residuals,
    plots.qq,
    plots.error_correlations,
    plots.worst_cases,
]


def test_residuals_stand_against_fitted_values(ax, bent):
    fitted, errors = points(plots.residuals(bent, "x2", ax=ax), "cases")
    assert fitted == pytest.approx(bent.params["c"] * bent.scores["X"])
    assert fitted + errors == pytest.approx(samples.bent(150)["x2"])


def test_qq_plot_has_hazens_positions(ax, bent):
    normal, ordered = points(plots.qq(bent, "y", ax=ax), "cases")
    assert ordered == pytest.approx(np.sort(stats.zscore(bent.residuals["y"])))
    assert stats.norm.cdf(normal) == pytest.approx((np.arange(150) + 0.5) / 150)


@pytest.mark.parametrize("estimator", ["cls", "ml"])
@pytest.mark.parametrize("plot", [plots.qq, plots.residuals, plots.relation])
def test_dropouts_are_not_drawn_as_perfect_fits(ax, fit_quietly, estimator, plot):
    fit = fit_quietly(samples.TWO_WAVES, samples.two_waves(100), estimator=estimator)
    assert len(points(plot(fit, "B", ax=ax), "cases")[0]) == 80


def test_error_correlations_are_those_of_the_residuals(ax, ganzach):
    shown = plots.error_correlations(ganzach, ax=ax).images[0].get_array()
    expected = np.corrcoef(ganzach.residuals.T)
    assert shown.filled(1) == pytest.approx(expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == [*ganzach.residuals]


def test_a_planted_outlier_fits_worst(ax, fit_quietly):
    data = samples.line(60).rename(index="case {}".format)
    data.loc["case 41", "y1"] += 3
    data.loc["case 7", "x1"] = np.nan
    fit = fit_quietly(samples.LINE, data)
    plots.worst_cases(fit, 3, ax=ax)
    assert (ax.get_yticklabels()[0].get_text(), ax.texts[0].get_text()) == ("case 41", "y1")
    own = (fit.weights * fit.residuals.loc["case 41"] ** 2).sum()
    assert ax.patches[0].get_width() == pytest.approx(own / (fit.objective / 60))
    assert len(ax.get_yticklabels()) == 3


@pytest.mark.parametrize("plot", [plots.qq, plots.worst_cases])
def test_rounding_is_not_drawn_as_residuals(ax, fit_quietly, plot):
    data = pd.DataFrame({"x": [1.0, 2, 3, 5], "y": [0.4, 0.7, 1.0, 1.6]})
    with pytest.raises(sem.DataError, match="all zero"):
        plot(fit_quietly("y = a*x + b", data, weights="W1"), ax=ax)


@pytest.fixture(scope="module")
def line():
    return sem.Model(samples.LINE).fit(samples.line(30), weights="W1")


def test_bootstrap_shows_every_replicate_the_interval_and_failures(ax, line):
    result = replace(line.bootstrap(12), failures=3)
    plots.bootstrap(result, "a", level=0.8, ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights.tolist() == np.histogram(result.estimates["a"], edges)[0].tolist()
    assert heights.sum() == 12
    ends = [mark.get_xdata()[0] for mark in parts(ax, "interval")]
    assert ends == pytest.approx(np.percentile(result.estimates["a"], [10, 90]))
    assert "3 of 15 replicates failed" in ax.get_title("left")
    with pytest.raises(sem.ModelError, match=r"no parameter 'A'. Did you mean 'a'"):
        plots.bootstrap(result, "A", ax=ax)


@pytest.mark.filterwarnings("ignore:.*null data did not converge")
def test_permutation_shows_the_data_beside_the_null(ax, line):
    plots.permutation(line.permutation_test(4), ax=ax)
    assert points(ax, "observed")[0, 0] == pytest.approx(line.objective)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights.sum() == 4 and edges[0] > line.objective
    assert ax.get_title("left").endswith("p = 0.2")


def test_study_errors_have_a_box_for_each_method_and_size(ax):
    study = sem.study("regression", [20, 40], 3, ["W1", "Ww"])
    plots.study_errors(study, "a", ax=ax)
    rows = study.estimates.query("method == 'Ww' and parameter == 'a'")
    medians = [mark.get_ydata()[0] for mark in parts(ax, "median Ww")]
    assert medians == pytest.approx((rows.estimate - rows.true).groupby(rows.n).median().tolist())
    assert legend(ax) == ["W1", "Ww"]
    assert plots.study_errors(study, ax=ax).get_title("left") == "Errors at n = 40"
    with pytest.raises(sem.ModelError, match=r"no sample size '30'.*20, 40"):
        plots.study_errors(study, n=30, ax=ax)


def test_convergence_ends_at_the_optimum_and_names_every_solver(ax):
    solvers = ["ipopt", "schur", "_absent"]
    comparison = sem.Model(samples.LINE).compare(samples.line(30), solvers, "W1")
    plots.convergence(comparison, ax=ax)
    assert legend(ax) == ["ipopt: optimal", "schur: optimal", "_absent: cannot run"]
    for curve, fit in zip(ax.lines[:2], comparison.fits.values(), strict=True):
        gaps = curve.get_ydata()
        assert len(gaps) == fit.iterations + 1 and gaps[-1] < 1e-8 < gaps[0]


@pytest.mark.parametrize("plot", OF_A_FIT)
def test_a_bad_fit_says_so_in_every_plot(ax, plot, unconverged, unidentified, bent):
    assert "NOT" not in plot(bent, ax=ax).get_title("left")
    assert plot(unconverged, ax=ax).get_title("left").startswith("NOT CONVERGED")
    assert plot(unidentified, ax=ax).get_title("left").startswith("NOT IDENTIFIED")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("plot", "expected"),
    [
        (plots.path_diagram, ["x1", "x2", "latent", "Pasteur"]),
        (plots.relation, ["x4", "latent", "Pasteur", "Grant-White"]),
        (plots.simple_slopes, ["x4", "latent", "Pasteur"]),
        (plots.effect, ["x4", "latent", "Pasteur"]),
        (plots.residuals, ["x4", "Pasteur", "Grant-White"]),
        (plots.qq, ["x4"]),
        (plots.error_correlations, ["x1", "x2", "x3", "x4"]),
    ],
)
def test_names_stay_text(ax, oddly_named, odd_names, plot, expected):
    shown = texts(plot(oddly_named, ax=ax))
    for key in expected:
        assert any(odd_names[key] in " ".join(text.get_text().split()) for text in shown)
    assert not [text for text in shown if "$" in text.get_text() and text.get_parse_math()]


@pytest.mark.filterwarnings("error:Glyph")
def test_a_letter_that_the_font_lacks_comes_from_another(ax, fit_quietly):
    """DejaVu Sans has no script capital A, but the STIX fonts that Matplotlib ships do."""
    data = samples.line(20).rename(index="\U0001d49c\x07{}".format)
    shown = texts(plots.worst_cases(fit_quietly("y1 ~ x1", data), 20, ax=ax))
    assert "\U0001d49c 19" in [text.get_text() for text in shown]


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.relation, {"equation": "y"}, "no equation 'y'. Did you mean 'Y'"),
        (plots.relation, {"x": "x2"}, "no predictor in 'Y' called 'x2'. Did you mean 'X2'"),
        (plots.relation, {"level": 95}, "between 0 and 1"),
        (plots.relation, {"group": "a"}, "no groups"),
        (plots.qq, {"equation": "x11"}, "Did you mean 'x1'"),
        (plots.simple_slopes, {"equation": "x2"}, "no such interaction"),
        (plots.simple_slopes, {"x": "X1", "moderator": "X1"}, "two different"),
        (plots.simple_slopes, {"at": "high"}, "values of the moderator"),
        (plots.worst_cases, {"count": 0}, "whole number"),
        (plots.permutation, {}, r"fit.permutation_test\(\) returns, not a Fit"),
        (plots.residuals, {"ax": [1, 2]}, "one Matplotlib Axes, not a list"),
    ],
)
def test_bad_input_gets_a_clear_error(ax, ganzach, plot, options, message):
    with pytest.raises(sem.ModelError, match=message):
        plot(ganzach, **{"ax": ax, **options})


def test_without_axes_a_figure_is_made_and_an_error_leaves_none(oddly_named):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    before = pyplot.get_fignums()
    with pytest.raises(sem.ModelError, match="no group 'Paris'"):
        plots.residuals(oddly_named, group="Paris")
    assert pyplot.get_fignums() == before
    figure = plots.residuals(oddly_named).figure
    assert pyplot.get_fignums() == [*before, figure.number]
    pyplot.close(figure)


def test_matplotlib_waits_until_it_is_needed_and_a_report_needs_no_display(tmp_path):
    script = """
import sys, pandas, pyomo_sem as sem
fit = sem.Model("y = m").fit(pandas.DataFrame({"y": [1.0, 2, 4]}))
sem.plots.relation, fit.summary(), fit._repr_html_()
print("matplotlib" in sys.modules)
fit.report("report.html")
from matplotlib import pyplot
print(pyplot.get_fignums())
"""
    # A backend that cannot be loaded stands for a machine without a display.
    environment = {**os.environ, "MPLBACKEND": "module://absent"}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
    assert done.stdout.split() == [b"False", b"[]"], done.stderr
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 5
