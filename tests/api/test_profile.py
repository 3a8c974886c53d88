"""`fit.profile`, against closed forms and another program."""

import json
from math import inf, isnan, nan

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.stats import chi2

import pyomo_sem as sem
from pyomo_sem.cli import main
from pyomo_sem.inference.profile_limit import End, find_limit

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")

N, THRESHOLD = 40, chi2.ppf(0.95, 1)
LIKELIHOODS = ("laplace", "ml")
LINE = "y = b*x + t\n"
BOLLEN = """
ind60 =~ x1 + x2 + x3; dem60 =~ y1 + y2 + y3 + y4; dem65 =~ y5 + y6 + y7 + y8
dem60 ~ a*ind60; dem65 ~ ind60 + b*dem60
y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8
ab := a*b
"""


@pytest.fixture(scope="module")
def data():
    x, noise = np.random.default_rng(3).normal(size=(2, N))
    return pd.DataFrame({"x": x, "y": 1 + 0.5 * x + noise, "z": noise[::-1], "g": np.arange(N) % 2})


def line(data):
    """The slope, the sum of squared residuals, and that of the centred predictor."""
    (slope, _), (squares,), *_ = np.polyfit(data.x, data.y, 1, full=True)
    return slope, squares, len(data) * data.x.var(ddof=0)


def slope_limits(data, threshold=THRESHOLD):
    slope, squares, spread = line(data)
    reach = np.sqrt(squares / spread * np.expm1(threshold / len(data)))
    return np.array([slope - reach, slope + reach])


def limits(interval):
    return pytest.approx([interval.low, interval.high], abs=3e-4)


def test_bollens_intervals_are_those_of_openmx_refined_with_lavaan():
    """OpenMx 2.21.1 and lavaan 0.6-14, which let the variance go down to -0.25."""
    fit = sem.Model(BOLLEN).fit(sem.example("democracy").data, estimator="laplace")
    assert limits(fit.profile("ab")) == [0.579805, 2.007006]
    with pytest.warns(sem.SemWarning, match="lower limit .* is 0 because the model allows no"):
        assert limits(fit.profile("dem65~~dem65")) == [0, 0.688884]


@pytest.mark.parametrize("estimator", LIKELIHOODS)
def test_a_regression_has_the_closed_forms(data, estimator):
    fit = sem.Model(LINE + "cube := b^3").fit(data, estimator=estimator)
    assert limits(fit.profile("cube", 0.8)) == [*slope_limits(data, chi2.ppf(0.8, 1)) ** 3]
    ends = ((0.1, 1), (1, 9))
    ratios = [brentq(lambda r: N * (1 / r + np.log(r) - 1) - THRESHOLD, *e) for e in ends]
    assert limits(fit.profile("y~~y")) == [line(data)[1] / N * ratio for ratio in ratios]


def test_least_squares_with_known_weights_has_the_normal_interval(data):
    interval = sem.Model(LINE).fit(data, weights={"y": 4}).profile("b")
    (slope, _, spread), table = line(data), interval.table()
    assert limits(interval) == [*slope + np.array([-1, 1]) * np.sqrt(THRESHOLD / 4 / spread)]
    assert table["chi2"].tolist() == pytest.approx(4 * spread * (table.index - slope) ** 2)
    assert table["t"].tolist() == pytest.approx(data.y.mean() - table.index * data.x.mean())


@pytest.mark.parametrize(
    ("estimator", "constraint"), [("laplace", "b >= {}"), ("ml", "2*b >= 2*{}")]
)
def test_an_interval_stops_where_a_constraint_does(data, estimator, constraint):
    bound = round(line(data)[0] - 0.1, 2)
    fit = sem.Model(LINE + constraint.format(bound)).fit(data, estimator=estimator)
    interval = fit.profile("b")
    assert [interval.low, interval.high] == pytest.approx([bound, slope_limits(data)[1]], abs=1e-3)
    assert "allows no value beyond" in interval.warnings[0]


@pytest.mark.parametrize("estimator", LIKELIHOODS)
def test_an_estimate_at_its_bound_has_an_interval(data, estimator):
    slope, squares, spread = line(data)
    interval = sem.Model(LINE + "b >= 1").fit(data, estimator=estimator).profile("b")
    at_limit = (squares + spread * (1 - slope) ** 2) * np.exp(THRESHOLD / N)
    assert limits(interval) == [1, slope + np.sqrt((at_limit - squares) / spread)]


def test_a_ratio_whose_denominator_may_be_0_has_no_limits(data):
    fit = sem.Model("z = b*x + t; ratio := t/b").fit(data.assign(z=data.g - 0.45), weights={"z": 4})
    interval = fit.profile("ratio")
    assert (interval.low, interval.high) == (-inf, inf) and "no lower limit" in interval.warnings[0]


def test_a_breakpoints_limits_are_where_a_regression_at_that_break_reaches_the_threshold(data):
    def squares(x0):
        design = np.c_[np.ones(N), np.maximum(data.x - x0, 0)]
        return np.linalg.lstsq(design, bent.y)[1][0]

    bent = data.assign(y=3 * data.x.clip(lower=0) + 0.3 * data.z)
    fit = sem.Model("y = t + c*pos(x - x0)").fit(bent, estimator="laplace")
    interval = fit.profile("x0")
    for end in (interval.low, interval.high):
        assert N * np.log(squares(end) / squares(fit.params["x0"])) == pytest.approx(
            THRESHOLD, abs=0.01
        )


def test_groups_missing_values_and_a_saved_fit(data, tmp_path):
    gaps = data.assign(y=data.y.mask(data.index < 4))
    sem.Model("y ~ x").fit(gaps, estimator="laplace", group="g").save(tmp_path / "a.fit")
    interval = sem.load(tmp_path / "a.fit").profile("y~x.g2")
    assert limits(interval) == [*slope_limits(gaps[gaps.g == 1].dropna())]


@pytest.mark.parametrize(
    ("text", "keywords", "arguments", "message"),
    [
        ("", {}, ["b"], "needs known weights"),
        ("", {"estimator": "ml"}, ["bb"], "no parameter 'bb'"),
        ("", {"estimator": "ml"}, ["b", 95], "level must be"),
        ("b == 1", {"estimator": "ml"}, ["b"], "fixes 'b'"),
        ("b == 1 penalty 2", {"estimator": "laplace"}, ["b"], "has penalties"),
        ("b == 1 penalty 2", {"weights": {"y": 1}}, ["b"], "has penalties"),
        ("s := b*var(x)", {"weights": {"y": 1}}, ["s"], "statistic of the sample"),
        ("z = c*x + d*x", {"estimator": "laplace"}, ["b"], "identified model"),
    ],
)
def test_what_has_no_profile_is_refused(data, text, keywords, arguments, message):
    fit = sem.Model(LINE + text).fit(data, **keywords)
    with pytest.raises(sem.ModelError, match=message):
        fit.profile(*arguments)


def test_an_edited_fit_is_refused(data):
    problem = sem.Model(LINE).build(data, estimator="laplace")
    problem.pyomo.p["t"].fix(0)
    with pytest.raises(sem.ModelError, match=r"problem\.sweep"):
        problem.solve().profile("b")


def test_the_search_tells_a_level_profile_from_a_failure_and_from_an_edge():
    assert find_limit(np.tanh, 1.96, 1.0)[:2] == (inf, End.LEVEL)
    failed = find_limit(lambda d: d if d < 1.5 else nan, 1.96, 1.0)
    assert isnan(failed.distance) and failed.reached == pytest.approx(1.5, abs=0.01)
    edge = find_limit(lambda d: d if d < 1.5 else inf, 1.96, 1.0)
    assert edge[:2] == (pytest.approx(1.5, abs=0.01), End.BOUND)
    for scale in (1e-6, 1e6):
        assert find_limit(np.sqrt, 1.96, scale).distance == pytest.approx(1.96**2, abs=0.005)


def test_the_plot_crosses_the_threshold_at_the_limits(data):
    interval = sem.Model(LINE).fit(data, estimator="laplace").profile("y~~y")
    ax = sem.plots.profile(interval, ax=Figure().add_subplot())
    curve = next(line for line in ax.lines if line.get_gid() == "profile")
    heights = np.interp([interval.low, interval.high], *curve.get_data())
    assert heights == pytest.approx(THRESHOLD, abs=0.01)


def test_the_command_line_prints_writes_and_reports_it(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.sem").write_text(LINE)
    data.to_csv("d.csv", index=False)
    command = ["fit", "m.sem", "d.csv", "--estimator", "laplace", "--profile", "b"]
    expected = pytest.approx(slope_limits(data), abs=3e-4)
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--json", "--table", "t.csv", "--report", "r.html"])
    found = json.loads(capsys.readouterr().out)["profiles"]["b"]
    assert [found["low"], found["high"]] == expected
    assert (
        pd.read_csv("t.csv", index_col=0).loc["b", ["profile_low", "profile_high"]].tolist()
        == expected
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Profile intervals" in page and 'alt="Profile of b"' in page
    with pytest.raises(SystemExit, match="0"):
        main(command)
    assert f"{found['high']:.3f}" in capsys.readouterr().out.partition("Profile intervals")[2]
