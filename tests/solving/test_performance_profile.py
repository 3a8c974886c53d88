import sys
from argparse import Namespace

import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem

pytest.importorskip("resource", reason="the benchmark reads Unix's processor times")
import performance_profile


def test_the_curves_count_ratios_to_the_fastest_solver():
    seconds = pd.DataFrame({"a": [1, 6, np.inf, np.inf], "b": [4, 3, 5, np.inf]})
    a, b = performance_profile.draw(performance_profile.time_ratios(seconds)).axes[0].lines
    assert list(a.get_xdata()[:3]) == [1, 2, 4]
    assert (list(a.get_ydata()), list(b.get_ydata())) == ([25, 50, 50, 50], [50, 50, 75, 75])


def test_it_runs_on_a_users_model(draw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(performance_profile, "use_one_thread", lambda: None)
    draw(20).to_csv("my.csv", index=False)
    (tmp_path / "my.sem").write_text("f =~ x1 + x2 + x3")
    (tmp_path / "hasty.toml").write_text('solver = "pyomo_sem.ipopt"\noptions = {max_iter = 0}')
    line = "script --problem my.sem my.csv --solvers ipopt hasty.toml --table all.csv"
    monkeypatch.setattr(sys, "argv", line.split())
    performance_profile.main()
    table = pd.read_csv("all.csv", index_col="solver")
    assert table["status"].to_dict() == {"ipopt": "optimal", "hasty": "iteration limit"}
    assert list(np.isfinite(table["seconds"])) == [True, False]
    assert (tmp_path / "performance-profile.png").exists()


def test_a_fit_is_ended_at_its_limit_of_processor_time(draw):
    problem = performance_profile.Problem("a", sem.Model("f =~ x1 + x2 + x3"), draw(2000), {})
    arguments = Namespace(estimator="cls", weights="W1", solvers=["ipopt"], time_limit=1e-3)
    assert performance_profile.measure(problem, arguments).loc["ipopt", "status"] == "time limit"
