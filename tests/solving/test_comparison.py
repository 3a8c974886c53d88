import json
import sys

import pytest
from numpy.testing import assert_allclose

import pyomo_sem as sem
from pyomo_sem.solving.profiles import shipped_profiles

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
TWO_FACTORS = "f =~ x1 + x2 + x3\ng =~ y1 + y2\ng ~ b*f\n"


class Crashing:
    def solve(self, model):
        raise RuntimeError("boom " * 40)


@pytest.mark.parametrize("weights", ["W1", "Ww", "Wo", "Wa"])
def test_all_solve_the_problem_that_fit_solves_from_one_start(weights, draw):
    model, data = sem.Model(TWO_FACTORS), draw(40)
    found, plain = model.compare(data, ["ipopt", "schur"], weights), model.fit(data, weights)
    ipopt, schur = found.fits.values()
    assert (ipopt.weights == schur.weights).all()
    assert_allclose(ipopt.weights, plain.weights)
    assert_allclose(ipopt._results.history[0], schur._results.history[0], rtol=1e-10)
    assert_allclose(
        found.table()["objective"], plain.objective, rtol=1e-4 if weights == "Wo" else 1e-8
    )
    assert "chi2" not in schur.measures
    if weights != "Wo":  # whose penalty pulls on the parameters too
        assert_allclose(schur.table()["se"], plain.table()["se"], rtol=1e-4)


def test_a_refusal_is_told_from_a_failure(draw):
    found = sem.Model("y1 = erf(a*x1)").compare(draw(30), [Crashing(), "schur"])
    assert found.table()["status"].to_list() == ["refused", "optimal"]
    assert "erf" in found.notes["Crashing"]


def test_failures_do_not_stop_the_rest(draw):
    solvers = [Crashing(), "ipop", "ipopt", "ipopt"]
    found = sem.Model(TWO_FACTORS + "b^2 <= 0.1").compare(draw(30), solvers)
    table = found.table()
    assert table["status"].to_dict() == {
        "Crashing": "failed",
        "ipop": "cannot run",
        "ipopt": "optimal",
        "ipopt (2)": "optimal",
    }
    assert list(found.fits) == ["ipopt", "ipopt (2)"]
    for text in (str(found), table.to_string()):
        assert max(map(len, text.splitlines())) <= 80


def test_distance_and_violation_of_an_unfinished_solver(draw, tmp_path):
    path = tmp_path / "idle.toml"
    path.write_text('solver = "pyomo_sem.schur"\n[options]\nmax_iter = 0\n')
    model = sem.Model("y1 = a*x1 + c*u\na*c == 1\nstart: a = 2, c = 3")
    found = model.compare(draw(30), [path, "ipopt"], "W1")
    row, best = found.table().loc["idle"], found.fits["ipopt"].params
    assert (found.best, row["status"], row["iterations"]) == ("ipopt", "iteration limit", 0)
    assert_allclose(row["violation"], 5)
    assert_allclose(row["distance"], max(abs(2 - best["a"]), abs(3 - best["c"])))


def test_weights_that_cannot_be_estimated(draw):
    found = sem.Model(TWO_FACTORS + "b^2 == 1; b^2 == 2").compare(draw(30), ["ipopt", "schur"])
    assert not found.converged
    assert "under Wn" in found.warnings[0]


@pytest.fixture
def run(command, tmp_path, draw):
    (tmp_path / "m.sem").write_text(TWO_FACTORS)
    draw(30).to_csv("d.csv", index=False)
    return command


def test_the_compare_command(run):
    code, out, _ = run("compare m.sem d.csv --json")
    record = json.loads(out)
    assert (code, record["converged"], record["best"]) == (0, True, "ipopt")
    assert record["solvers"].keys() == shipped_profiles().keys() - {"scip", "uno"}
    assert_allclose(record["solvers"]["schur"]["params"]["b"], record["params"]["b"], atol=1e-6)
    code, out, _ = run("compare m.sem d.csv --solver ipopt --solver schur --time-limit 0")
    assert (code, out.count("time limit reached")) == (1, 2)
    code, out, err = run("compare m.sem d.csv --solver shur")
    assert (code, out) == (2, "")
    assert "Did you mean 'schur'" in err


def test_the_solvers_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    code, out, _ = run("solvers --json")
    record = json.loads(out)
    assert (code, record["ipopt"]["available"], record["scip"]["available"]) == (0, True, False)
    assert 'pip install ".[scip]"' in run("solvers")[1]
