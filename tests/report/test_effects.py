"""`fit.effect`, its flags and its plot."""

import json
from statistics import NormalDist

import numpy as np
import pytest

import pyomo_sem as sem
from tests import samples
from tests.report.drawn import band, legend, parts, points

PRODUCT = "x4 = t + a*x5 + b*x6 + c*x5*x6"
pytestmark = pytest.mark.filterwarnings("error::pyomo_sem.SemWarning")


def test_simple_slopes_are_those_of_lavaan(school):
    """lavaan 0.6.14: x4 ~ a*x5 + x6 + c*x5:x6, with s1 := a + c and s4 := a + 4*c."""
    fit = sem.Model("x4 ~ x5 + x6 + x5:x6").fit(school, estimator="ml")
    table = fit.effect("x4", "x5", at={"x6": [1, 4]}, level=0.9)
    assert [*table] == [*fit.table()] and (table.index.name, [*table.index]) == ("x6", [1, 4])
    assert table[["estimate", "se", "ci_low"]].to_numpy() == pytest.approx(
        np.array([[0.411846, 0.049935, 0.329710], [0.478377, 0.091986, 0.327074]]), abs=2e-5
    )
    assert table["std"].to_numpy() == pytest.approx(
        table["estimate"] * school.x5.std() / school.x4.std(), rel=1e-4
    )


@pytest.mark.parametrize(
    ("estimator", "curve", "truth", "slopes"),
    [
        ("laplace", "a*X + b*X^2", np.square, ("a - 2*b", "a", "a + 3*b")),
        ("cls", "a*exp(b*X)", lambda x: np.exp(x / 2), ("a*b*exp(-b)", "a*b", "a*b*exp(1.5*b)")),
        ("ml", "a*X + b*pos(X - x0)", lambda x: 2 * np.maximum(x - 0.7, 0), ("a", "a", "a + b")),
    ],
)
def test_slopes_equal_their_formulas(fit_quietly, tmp_path, estimator, curve, truth, slopes):
    defined = "".join(f"\ns{k} := {slope}" for k, slope in enumerate(slopes))
    text = f"latent: X\ncenter: X\nx1 = X\nx2 = c*X\nown: y = t + {curve}{defined}"
    fit_quietly(text, samples.curve(truth, 80), estimator=estimator).save(tmp_path / "f.fit")
    fit = sem.load(tmp_path / "f.fit")
    with pytest.MonkeyPatch.context() as patch:  # a kink's note is the table's too
        patch.setattr("pyomo_sem.fit.warn", lambda notes: None)
        expected, table = (
            fit.table().loc[["s0", "s1", "s2"]],
            fit.effect("y", "X", {"X": [-1, 0, 1.5]}),
        )
        at_the_mean = fit.effect("own", "X")
    assert table.to_numpy()[:, :6] == pytest.approx(expected.to_numpy()[:, :6], rel=1e-6)
    assert at_the_mean.loc["X"].tolist() == pytest.approx(table.loc[0].tolist(), rel=1e-12)


def test_each_group_is_at_its_own_means_over_the_cases_that_have_them(fit_quietly, school):
    data = school.assign(x6=school.x6.mask(school.index % 7 == 0))
    fit = fit_quietly(PRODUCT + " + d*x5^2 + e*x5*x1", data, group="school")
    table = fit.effect("x4", "x5", at={"x5": [3, 5], "x1": [4, 6]})
    assert table.index.names == ["group", "x5", "x1"]
    assert [*table.index[:3]] == [("Pasteur", 3, 4), ("Pasteur", 3, 6), ("Pasteur", 5, 4)]
    for name, suffix in (("Pasteur", ""), ("Grant-White", ".g2")):
        a, c, d, e = (fit.params[letter + suffix] for letter in "acde")
        slope = a + c * data.x6[data.school == name].mean() + 10 * d + 4 * e
        assert table.loc[(name, 5, 4), "estimate"] == pytest.approx(slope)
    assert [*fit.effect("x4", "x5", group="Grant-White").index] == ["Grant-White"]


def test_a_slope_that_a_constraint_fixes_has_no_test(school):
    fit = sem.Model(PRODUCT + "\na + 3*c == 0.3").fit(school, estimator="ml")
    table = fit.effect("x4", "x5", at={"x6": [3, 4]})
    assert table.loc[3, "se"] == 0 < table.loc[4, "se"] and np.isnan(table.loc[3, "p"])


@pytest.mark.parametrize(
    ("curve", "at", "exists"),
    [("pos(x5 - 4)", 4, False), ("pos(x5 - 4)^2", 4, True), ("log(x5)", -1, False)],
)
def test_there_is_no_slope_on_a_corner_or_off_the_curve(school, recwarn, curve, at, exists):
    fit = sem.Model(f"x4 = t + a*x5 + b*{curve}").fit(school)
    table = fit.effect("x4", "x5", at={"x5": [at, 5]})
    assert table["estimate"].notna().tolist() == table["se"].notna().tolist() == [exists, True]
    assert any(f"not exist at x5 = {at}:" in str(w.message) for w in recwarn) != exists


def test_doubtful_slopes_are_warned_of(bent, moderated, unconverged, recwarn):
    bent.effect("y", "X", at={"X": [-1, round(bent.params["x0"], 2), 2]})
    moderated.effect("x4", "x5", at={"x6": [-1, 1]})
    assert unconverged.effect("y", "X")["se"].isna().all()
    said = " ".join(str(warning.message) for warning in recwarn)
    assert f"uncertain at X = {bent.params['x0']:.2f}, which" in said
    assert "extrapolated at x6 = -1: the cases run from 0.143 to 6.14" in said
    assert unconverged.table_notes[0] in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equation": "x44"}, "no equation 'x44'. Did you mean 'x4'"),
        ({"x": "x1"}, "no predictor in 'x4' called 'x1'.*x5, x6"),
        ({"x": "a"}, "no predictor"),
        ({"at": {"X6": 1}}, "Did you mean 'x6'"),
        ({"at": [1, 2]}, "at must name variables"),
        ({"at": {"x6": []}}, "finite numbers for 'x6'"),
        ({"at": {"x6": [1, np.nan]}}, "finite numbers for 'x6'"),
        ({"at": {"x6": "high"}}, "finite numbers for 'x6'"),
        ({"at": {"x5": range(2000), "x6": range(2000)}}, "fewer values"),
        ({"group": "Pasteur"}, "no groups"),
        ({"level": 95}, "level must be"),
    ],
)
def test_bad_arguments_are_refused(moderated, arguments, message):
    with pytest.raises(sem.ModelError, match=message):
        moderated.effect(**{"equation": "x4", "x": "x5", **arguments})


@pytest.mark.parametrize(
    ("text", "message"),
    [("e: x4 - a*x5 = t", "has no curve"), ("e: x4 = t + a*x5 + 0.01*x4^2", "on both sides")],
)
def test_an_implicit_equation_is_refused(fit_quietly, school, text, message):
    with pytest.raises(sem.ModelError, match=message):
        fit_quietly(text, school).effect("e", "x5")


def test_the_flags(command, data_files, tmp_path, moderated):
    (tmp_path / "m.sem").write_text(PRODUCT + "\nx1 ~ x2", encoding="utf-8")
    (tmp_path / "d.csv").write_bytes((data_files / "holzinger_swineford.csv").read_bytes())
    line = "fit m.sem d.csv --effect x4~x5 --effect x1~x2 --at x6=1,2 --at x6=9"
    status, out, err = command(line + " --json")
    product, straight = json.loads(out)["effects"]
    expected = moderated.effect("x4", "x5", at={"x6": 2}).iloc[0].to_dict()
    assert product["table"][1].pop("at") == {"x6": 2} and straight["table"][0]["at"] == {}
    assert product["table"][1] == pytest.approx(expected, rel=1e-4)
    assert status == 0 and "extrapolated at x6 = 9" in err
    rows = command(line)[1].partition("Slope of x4 in x5")[2].splitlines()
    assert rows[2].split()[:4] == ["x6", "=", "2", f"{expected['estimate']:.3f}"]
    for flags, message in {
        "--effect x4": "as in Y~X",
        "--at x6=1": "Name the slope",
        "--effect x4~x5 --at x6=": "as in Z=-1,0,1",
        "--effect x4~x5 --at x6=low": "low",
        "--effect x4~x5 --at x2=1": "no predictor in 'x4' called 'x2'",
    }.items():
        status, _, err = command(f"fit m.sem d.csv {flags}")
        assert status == 2 and message in err


def shaded(ax):
    return [(part.get_x(), part.get_x() + part.get_width()) for part in parts(ax, "region")]


def test_the_region_ends_at_the_roots_of_johnson_and_neymans_quadratic(ax):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 200))
    data = {"x": x, "z": z, "y": 0.2 * x + 0.4 * x * z + rng.normal(size=200)}
    fit = sem.Model("y = t + a*x + b*z + c*x*z").fit(data)
    sem.plots.effect(fit, level=0.9, ax=ax)
    (a, c), v, q = fit.params[["a", "c"]], fit.covariance, NormalDist().inv_cdf(0.95)
    low, high = np.sort(
        np.roots([c**2 - q**2 * v.c.c, 2 * (a * c - q**2 * v.a.c), a**2 - q**2 * v.a.a])
    )
    assert np.array(shaded(ax)) == pytest.approx(np.array([[z.min(), low], [high, z.max()]]))
    assert legend(ax)[2] == f"differs from 0 where z < {low:.2f} or z > {high:.2f}".replace(
        "-", "−"
    )
    at, slope = points(ax, "curve")[:, 50]
    reach = q * np.sqrt(v.a.a + 2 * at * v.a.c + at**2 * v.c.c)
    assert (slope, *band(ax, at)) == pytest.approx((a + c * at, slope - reach, slope + reach))


def test_a_region_narrower_than_the_grid_is_found(ax):
    x = np.linspace(-1, 1.3, 50)
    fit = sem.Model("y = a*x + b*x^2").fit({"x": x, "y": x**2 + 1e-3 * np.cos(90 * x)}, "W1")
    (_, low), (high, _) = shaded(sem.plots.effect(fit, ax=ax))
    z = fit.effect("y", "x", at={"x": [low, high]})["z"]
    assert high - low < 1e-3 and z.tolist() == pytest.approx([-1.96, 1.96], abs=1e-3)


def test_a_breakpoint_is_drawn_as_a_jump_of_the_slope(ax, bent):
    x, slopes = points(sem.plots.effect(bent, ax=ax), "curve")
    a, d, x0 = bent.params[["a", "d", "x0"]]
    assert slopes[x < x0 - 1e-9] == pytest.approx(a) and slopes[x > x0 + 1e-9] == pytest.approx(
        a + d
    )
    assert legend(ax)[2] == "differs from 0 over the whole range"


def test_a_moderator_with_two_values_gets_two_intervals(ax, school):
    fit = sem.Model("x4 ~ sex + x5 + sex:x5").fit(school)
    sem.plots.effect(fit, moderator="sex", ax=ax)
    ends = np.array(parts(ax, "intervals")[0].get_segments())[:, :, 1]
    table = fit.effect("x4", "x5", at={"sex": [1, 2]})
    assert ends == pytest.approx(table[["ci_low", "ci_high"]].to_numpy())


def test_a_bad_fit_has_no_region_and_a_straight_line_no_plot(ax, unconverged, ganzach):
    assert legend(sem.plots.effect(unconverged, ax=ax)) == ["slope"] and not shaded(ax)
    with pytest.raises(sem.ModelError, match="no variable changes the slopes"):
        sem.plots.effect(ganzach, "x2", ax=ax)
