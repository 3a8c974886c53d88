"""Drawn data against closed forms, and the errors of faulty designs."""

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

N = 200_000
LINE = {
    "model": "latent: F\nx = F\ny = b*F",
    "params": {"b": 2},
    "error_sds": {"x": 0.5, "y": 0.1},
    "exogenous": {"F": {"sd": 1}},
}
PAIR = "latent: A, B\nx = A\ny = B"


def line(**changes):
    return sem.Design(**LINE | changes)


def test_democracy_has_the_covariances_of_the_lisrel_formula():
    paths = np.array([[0, 0, 0], [1.2, 0, 0], [0.5, 0.8, 0]])
    reach = np.linalg.inv(np.eye(3) - paths)
    loadings = np.zeros((11, 3))
    loadings[:3, 0] = 1, 0.7, 0.9
    loadings[3:7, 1] = 1, 0.3, 0.9, 1.7
    loadings[7:, 2] = 1, 0.6, 0.4, 1.3
    noise = np.array([0.1, 0.2, 0.3, 0.2, 0.1, 0.2, 0.3, 0.2, 0.1, 0.2, 0.3])
    common = loadings @ reach @ np.diag([1, 0.25, 0.04]) @ reach.T @ loadings.T
    data = sem.simulate("democracy", N)
    np.testing.assert_allclose(data.cov(), common + np.diag(noise**2), rtol=0.015)


def test_ganzach_has_the_moments_of_a_quadratic_form():
    sigma, omega = np.array([[1, 0.3], [0.3, 1]]), np.array([[0.5, 0.15], [0.15, 0.2]])
    gamma = np.array([0.3, 0.2])
    variance = gamma @ sigma @ gamma + 2 * np.trace(omega @ sigma @ omega @ sigma) + 0.3**2
    data = sem.simulate("ganzach", N, scores=True)
    assert data["eta"].var() == pytest.approx(variance, rel=0.03)
    assert data["eta"].mean() == pytest.approx(0, abs=0.01)
    means = np.trace(omega @ sigma) * np.array([1, 0.8, 1.3])
    np.testing.assert_allclose(data[["y1", "y2", "y3"]].mean(), means, rtol=0.015)


def test_exponential_and_kinked_means():
    assert sem.simulate("exponential", N)["y1"].mean() == pytest.approx(
        3 * np.exp(1 / 8), abs=0.015
    )
    half_normal = 1 / np.sqrt(2 * np.pi)
    assert sem.simulate("implicative", N)["y"].mean() == pytest.approx(0.8 * half_normal, abs=0.01)


def test_lavaan_syntax_with_a_predictor_a_latent_mean_and_error_covariances():
    design = sem.Design(
        "F =~ x1 + x2 + x3\ny ~ F + age\nF ~ 1\nx1 ~ 0*1\nx1 ~~ x2\nx3 ~~ 0.25*x3",
        params={"F=~x2": 2, "F=~x3": 1, "y~F": 1, "y~age": 0.5, "F~1": 3, "x1~~x2": 0.1, "y~1": -1},
        error_sds={"x1": 0.5, "x2": 0.5, "y": 1},
        exogenous={"F": {"sd": 1}, "age": {"mean": 40, "sd": 2}},
        covariances={"F~~age": 0.6, "x3 ~~ y": -0.2},
    )
    data = sem.simulate(design, N)
    np.testing.assert_allclose(data[["x1", "x2", "y", "age"]].mean(), [3, 6, 22, 40], atol=0.02)
    covariances = data.cov()
    expected = {("x1", "x2"): 2.1, ("x3", "x3"): 1.25, ("x1", "age"): 0.6, ("x3", "y"): 1.1}
    for pair, value in expected.items():
        assert covariances.loc[pair] == pytest.approx(value, abs=0.025)


@pytest.mark.parametrize(
    ("shape", "skewness"),
    [
        ({"skewness": 2}, 2),
        ({"skewness": -1}, -1),
        # Beta(2, 6), stretched to [0, 12]
        ({"bounds": [0, 12]}, 2 * 4 * 3 / (10 * np.sqrt(12))),
    ],
)
def test_other_shapes_keep_their_moments_and_covariance(shape, skewness):
    design = sem.Design(
        PAIR,
        error_sds={"x": 0, "y": 0},
        exogenous={"A": {"mean": 3, "sd": np.sqrt(3), **shape}, "B": {"sd": 1, "skewness": 2}},
        covariances={"A~~B": 1.0},
    )
    data = sem.simulate(design, 50_000)
    assert data["x"].mean() == pytest.approx(3, abs=0.03)
    assert data["x"].var() == pytest.approx(3, rel=0.04)
    assert data["x"].skew() == pytest.approx(skewness, abs=0.12)
    assert data["x"].cov(data["y"]) == pytest.approx(1.0, abs=0.04)


def test_the_seed_and_the_sample_decide_the_data():
    data = sem.simulate(line(), 20, seed=1)
    assert list(data) == ["x", "y"]
    pd.testing.assert_frame_equal(data, sem.simulate(line(), 20, seed=1, scores=True)[["x", "y"]])
    pd.testing.assert_frame_equal(data, sem.simulate(line(n=20, seed=1)))
    assert not data.equals(sem.simulate(line(), 20, seed=2))
    assert not data.equals(sem.simulate(line(), 20, seed=1, sample=1))


def test_equations_may_stand_in_any_order():
    design = sem.Design(
        "z = 2*y\ny = x + 1", error_sds={"z": 0, "y": 0}, exogenous={"x": {"sd": 1}}
    )
    data = sem.simulate(design, 5)
    np.testing.assert_allclose(data["z"], 2 * data["x"] + 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {}}, "no true value for b"),
        ({"params": {"b": 2, "bb": 1}}, "'bb' is no parameter.*Did you mean 'b'"),
        ({"params": {"b": "two"}}, "finite number"),
        ({"params": {"b": np.nan}}, "finite number"),
        ({"params": [2]}, "table of names"),
        ({"error_sds": {"x": 1}}, "no error sd for y"),
        ({"error_sds": {"x": 1, "y": -1}}, "sd of 'y'"),
        ({"error_sds": {"x": 1, "y": 1, "z": 1}}, "'z' is no equation"),
        ({"exogenous": {}}, "No equation explains F"),
        ({"exogenous": {"F": 1}}, "such as {sd = 1}"),
        ({"exogenous": {"F": {"sd": 0}}}, "must be positive"),
        ({"exogenous": {"F": {"sd": 1}, "x": {"sd": 1}}}, "'x' is no exogenous"),
        ({"exogenous": {"F": {"sd": 1, "skew": 1}}}, "Did you mean 'skewness'"),
        ({"exogenous": {"F": {"sd": 1, "bounds": [0, 1]}}}, "between its bounds"),
        ({"exogenous": {"F": {"mean": 0.5, "sd": 1, "bounds": [0, 1]}}}, "below 0.5"),
        ({"covariances": {"x~~y": 0.06}}, "cannot have the covariance"),
        ({"covariances": {"x~~x": 1}}, "two different variables"),
        ({"covariances": {"x~~y": 0.04, "x~~F": 0.4}}, "positive definite"),
        ({"model": LINE["model"] + "\nx ~~ 1*x"}, "State it once"),
        ({"model": LINE["model"] + "\nb <= 1"}, "break the model's constraint"),
        ({"model": LINE["model"] + "\nF >= 0"}, "drawn cases break"),
        ({"model": "latent: F\nx = F\ny = b*log(F)"}, "no finite number"),
        ({"model": "latent: F\nx = F\ny: log(y) = b*F"}, "implicit equation 'y'"),
        ({"model": "latent: F\nx = F + y\ny = b*F + x"}, "cycle: . -> . -> ."),
        ({"model": "latent: F\nx = F\nx = b*F"}, "both .* explain it"),
        ({"n": 0}, "whole number"),
        ({"study": {"size": 5}}, "Did you mean 'sizes'"),
        ({"published": {"samples": 5, "errors": {"9": {"b": {"W1": 3}}}}}, "mean error and an sd"),
    ],
)
def test_a_faulty_design_is_one_clear_error(changes, message):
    with pytest.raises(sem.ModelError, match=message):
        sem.simulate(line(**changes))


def test_design_files(tmp_path):
    (tmp_path / "line.sem").write_text(LINE["model"])
    text = "params.b = 2\nerror_sds = {x = 0.5, y = 0.1}\nexogenous.F.sd = 1\n"
    path = tmp_path / "mine.toml"
    path.write_text(f'model = "line.sem"\n{text}')
    pd.testing.assert_frame_equal(sem.simulate(path), sem.simulate(line()))
    for wrong, message in (("param.b = 2", "Did you mean 'params'"), ("y~x = 1", "not TOML")):
        path.write_text(wrong)
        with pytest.raises(sem.ModelError, match=message):
            sem.simulate(str(path))
    with pytest.raises(sem.ModelError, match="Did you mean 'ganzach'"):
        sem.simulate("gansach")
    with pytest.raises(sem.ModelError, match="a model with its true values"):
        sem.simulate(sem.Model(LINE["model"]))
