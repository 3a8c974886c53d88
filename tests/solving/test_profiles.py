import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from pyomo_sem.solving.registry import find_profile


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("ipop", None, "no solver 'ipop'. Did you mean 'ipopt'"),
        ("Schur", None, "Did you mean 'schur'"),
        ("", None, "no solver ''"),
        ("os.system", None, "no solver 'os.system'"),
        ("_mock_asl", None, "no solver"),
        (42, None, "42 is not a solver"),
        ("no such.toml", None, "Cannot read the solver profile"),
        ("ipopt", ["tol"], "must be a dict"),
        ("ipopt", {"max_iter": -1}, "max_iter must be a number from 0 up"),
        ("schur", {"time_limit": "soon"}, "time_limit must be a number"),
        ("trust-constr", {"gtoll": 1e-3}, "Did you mean 'gtol'"),
        ("scip", {"limits/gapp": 0.1}, "Did you mean 'limits/gap'"),
        ("scip", {"limits/gap": -1}, "limits/gap cannot be -1"),
        ("scip", {"limits/gap": "small"}, "limits/gap cannot be 'small'"),
        ("uno", {"globalization_mechanism": "bold"}, "globalization_mechanism=bold"),
        ("uno", {"preset": "bold"}, "preset.*bold"),
        ("uno", {"TR_radius": float("nan")}, "cannot be nan"),
        ("pounce", {"mu_strategy": "bold"}, "mu_strategy"),
        ("pounce", {"sb": "yes\nmax_iter 1"}, "one word"),
    ],
)
def test_one_clear_error_and_no_noise(solver, options, message, needs, capfd):
    needs(solver)
    with pytest.raises(sem.SolverError, match=message):
        find_profile(solver, options)
    assert capfd.readouterr() == ("", "")


def test_a_pyomo_solver_that_is_not_installed(monkeypatch, tmp_path, capfd):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(sem.SolverError, match="conopt cannot run here"):
        find_profile("conopt")
    assert capfd.readouterr() == ("", "")


def test_pyomos_placeholder_for_a_wrong_name():
    with pytest.raises(sem.SolverError, match="no solver 'ipoppt'"):
        find_profile(pyo.SolverFactory("ipoppt"))


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_a_profile_of_ones_own_and_its_overrides(tmp_path, draw):
    path = tmp_path / "hasty.toml"
    path.write_text('solver = "pyomo_sem.schur"\n[options]\nmax_iter = 1\n', encoding="utf-8-sig")
    model, data = sem.Model("f =~ x1 + x2 + x3"), draw(20)
    assert model.fit(data, solver=path).status.startswith("iteration limit")
    assert model.fit(data, solver=str(path), solver_options={"max_iter": 50}).converged


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("solver = ", "not TOML"),
        ('description = "x"', "names no solver"),
        ('solver = "pounce"\nimport = "os"', "cannot have 'import'"),
        ('solver = "pounce"\n[option]\ntol = 1', "Did you mean 'options'"),
        ('solver = "pyomo_sem.ipopt"\n[options]\ntol = [1]', "number or a text"),
    ],
)
def test_a_bad_profile(text, message, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(sem.SolverError, match=message):
        find_profile(tmp_path / "bad.toml")
