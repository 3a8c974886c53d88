"""Each part of the diagnosis with saved fits, the command line, and fits that have none."""

import json

import pandas as pd
import pytest

import pyomo_sem as sem

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
TABLES = {
    "modification_indices": sem.Fit.modification_indices,
    "residual_correlations": sem.Fit.residual_correlations,
    "reliability": sem.Fit.reliability,
    "standardized": lambda fit: fit.table(by_path=True, standardized=True),
}
FACTOR = "f =~ x1 + a*x2 + x3 + x4\n"


def test_a_loaded_fit_gives_the_same(beside_lavaan, tmp_path):
    fit = beside_lavaan("groups")[0]
    fit.save(tmp_path / "groups.fit")
    loaded = sem.load(tmp_path / "groups.fit")
    for table in TABLES.values():
        pd.testing.assert_frame_equal(table(loaded), table(fit))


def test_least_squares_is_refused(holzinger_data):
    fit = sem.Model(FACTOR).fit(holzinger_data)
    for call in (*TABLES.values(), sem.Fit.linear_counterpart):
        with pytest.raises(sem.ModelError, match="estimator cls gives no"):
            call(fit)


def test_an_unidentified_fit_has_no_numbers(holzinger_data):
    fit = sem.Model("f =~ NA*x1 + x2 + x3 + x4").fit(holzinger_data, estimator="ml")
    assert TABLES["standardized"](fit)["se"].isna().all()
    for name in ("modification_indices", "residual_correlations", "reliability"):
        with pytest.raises(sem.ModelError, match="identified model"):
            TABLES[name](fit)


@pytest.mark.parametrize("line", ["penalize: 10*a^2", "f <= 1\nf ~ 1\nx1 ~ 4*1"])
def test_indices_need_the_plain_likelihood(holzinger_data, line):
    fit = sem.Model(FACTOR + line).fit(holzinger_data[:80], estimator="laplace")
    with pytest.raises(sem.ModelError, match="penalties or constraints on each case"):
        fit.modification_indices()


def test_warnings(beside_lavaan, holzinger_data):
    with pytest.warns(sem.SemWarning, match="rank the changes"):
        beside_lavaan("robust")[0].modification_indices()
    fit = sem.Model(FACTOR).fit(holzinger_data.assign(x2=-holzinger_data["x2"]), estimator="ml")
    with pytest.warns(sem.SemWarning, match="x2 is a reversed item"):
        fit.reliability()


def test_the_flags(command, holzinger_data, tmp_path):
    fit = sem.Model(FACTOR).fit(holzinger_data, estimator="ml", group="school")
    (tmp_path / "m.sem").write_text(FACTOR)
    holzinger_data.to_csv("d.csv", index=False)
    flags = " ".join("--" + name.replace("_", "-") for name in (*TABLES, "linear_counterpart"))
    line = f"fit m.sem d.csv --group school {flags}"
    status, _, errors = command(line)
    assert status == 2
    assert "needs a likelihood" in errors

    status, printed, errors = command(f"{line} --estimator ml --table t.csv")
    assert status == 0
    assert "--linear-counterpart was left out" in errors
    assert max(map(len, printed.splitlines())) <= 80
    for title in ("Standardised", "Reliability", "Largest residual", "Largest modification"):
        assert title in printed
        assert title not in fit.summary()
    expected = TABLES["standardized"](fit)["se"].to_numpy()
    assert pd.read_csv("t.csv")["std_se"].to_numpy() == pytest.approx(expected, abs=1e-6)

    record = json.loads(command(f"{line} --estimator ml --json")[1])
    assert record["linear_counterpart"] is None
    assert record["modification_indices"][0]["mi"] == pytest.approx(
        fit.modification_indices()["mi"].iloc[0]
    )
    assert record["residual_correlations"]["Pasteur"]["x1"]["x4"] == pytest.approx(
        fit.residual_correlations().loc["Pasteur"].loc["x1", "x4"]
    )


def test_a_binary_outcome(holzinger_data):
    data = holzinger_data.assign(u=(holzinger_data["x1"] > 5).astype(int))
    text = "u ~ b*x2\nordered: u\nstd_b := b*sqrt(var(x2)/(b^2*var(x2) + 1))"
    fit = sem.Model(text).fit(data, estimator="ml")
    ours, expected = fit.table(standardized=True).loc["b"], fit.table().loc["std_b"]
    assert [*ours[["estimate", "se"]]] == pytest.approx([*expected[["estimate", "se"]]], rel=1e-6)
    for name in ("modification_indices", "residual_correlations"):
        with pytest.raises(sem.ModelError, match=r"censored outcomes \(u\)"):
            TABLES[name](fit)


def test_a_weight_counts_as_repeated_cases(tables):
    data = tables["gaps"][:120].assign(w=[1, 3] * 60)
    model = sem.Model(FACTOR + "f ~ ageyr")
    weighted = model.fit(data, estimator="ml", sampling_weights="w")
    repeated = model.fit(data.loc[data.index.repeat(data["w"])], estimator="ml")
    for name in ("residual_correlations", "reliability"):
        pd.testing.assert_frame_equal(TABLES[name](weighted), TABLES[name](repeated), atol=1e-4)
    # The weights are scaled to sum to the number of cases.
    ours, expected = weighted.modification_indices(), repeated.modification_indices()
    assert (2 * ours["mi"]).to_dict() == pytest.approx(expected["mi"].to_dict(), abs=1e-3)


def test_moments_give_what_their_cases_give(beside_lavaan, holzinger_data):
    fit, case = beside_lavaan("plain")
    moments = sem.Moments(holzinger_data.filter(like="x").drop(columns="sex").cov(), 301)
    summarised = sem.Model(case["model"]).fit(moments, estimator="ml")
    for name, table in TABLES.items():
        ours, expected = (table(f).select_dtypes(float) for f in (summarised, fit))
        assert set(ours.index) == {row for row in expected.index if not row.endswith("~1")}, name
        pd.testing.assert_frame_equal(ours, expected.loc[ours.index], rtol=1e-3, atol=1e-4)
