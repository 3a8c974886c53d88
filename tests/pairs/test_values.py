"""Pairs of features whose right value has a closed form."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
X = "X =~ x1 + x2 + x3\n"


def ml(text, data, **options):
    return sem.Model(text).fit(data, estimator="ml", **options)


def drawn(plot, *args, **options):
    ax = plot(*args, ax=Figure().add_subplot(), **options)
    legend = ax.get_legend() or ax.figure.legends[0]
    return ax, [text.get_text() for text in legend.get_texts()]


@pytest.fixture(scope="module")
def by_arm(trial):
    """The fit, and each arm's own slope and intercept."""
    lines = {arm: np.polyfit(own.z, own.y, 1) for arm, own in trial.groupby("arm")}
    return ml("y ~ z + arm + z:arm", trial), lines


def test_a_slope_at_a_level_is_that_levels_own(by_arm):
    fit, lines = by_arm
    found = fit.effect("y", "z", at={"arm": ["talk", "ctl"]})["estimate"]
    assert found.to_dict() == pytest.approx({arm: lines[arm][0] for arm in ("talk", "ctl")})
    by_dummy = fit.effect("y", "z", at={"arm[drug]": [0, 1]})["estimate"]
    assert by_dummy.tolist() == pytest.approx([lines["ctl"][0], lines["drug"][0]])


def test_the_effect_of_a_text_predictor_compares_each_level(by_arm, trial):
    fit, lines = by_arm
    gaps = {
        (arm, z): np.polyval(lines[arm] - lines["ctl"], z)
        for arm in ("drug", "talk")
        for z in (0, 2)
    }
    assert fit.effect("y", "arm", at={"z": [0, 2]})["estimate"].to_dict() == pytest.approx(gaps)
    curved = ml("y = exp(t + a*`arm[drug]` + b*`arm[talk]`)", trial)
    means = trial.groupby("arm")["y"].mean()
    expected = pytest.approx((means - means["ctl"])[1:].to_dict(), abs=1e-3)
    assert curved.effect("y", "arm")["estimate"].to_dict() == expected


@pytest.mark.parametrize(
    ("x", "at", "says"),
    [
        ("z", {"arm": "drugs"}, "no level of arm called 'drugs'"),
        ("z", {"arm": 1}, "Choose from: ctl, drug, talk"),
        ("z", {"arm": "drug", "arm[talk]": 1}, "twice"),
        ("arm", {"arm": "drug"}, "Leave it out"),
    ],
)
def test_levels_that_are_refused(by_arm, x, at, says):
    with pytest.raises(sem.ModelError, match=says):
        by_arm[0].effect("y", x, at=at)


def test_the_plots_show_each_level(by_arm):
    fit, lines = by_arm
    ax, legend = drawn(sem.plots.simple_slopes, fit, "y", "z", "arm")
    curves = [np.polyfit(*line.get_data(), 1) for line in ax.lines if line.get_gid() == "curve"]
    np.testing.assert_allclose(curves, [*lines.values()], atol=1e-5)
    assert legend[2].startswith("arm = talk: slope")
    ax, _ = drawn(sem.plots.effect, fit)
    assert [label.get_text() for label in ax.get_xticklabels()] == [*lines]
    assert ax.lines[-1].get_ydata() == pytest.approx([line[0] for line in lines.values()])


def test_dummies_in_an_equation(trial):
    with pytest.raises(sem.ModelError, match=r"no dummy 'arm\[ctl]'"):
        ml("y = t + b*`arm[ctl]`", trial)
    fit = ml("y = t + b*`arm[drug]`", trial)
    assert fit.params["t"] == pytest.approx(trial.y[trial.arm != "drug"].mean())
    assert "leaves out arm[talk]" in fit.warnings[0]


def test_a_moderators_sd_is_weighted(trial):
    fit = ml("y ~ x1 + z + x1:z", trial, sampling_weights="w")
    z = trial.z.repeat(trial.w)
    assert (
        f"z = {z.mean() + z.std(ddof=0):.2f} (+1 sd)" in drawn(sem.plots.simple_slopes, fit)[1][2]
    )


def test_the_reports_level_reaches_its_bands(by_arm, monkeypatch):
    from pyomo_sem.report import gallery

    legends = []

    def legend_of(name, plot):
        if name.startswith(("y against z", "Simple slopes", "Slope of")):
            legends.append(" ".join(drawn(lambda ax: plot()[1](ax) or ax)[1]))

    monkeypatch.setattr(gallery, "_picture", legend_of)
    gallery.gallery(by_arm[0]._results, by_arm[0]._inference, (), 0.8)
    assert len(legends) == 3 and all("80% confidence" in legend for legend in legends)


@pytest.mark.parametrize(
    ("y", "line", "scale"),
    [
        ("o", "ordered: o", "underlying o"),
        ("k", "count: k", "log mean of k"),
        ("floor", "censored: floor below 0", "uncensored floor"),
    ],
)
def test_a_slope_is_on_the_scale_of_its_equation(trial, y, line, scale):
    fit = ml(f"{X}{y} ~ X + z\n{line}", trial)
    with pytest.warns(sem.SemWarning, match=scale):
        slope = fit.effect(y, "X").iloc[0]
    np.testing.assert_allclose(slope, fit.table().loc[f"{y}~X"])
    diagram = sem.plots.path_diagram(fit, standardised=True, ax=Figure().add_subplot())
    assert f"{slope['std']:.2f}".replace("nan", "n/a") in [t.get_text() for t in diagram.texts]
    assert drawn(sem.plots.relation, fit, y, "X")[0].get_ylabel().startswith(scale)
    assert fit.reliability().loc["X", "omega"] == pytest.approx(omega_of(fit, standardised=False))


def omega_of(fit, standardised=True):
    """From the loadings and error variances."""
    table = fit.table(by_path=True)
    values = table["std" if standardised else "estimate"]
    loadings = values[table["kind"] == "loading"]
    errors = sum(values[f"{name[3:]}~~{name[3:]}"] for name in loadings.index)
    common = loadings.sum() ** 2 * values["X~~X"]
    return common / (common + errors)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_ordinal_omega(trial, link):
    fit = ml("X =~ u1 + u2 + u3", trial, ordered=True, ml_options={"link": link})
    with pytest.warns(sem.SemWarning, match="ordinal omega"):
        row = fit.reliability().loc["X"]
    assert row["omega"] == pytest.approx(omega_of(fit)) and np.isnan(row["omega_observed"])


def test_a_spline_of_a_column_in_the_diagnosis(trial):
    fit = ml(X + "y = t + b*X + spline(z, knots=4)", trial)
    assert fit.reliability().loc["X", "indicators"] == 3
    residuals = fit.residual_correlations()
    assert [*residuals.index] == ["x1", "x2", "x3", "y", "z"]
    assert residuals.loc["x1", "z"] == pytest.approx(trial.x1.corr(trial.z))
    assert fit.modification_indices().index.str.len().max() < 10


def test_the_linear_counterpart_of_a_spline_is_a_line(trial):
    line, text = ml(X + "y ~ X + z", trial), X + "y = t + a*z + b*X*z + spline(X, knots=3{})"
    fit = ml(text.format(""), trial)
    found = fit.linear_counterpart()
    assert found.measures["linear_chi2"] == pytest.approx(line.measures["chi2"], abs=1e-4)
    assert (found.test.chi2, found.test.df) == pytest.approx((fit.lr_test(line).chi2, 2), abs=1e-4)
    shaped = ml(text.format(', shape="convex"'), trial).linear_counterpart()
    assert shaped.test is None and shaped.measures == pytest.approx(found.measures)


@pytest.mark.parametrize(("more", "is_nested"), [("-1, 0, 1, 3", True), ("-1, 0, 2, 3", False)])
def test_splines_are_nested_only_if_their_knots_are(trial, more, is_nested):
    small, large = (ml(f"y = t + spline(z, knots=c({k}))", trial) for k in ("-1, 1, 3", more))
    assert bool(small.lr_test(large).warnings) != is_nested


@pytest.mark.parametrize("estimator", ["cls", "ml"])
def test_a_spline_does_not_turn_its_latent_round(trial, estimator):
    model = sem.Model(X + 'y = t + spline(X, knots=3, shape="decreasing")')
    fit = model.fit(trial, estimator=estimator, std_lv=True)
    assert (fit.params.filter(like="=~") > 0.5).all()
    assert fit.effect("y", "X")["estimate"].iloc[0] == pytest.approx(0, abs=1e-4)


def test_standardised_errors_that_are_missing_get_a_note(trial):
    fit = ml(X + "o ~ X\ny ~ o + X\nordered: o", trial)
    with pytest.warns(sem.SemWarning, match="y~o, y~X.* have no standard errors"):
        assert np.isnan(fit.table(standardized=True).loc["y~o", "se"])


def test_the_standardised_bootstrap_of_a_slope_is_that_of_a_correlation(trial):
    found = sem.Model("y ~ z").fit(trial).bootstrap(2, seed=3, standardized=True)
    rows = [np.random.default_rng([3, k]).choice(len(trial), len(trial)) for k in range(2)]
    expected = [trial.loc[own, ["y", "z"]].corr().iloc[0, 1] for own in rows]
    assert found.estimates["y~z"].tolist() == pytest.approx(expected)
    assert found.table().loc["y~z", "estimate"] == pytest.approx(trial.y.corr(trial.z))


@pytest.mark.parametrize("estimator", ["ml", "laplace"])
def test_the_check_of_a_shape_is_scaled_by_the_clusters(trial, estimator):
    """With three values there is one bend. Repeating each case in its cluster adds nothing."""
    model, data = sem.Model("y ~ u1"), trial.assign(id=trial.index)
    fit = model.fit(data.loc[data.index.repeat(4)], estimator=estimator, cluster="id")
    errors = trial.y - trial.groupby("u1")["y"].transform("mean")
    line = trial.y - np.polyval(np.polyfit(trial.u1, trial.y, 1), trial.u1)
    n, shares = len(trial), trial.u1.map({0: 1, 1: -2, 2: 1}) / trial.groupby("u1").y.transform(len)
    effect = (shares**2 @ errors**2) / (shares @ shares * np.mean(errors**2)) * n / (n - 1)
    expected = n * np.log(line @ line / (errors @ errors)) / effect
    assert fit.check_shape().loc["y~u1", "chi2"] == pytest.approx(expected, rel=2e-3)
