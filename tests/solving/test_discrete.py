"""Integers, SOS and disjunctions, against the best of all choices fitted one by one."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.gdp import Disjunction

import pyomo_sem as sem
from pyomo_sem.data.options import DataOptions
from pyomo_sem.estimators.cls.problem import LeastSquares
from pyomo_sem.fitting import prepare
from pyomo_sem.language import parse
from pyomo_sem.options import Options
from pyomo_sem.solving.registry import find_profile

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")

COLUMNS = {"b1": "x1", "b2": "u", "b3": "x2", "b4": "y2"}
REGRESSION = "y1 = b1*x1 + b2*u + b3*x2 + b4*y2 + b0\n"
HELD = "checked with the discrete choices held"


@pytest.fixture(autouse=True)
def scip(needs):
    needs("scip")


@pytest.fixture
def data(draw):
    return draw(14)


def built(data, weights="W1"):
    problem = sem.Model(REGRESSION).build(data, weights, solver="scip")
    for name in COLUMNS:
        problem.pyomo.p[name].bounds = (-3, 3)
    return problem, problem.pyomo


def best_of(data, subsets):
    def fitted(subset):
        design = np.column_stack([data[[COLUMNS[b] for b in subset]], np.ones(len(data))])
        slopes, squares = np.linalg.lstsq(design, data.y1)[:2]
        known = dict(zip(subset, slopes, strict=False))
        return squares[0], [known.get(b, 0.0) for b in COLUMNS]

    return min(map(fitted, subsets))[1]


def assert_best(fit, data, subsets):
    assert fit.converged and fit.identified, fit.status
    assert HELD in fit.status
    assert_allclose(fit.params[[*COLUMNS]], best_of(data, subsets), atol=2e-6)


def at_most_two(m):
    m.used = pyo.Var([*COLUMNS], within=pyo.Binary)
    m.above = pyo.Constraint([*COLUMNS], rule=lambda m, b: m.p[b] >= -3 * m.used[b])
    m.below = pyo.Constraint([*COLUMNS], rule=lambda m, b: m.p[b] <= 3 * m.used[b])
    m.few = pyo.Constraint(expr=sum(m.used.values()) <= 2)


def ordered_set(m, level, names=COLUMNS):
    m.sos = pyo.SOSConstraint(rule=lambda m: [m.p[b] for b in names], sos=level)


@pytest.mark.parametrize("weights", ["W1", "Ww"])
def test_the_best_subset_has_the_standard_errors_of_its_own_model(data, weights):
    problem, m = built(data, weights)
    at_most_two(m)
    fit = problem.solve()
    assert_best(fit, data, combinations(COLUMNS, 2))
    assert fit.status.startswith("optimal (certified global")
    assert not any(v.fixed or v.bounds != (0, 1) for v in m.used.values())
    kept = [b for b in COLUMNS if m.used[b].value == 1]
    text = "y1 = b0 + " + " + ".join(f"{b}*{COLUMNS[b]}" for b in kept)
    alone = sem.Model(text).fit(data, weights)
    assert_allclose(fit.table().loc[kept, "se"], alone.table().loc[kept, "se"], rtol=1e-4)


def test_under_laplace(data):
    problem = sem.Model("x3 = a*x1").build(data, estimator="laplace")
    m = problem.pyomo
    m.p["a"].domain, m.p["x3~~x3"].bounds = pyo.Integers, (0.05, 1)
    fit = problem.solve("scip")
    slope = round(data.x1 @ data.x3 / (data.x1 @ data.x1))
    assert fit.converged, fit.status
    variance = np.mean((data.x3 - slope * data.x1) ** 2)
    assert_allclose(fit.params[["a", "x3~~x3"]], [slope, variance], atol=1e-6)


def test_a_second_solve_chooses_again(data):
    problem, m = built(data)
    ordered_set(m, 1)
    first = problem.solve().params[[*COLUMNS]].abs().idxmax()
    m.p[first].fix(0)
    assert_best(problem.solve(), data, [[b] for b in COLUMNS if b != first])


@pytest.mark.parametrize("level", [1, 2])
def test_an_ordered_set_has_exact_zeros(data, level):
    problem, m = built(data)
    order = ["b4", "b3", "b1", "b2"]
    ordered_set(m, level, order)
    fit = problem.solve()
    assert_best(fit, data, [order[k : k + level] for k in range(5 - level)])
    assert (fit.params[order] == 0).sum() == 4 - level
    assert m.sos.active


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_transformed_disjunction(data, transformation):
    problem, m = built(data)
    m.either = Disjunction(expr=[[m.p["b4"] == 0], [m.p["b2"] == 0]])
    with pytest.raises(sem.SolverError, match=r"Disjunct.*gdp\.bigm"):
        problem.solve()
    pyo.TransformationFactory(transformation).apply_to(m)
    fit = problem.solve()
    assert_best(fit, data, [["b1", "b2", "b3"], ["b1", "b3", "b4"]])
    chosen = [disjunct.indicator_var.value for disjunct in m.either.disjuncts]
    assert chosen == [abs(fit.params[b]) < 1e-6 for b in ("b4", "b2")]


def test_whole_scores_are_classes(draw):
    data = draw(8)
    problem = sem.Model("latent: f\nx1 = f\nx3 = f\nx2 = f + t").build(data, "W1")
    problem.pyomo.Z.domain = pyo.Integers
    problem.pyomo.p["t"].fix(1)
    fit = problem.solve("scip")
    assert fit.converged, fit.status
    assert (fit.scores["f"] == np.round((data.x1 + data.x3 + data.x2 - 1) / 3)).all()
    with pytest.raises(sem.SemError, match="edit"):
        fit.bootstrap(2)


def test_with_a_kink_groups_and_missing_values_and_saved(draw, tmp_path):
    data = draw(10).assign(school=["a", "b"] * 5)
    data.loc[0, "x3"] = np.nan
    text = "latent: f\nx1 = f\nx3 = a*pos(f)\n-3 <= f <= 3"
    problem = sem.Model(text).build(data, "W1", group="school")
    m, objectives = problem.pyomo, []
    slopes = list(m.p.values())
    slopes[-1].fix(1)
    for value in (1, 2):
        slopes[0].fix(value)
        objectives.append(problem.solve().objective)
    slopes[0].unfix()
    slopes[0].domain, slopes[0].bounds = pyo.Integers, (1, 2)
    fit = problem.solve("scip")
    assert fit.converged, fit.status
    assert_allclose(fit.objective, min(objectives), rtol=1e-6)
    fit.save(tmp_path / "whole.fit")
    assert HELD in sem.load(tmp_path / "whole.fit").status


def test_no_whole_number_fits(data):
    problem, m = built(data)
    m.k = pyo.Var(within=pyo.Integers)
    m.between = pyo.Constraint(expr=(0.2, m.k, 0.8))
    fit = problem.solve()
    assert not fit.converged
    assert fit.status.startswith("infeasible")


class Somebodys:
    """Stands for a solver that the package does not know."""

    def __init__(self, relaxes):
        self.relaxes = relaxes

    def solve(self, model):
        if not self.relaxes:
            return pyo.SolverFactory("scip_direct").solve(model)
        model.k.domain = pyo.Reals
        results = pyo.SolverFactory("pyomo_sem.ipopt").solve(model)
        model.k.domain = pyo.Integers
        return results


def test_another_solver_gets_the_integers_and_may_not_ignore_them(data):
    problem = sem.Model("x3 = a*x1").build(data, "W1")
    m = problem.pyomo
    m.k = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.whole = pyo.Constraint(expr=m.p["a"] == m.k / 4)
    with pytest.raises(sem.SolverError, match="continuous problems only"):
        problem.solve(Somebodys(relaxes=True))
    fit = problem.solve(Somebodys(relaxes=False))
    assert fit.converged, fit.status
    assert m.k.value == round(4 * (data.x1 @ data.x3) / (data.x1 @ data.x1))
    assert m.scaling_factor[m.k] == 1


def test_a_result_is_not_taken_from_a_relaxation(data):
    problem, m = built(data)
    problem.solve("ipopt")
    ordered_set(m, 1)
    assert not problem.result().converged
    problem.solve()
    assert_best(problem.result(), data, combinations(COLUMNS, 1))
    m.p["b2"].setlb(0.1)
    m.p["b3"].setlb(0.1)
    assert not problem.result().converged


def test_what_a_caller_holds_stays_held_and_the_rest_is_chosen_for_it(data):
    options = Options(find_profile("scip"), "W1")
    estimator = LeastSquares(*prepare(parse(REGRESSION), data, DataOptions()), options)
    ordered_set(estimator.pyomo_model(), 1)
    estimate = estimator.solve()
    session, values = estimate.session, estimate.outcome.solved.state.x
    names = session.formulation.spec.parameters
    first = max(COLUMNS, key=lambda b: abs(values[names.index(b)]))
    lower, upper = session.state.lower.copy(), session.state.upper.copy()
    lower[names.index(first)] = upper[names.index(first)] = 0.0
    solved = session.solve(replace(session.state, lower=lower, upper=upper))
    expected = best_of(data, [[b] for b in COLUMNS if b != first])
    assert_allclose([solved.state.x[names.index(b)] for b in COLUMNS], expected, atol=2e-6)


def test_a_domain_with_gaps_is_refused(data):
    problem, m = built(data)
    m.p["b1"].domain = pyo.RangeSet(0, 4, 2)
    with pytest.raises(sem.SolverError, match=r"domain of 'p\[b1\]'"):
        problem.solve()
