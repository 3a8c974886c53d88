"""std_lv and orthogonal, wherever a model is read."""

from pathlib import Path

import pytest
from pytest import approx

import pyomo_sem as sem

TWO = "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6\n"
WRITTEN_OUT = "f =~ NA*x1 + x2 + x3\ng =~ NA*x4 + x5 + x6\nf ~~ 1*f\ng ~~ 1*g\nf ~~ 0*g\n"
BOTH = {"std_lv": True, "orthogonal": True}


def test_the_equations_need_no_data_and_one_call_does_not_affect_the_next():
    model = sem.Model(TWO)
    plain = model.equations()
    assert model.equations(**BOTH) == sem.Model(WRITTEN_OUT).equations() != plain
    assert model.equations() == plain


def test_equal_loadings_in_the_text_free_the_later_variances(pupils):
    text = sem.Model(TWO + "equal: loadings").equations(pupils, group="school", std_lv=True)
    assert text.count("f ~~ 1*f") == 1 and "`f~~f.g2`" in text


def test_least_squares_only_rescales_the_marker_model(pupils):
    model = sem.Model("f =~ x4 + x5 + x6")
    marker, scaled = model.fit(pupils, "W1"), model.build(pupils, "W1", std_lv=True).solve()
    assert scaled.scores["f"].var(ddof=0) == approx(1)
    assert scaled.objective == approx(marker.objective)
    assert scaled.params["f=~x4"] == approx(marker.scores["f"].std(ddof=0))


def test_least_squares_keeps_orthogonal_scores_uncorrelated(pupils):
    fit = sem.Model(TWO).fit(pupils[:80], "W1", orthogonal=True)
    assert fit.converged and fit.scores.corr().loc["f", "g"] == approx(0, abs=1e-6)


def test_a_saved_fit_keeps_both_options(pupils, tmp_path):
    fit = sem.Model(TWO).fit(pupils, estimator="ml", **BOTH)
    fit.save(tmp_path / "saved.fit")
    again = sem.load(tmp_path / "saved.fit")
    assert again.summary() == fit.summary()
    assert again.predict(pupils[:3]).to_numpy() == approx(fit.scores[:3].to_numpy())
    replicates = again.bootstrap(3).estimates
    assert len(replicates) == 3 and (replicates["f=~x1"] - fit.params["f=~x1"]).abs().max() < 0.4


def test_the_flags(command):
    Path("m.sem").write_text(TWO)
    status, printed, _ = command("equations m.sem --std-lv --orthogonal")
    assert (status, printed.strip()) == (0, sem.Model(WRITTEN_OUT).equations().strip())


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (TWO + "g ~ f", {"std_lv": True}, "residual variance of g, and least squares"),
        ("latent: f\nx1 = f\nx2 = a*f", {"std_lv": True}, "this model has none"),
        (TWO + "f ~~ start(2)*f", {"std_lv": True}, "variance under std_lv is fixed"),
        ("f =~ start(2)*x1 + x2", {}, r"first loading is fixed at 1.*NA\*"),
        (TWO, {"orthogonal": "no"}, "True or False"),
    ],
)
def test_refusals(pupils, text, options, words):
    with pytest.raises(sem.ModelError, match=words):
        sem.Model(text).build(pupils, **options)


@pytest.mark.parametrize("keyword", BOTH)
@pytest.mark.parametrize("function", [sem.simulate, sem.study])
def test_a_design_states_them_in_its_model(function, keyword):
    with pytest.raises(sem.ModelError, match=f"no '{keyword}'. Write it into the design's model"):
        function("regression", **{keyword: True})
