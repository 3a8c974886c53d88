import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


def verdict(fit):
    assert fit.identified is False
    assert "not identified" in fit.status
    assert fit.table()["se"].isna().all()
    return next(warning for warning in fit.warnings if "model is not identified" in warning)


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
@pytest.mark.parametrize("weights", ["W1", "Wn", "Ww"])
def test_ganzachs_model_without_centring(data_files, weights, solver):
    data = pd.read_csv(data_files / "ganzach_500.csv")[:200]
    lines = sem.Model(samples.GANZACH).equations(data).splitlines()
    text = "\n".join(line for line in lines if not line.startswith("mean("))
    warning = verdict(sem.Model(text).fit(data, weights, solver=solver))
    for named in ("x1~1", "Y~X1,", "X1, X2, Y", "center:", "normalize:", "fix a loading"):
        assert named in warning
    assert "X1=~x2" not in warning


@pytest.mark.parametrize("weights", ["W1", "Ww"])
@pytest.mark.parametrize(
    ("marker", "named", "spared"),
    [("x1 = ", "scores of ind60 can", "d2"), ("y5 = ", "scores of dem65 can", "c2")],
)
def test_a_latent_without_a_scale(democracy_text, democracy_data, marker, named, spared, weights):
    model = sem.Model(democracy_text.replace(marker, marker + "free*"))
    warning = verdict(model.fit(democracy_data, weights, solver_options={"max_iter": 100}))
    assert "free" in warning
    assert named in warning
    assert spared not in warning


def test_a_product_of_parameters(holzinger_data):
    warning = verdict(sem.Model("x1 = a*b*x2 + t").fit(holzinger_data))
    assert "parameters a, b can" in warning


def test_more_latents_than_equations(holzinger_data):
    assert "scores of g can" in verdict(
        sem.Model("latent: f, g\nx1 = f + g").fit(holzinger_data, "W1")
    )


def test_a_constraint_of_the_users_own_can_be_the_cure(holzinger_data):
    problem = sem.Model(samples.FACTOR.replace("center: f", "")).build(holzinger_data, "W1")
    verdict(problem.solve())
    m = problem.pyomo
    m.origin = pyo.Constraint(expr=sum(m.Z[i, "f"] for i in range(100)) == 0)
    assert problem.solve().identified


def test_a_saddle_is_no_optimum(holzinger_data):
    problem = sem.Model("x1 = a^2*x2").build(holzinger_data, "W1")
    problem.pyomo.p["a"].value = 0
    fit = problem.solve()
    assert not fit.converged
    assert "saddle" in fit.status


@pytest.mark.parametrize(
    ("text", "solver", "named"),
    [
        ("y1 = t - b*pos(x2 - k)\nb >= 0", "ipopt", "the parameters"),
        ("y1 = t - a*b*x2\na >= 0\nb >= 0", "ipopt", "a, b"),
        ("y1 = a*x2 + b*x2 + t\n0 <= a <= 0.1\nb >= 0\nstart: a = 0.1", "schur", "a, b"),
        ("y1 = a*x2 + b*x2 + t\n2*a <= 0.2\nstart: a = 0.1", "ipopt", "a, b"),
        ("latent: f\nx1 = l1*f\nx2 = l2*f\n-1 <= f <= 1", "schur", "l1, l2"),
    ],
)
def test_a_bound_that_is_touched_but_not_pressed_on_identifies_nothing(text, solver, named):
    assert named in verdict(sem.Model(text).fit(samples.line(60), "W1", solver=solver))


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
def test_a_square_of_years_is_identified_though_only_just(solver):
    data = samples.line(200).assign(year=1990 + np.arange(200) % 31)
    raw = sem.Model("y1 = a + b*year + c*year^2").fit(data, solver=solver)
    centred = sem.Model("y1 = a + b*year + c*year^2").fit(data.eval("year = year - 2005"))
    assert (raw.converged, raw.identified, centred.warnings) == (True, True, [])
    assert "subtract its mean" in raw.warnings[0]
    expected = centred.table().loc["c", ["estimate", "se"]].to_list()
    assert raw.table().loc["c", ["estimate", "se"]].to_list() == pytest.approx(expected, rel=1e-3)
