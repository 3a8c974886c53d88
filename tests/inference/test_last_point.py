"""Every estimator's and solver's last point gets the verdict that it deserves."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")

IPOPT, SCHUR, ML = {"weights": "W1"}, {"weights": "W1", "solver": "schur"}, {"estimator": "ml"}
TWO_FACTORS = "F =~ x1 + x2 + x3\nG =~ z1 + z2 + z3\n"


def plane(n=200, seed=0, unit=1.0):
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=(2, n))
    return unit * samples.noisy(rng, u=(u, 0), v=(v, 0), y=(0.6 * u + 0.3 * v, 0.5))


def two_factors(seed, n=120):
    rng = np.random.default_rng(seed)
    f, g = rng.normal(size=(2, n))
    items = {f"{x}{k}": (s, 0.4) for x, s in (("x", f), ("z", g + f / 2)) for k in (1, 2, 3)}
    return samples.noisy(rng, **items, y=(0.8 * f + 0.6 * g, 0.5))


@pytest.mark.parametrize("options", [IPOPT, SCHUR, ML])
@pytest.mark.parametrize(
    "lines",
    [
        "1e7*a + b == 1e7\n1e7*a + 2*b == 1e7 + 1",
        "a + 1e-7*b == 1 + 0e-7\na + 2e-7*b == 1 + 1e-7",
        "1e9*a + b == 1e9\n1e9*a + 2*b == 1e9 + 1",
    ],
)
def test_nearly_parallel_equalities_both_hold(lines, options):
    fit = sem.Model("y = a*u + b*v + t\n" + lines).fit(plane(), **options)
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.params[["a", "b"]].tolist() == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("options", [IPOPT, SCHUR, ML])
def test_three_close_points_fix_a_parabola(options):
    data = plane().eval("year = 2010 + 5*u")
    points = (f"a + b*{k} + c*{k}^2 == {v}" for k, v in ((2009, 0), (2010, 0), (2011, 1)))
    fit = sem.Model("\n".join(["y = a + b*year + c*year^2", *points])).fit(data, **options)
    assert (fit.converged, fit.params["c"]) == (True, pytest.approx(0.5))
    assert fit.measures.get("npar", 1) == 1


@pytest.mark.parametrize("options", [IPOPT, SCHUR, ML])
def test_a_repeated_equality_counts_once(options):
    model = sem.Model("y = a*u + b*v\na + b == 1\n0.1*a + 0.1*b == 0.1")
    fit, data = model.fit(plane(), **options), plane()
    slope = np.linalg.lstsq((data.u - data.v).to_frame(), data.y - data.v)[0][0]
    assert (fit.converged, fit.params["a"]) == (True, pytest.approx(slope, abs=1e-5))


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        ("1e6*(a^2 + b^2) <= 1e5", IPOPT),
        ("1e6*(a^2 + b^2) <= 1e5", ML),
        ("1e6*a*b == 4e5", SCHUR),
        ("1e6*a*b == 4e5", ML),
        ("a*u + b*v + t <= 5000", IPOPT),
        ("var(a*u) <= 1e7", IPOPT),
    ],
)
def test_a_constraint_in_large_units_holds_in_them(lines, options):
    fit = sem.Model("y = a*u + b*v + t\n" + lines).fit(plane(unit=1e4), **options)
    assert fit.converged
    assert fit.constraints["active"].all()
    assert fit.constraints["violation"].max() <= 1e-6


def test_your_own_solve_is_not_faulted_for_the_solvers_slack():
    problem = sem.Model("y = a*u + b*v\n1e6*(a^2 + b^2) <= 1e5").build(plane(), weights="W1")
    pyo.SolverFactory("pyomo_sem.ipopt").solve(problem.pyomo)
    fit = problem.result()
    assert fit.converged
    assert 1e6 * (fit.params**2).sum() <= 1e5 + 1e-6


@pytest.mark.parametrize("options", [SCHUR, IPOPT, ML])
def test_a_loose_tolerance_gives_the_optimum_or_no_convergence(options):
    model, data = sem.Model(TWO_FACTORS + "y = a*F + b*G + t"), two_factors(0)
    loose, tight = (model.fit(data, solver_options={"tol": t}, **options) for t in (10, 1e-8))
    assert not loose.converged or loose.params.tolist() == pytest.approx(tight.params, abs=1e-3)


@pytest.mark.parametrize("solver", ["ipopt", "schur"])
@pytest.mark.parametrize("digits", [6, 13])
def test_a_nearly_exact_fit_is_followed_to_its_end(digits, solver):
    """Lanczos's sum of exponentials, as in NIST's reference problems Lanczos1 and Lanczos2."""
    x = np.arange(24) / 20
    y = 0.0951 * np.exp(-x) + 0.8607 * np.exp(-3 * x) + 1.5576 * np.exp(-5 * x)
    text = (
        "y = a*exp(-p*x) + b*exp(-q*x) + c*exp(-r*x)\nstart: a=.5, p=.7, b=3.6, q=4.2, c=4, r=6.3"
    )
    fit = sem.Model(text).fit({"x": x, "y": y.round(digits)}, solver=solver)
    assert (fit.converged, fit.identified) == (True, True)
    assert sorted(fit.params[["p", "q", "r"]]) == pytest.approx([1, 3, 5], abs=10.0 ** (5 - digits))


def test_an_error_variance_of_zero_does_not_hide_convergence():
    data = plane().rename(columns={"u": "t1", "y": "t2"})
    text = "t2 ~ 1*t1\nd =~ 1*t2\nt2 ~ 0*1\nt2 ~~ 0*t2\nd ~ 1\nt1 ~ 1\nd ~~ d\nt1 ~~ t1\nd ~ t1"
    fit = sem.Model(text).fit(data)
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.params["d~t1"] == pytest.approx(np.polyfit(data.t1, data.t2, 1)[0] - 1, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_constraint_that_holds_the_fit_at_a_level_leaves_the_paths_open(seed):
    text = TWO_FACTORS + "y = a*F + b*G + t\nvar(error(y)) == 0.9*var(y)"
    fit = sem.Model(text).fit(two_factors(seed), "W1")
    assert fit.identified is False
    assert fit.table()["se"].isna().all()


@pytest.mark.parametrize("options", [IPOPT, SCHUR, ML])
def test_a_circle_around_the_estimates_leaves_them_open(options):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 3)))[0] * 10
    data = pd.DataFrame(basis, columns=["u", "v", "e"]).eval("y = u + 2*v + e")
    text = "y = a*u + b*v\n(a - 1)^2 + (b - 2)^2 == 0.25\nstart: a = 1.3, b = 2.4"
    assert sem.Model(text).fit(data, **options).identified is False


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_a_bound_from_the_objectives_level_is_identified(sense):
    data = plane()
    problem = sem.Model("y = a*u + b*v + t").build(data, weights="W1")
    m, best = problem.pyomo, problem.solve()
    m.objective.deactivate()
    m.level = pyo.Constraint(expr=m.objective.expr <= best.objective + 1)
    m.goal = pyo.Objective(expr=m.p["a"], sense=sense)
    bound, design = problem.solve(), np.column_stack([data.u, data.v, np.ones(len(data))])
    reach = np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    assert (bound.converged, bound.identified) == (True, True)
    assert bound.params["a"] == pytest.approx(best.params["a"] - sense * reach, abs=1e-6)


@pytest.mark.parametrize(
    "goal", [lambda p: p["a"] * p["c"], lambda p: 1e4 + p["a"], lambda p: -((p["a"] - 5) ** 2)]
)
def test_any_goal_under_a_level_is_as_identified_as_its_model(goal):
    text = TWO_FACTORS + "G = c*F + s\ny = a*G + b*spare*F + t"
    problem = sem.Model(text).build(two_factors(0, n=60), weights="W1")
    m = problem.pyomo
    m.p["spare"].fix(1)
    least = problem.solve().objective
    m.objective.deactivate()
    m.level = pyo.Constraint(expr=m.objective.expr <= least + 1)
    m.goal = pyo.Objective(expr=goal(m.p), sense=pyo.maximize)
    bound = problem.solve()
    assert (bound.converged, bound.identified) == (True, True)
    assert bound.objective == pytest.approx(least + 1, abs=1e-4)
    m.p["spare"].unfix()
    assert "parameters b, spare can" in problem.result().warnings[0]


@pytest.mark.parametrize("options", [IPOPT, SCHUR, ML])
def test_a_plateau_is_left(options):
    from scipy.optimize import curve_fit

    rng = np.random.default_rng(0)
    x = rng.uniform(1, 10, 80)
    data = samples.noisy(rng, x=(x, 0), y=(200 * (1 - np.exp(-0.5 * x)), 5))
    fit = sem.Model("y = a*(1 - exp(-b*x))\nstart: a = 170, b = 90").fit(data, **options)
    expected = curve_fit(lambda x, a, b: a * (1 - np.exp(-b * x)), x, data.y, (200, 0.5))[0]
    assert (fit.converged, fit.identified) == (True, True)
    assert fit.params[["a", "b"]].tolist() == pytest.approx(expected, rel=1e-4)


def test_a_plateau_of_your_own_solve_is_named():
    data = plane().eval("x = 2 + u*u").eval("y = 1 - exp(-0.3*x) + v/100")
    problem = sem.Model("y = a*(1 - exp(-b*x))").build(data, weights="W1")
    problem.pyomo.p["a"].value, problem.pyomo.p["b"].value = data.y.mean(), 1000
    fit = problem.result()
    assert (fit.converged, fit.identified, fit.status) == (False, None, "stopped on a plateau (b)")
