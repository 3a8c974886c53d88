import re
from types import SimpleNamespace

import numpy as np
import pytest

import pyomo_sem as sem
from pyomo_sem.report.grid import estimate_cells, number
from tests import samples

FACTORS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"


def row(summary, name):
    return re.search(rf"^  {re.escape(name)} +(.*)$", summary, re.MULTILINE)[1].split()


@pytest.fixture(scope="module")
def factors(fit_quietly, school):
    return fit_quietly(FACTORS, school, estimator="ml")


def test_an_estimate_held_at_zero_shows_no_rounding_noise():
    noise = SimpleNamespace(estimate=-7e-24, se=0.0, ci_low=-7e-24, ci_high=-7e-24)
    assert [*map(number, estimate_cells(noise))] == ["0.000"] * 4


def test_paths_are_listed_by_kind_with_lavaans_standardised_values(factors):
    table = factors.table(by_path=True)
    assert list(table["kind"].unique()) == ["loading", "covariance", "intercept", "variance"]
    # lavaan's Std.all for this model and these data.
    lavaan = [0.772, 0.424, 0.581, 0.852, 0.855, 0.838, 0.570, 0.723, 0.665, 0.459, 0.471, 0.283]
    assert table["std"][:12].to_list() == pytest.approx(lavaan, abs=6e-4)
    assert row(factors.summary(), "visual=~x1") == ["1.000", "fixed", "0.772"]
    free = table[table["parameter"] != ""]
    assert free.iloc[:, :7].loc[factors.params.index].to_numpy() == pytest.approx(
        factors.table().to_numpy()
    )


def test_rmsea_has_lavaans_interval(factors, school):
    ends = [factors.measures["rmsea_low"], factors.measures["rmsea_high"]]
    assert ends == pytest.approx([0.071, 0.114], abs=5e-4)
    close = sem.Model("f =~ x4 + a*x5 + a*x6 + x1").fit(school[:40], estimator="ml").measures
    assert close["p_value"] > 0.05
    assert close["rmsea_low"] == 0 < close["rmsea_high"]


def test_a_label_shows_each_of_its_paths_and_that_groups_share_it(fit_quietly, school):
    text = "f =~ x4 + a*x5 + a*x6; f ~~ v*f; twice := 2*a"
    fit = fit_quietly(text, school, group="school", estimator="ml")
    table, summary = fit.table(by_path=True), fit.summary()
    uses = table[table["parameter"] == "a"]
    assert list(uses.index) == ["f=~x5", "f=~x6", "f=~x5.g2", "f=~x6.g2"]
    common = fit.params["a"] ** 2 * fit.params["v"]
    errors = fit.params[["x5~~x5", "x6~~x6", "x5~~x5.g2", "x6~~x6.g2"]].to_numpy()
    assert uses["std"].to_numpy() == pytest.approx(np.sqrt(common / (common + errors)))
    assert table.loc["twice", "kind"] == "defined"
    assert summary.count("f=~x5 (a) =") == 2
    assert "held equal across groups" in summary
    assert "held equal" not in fit_quietly("f =~ x4 + x5 + x6", school, group="school").summary()


def test_written_equations_are_standardised_in_each_group(fit_quietly, school):
    fit = fit_quietly("x4 = t + b*x5; equal: b", school, group="school")
    sds = school.groupby("school", sort=False)[["x4", "x5"]].std()
    expected = fit.params["b"] * sds["x5"] / sds["x4"]
    assert fit.table(by_path=True)["std"][["b", "b.g2"]].to_list() == pytest.approx([*expected])


def test_what_only_serves_centring_is_not_tested_or_listed(ganzach):
    summary = ganzach.summary()
    assert len(row(summary, "Y~1")) == len(row(summary, "y1~1")) - 2
    assert "no test of Y~1" in summary
    assert "Latents     X1, X2, Y (all centred)" in summary
    assert "Constraints" not in summary
    assert len(ganzach.constraints) == 3


def test_a_routine_constraint_is_listed_if_it_is_broken(fit_quietly):
    text = "latent: X; center: X; x1 = X + t; x2 = c*X + u; X >= 1"
    assert "mean(X) == 0  " in fit_quietly(text, samples.line(20)).summary()


def test_least_squares_shows_the_scores_correlations(ganzach, factors):
    expected = [ganzach.scores["Y"].std(ddof=0), *ganzach.scores.corr()["Y"][:2]]
    assert [*map(float, row(ganzach.summary(), "3 Y"))] == pytest.approx(expected, abs=5e-4)
    assert "Scores" not in factors.summary()


def test_a_name_with_spaces_stays_on_one_line(school):
    names = [f"How much do you agree {k}" for k in range(9)]
    data = school.filter(regex="^x").set_axis(names, axis=1)
    text = f"`{names[0]}` ~ " + " + ".join(f"`{name}`" for name in names[1:])
    head = sem.Model(text).fit(data).summary().partition("Latents")[0]
    assert [name for name in names if name not in head] == []


@pytest.mark.parametrize("estimator", ["cls", "ml"])
def test_a_defined_quantity_is_standardised_with_its_fixed_paths(fit_quietly, school, estimator):
    text = "f =~ a*x4 + b*x5 + x6; total := a + b; named := `f=~x4`"
    std = fit_quietly(text, school, estimator=estimator).table(by_path=True)["std"]
    assert 0.8 < std["f=~x4"] == std["named"] < 0.95
    assert std["total"] == pytest.approx(std["f=~x4"] + std["f=~x5"])


@pytest.mark.parametrize(
    ("equal", "said"), [((), "centred in each group"), ("intercepts", "centred in Pasteur")]
)
def test_the_summary_says_where_a_latent_is_centred(fit_quietly, school, equal, said):
    fit = fit_quietly("f =~ x4 + x5 + x6", school, group="school", equal=equal)
    assert f"Latents     f ({said})" in fit.summary()
    assert (abs(fit.scores["f"].groupby(school["school"]).mean()) < 1e-6).all() == (not equal)


def test_a_reversed_first_indicator_is_pointed_out(fit_quietly, school):
    data = school.assign(x4=-school["x4"])
    assert "because x4 sets its sign" in fit_quietly("f =~ x4 + x5 + x6", data).summary()
    assert "its sign" not in fit_quietly("f =~ x5 + x4 + x6", data).summary()


@pytest.mark.parametrize("unit", [1e-7, 1e-3, 1, 1e4, 1e9])
def test_printed_intervals_keep_their_width_in_any_unit(school, unit):
    fit = sem.Model("x4 = t + b*x5").fit(school.assign(x4=school["x4"] * unit))
    _, se, _, _, low, high, _ = row(fit.summary(), "b")
    expected = fit.table().loc["b", "se"]
    assert [float(se), (float(high) - float(low)) / 3.92] == pytest.approx([expected] * 2, rel=0.05)


def test_a_quotient_is_standardised_by_its_own_sd(school):
    fit = sem.Model("x4 = a*x5/(2 + x1^2) + t").fit(school)
    expected = fit.params["a"] * (school.x5 / (2 + school.x1**2)).std() / school.x4.std()
    assert fit.table()["std"]["a"] == pytest.approx(expected)
