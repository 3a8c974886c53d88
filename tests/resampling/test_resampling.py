import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sem as sem
from tests import samples


def test_bootstrap_errors_agree_with_the_sandwich():
    fit = sem.Model(samples.LINE + "\ntwice := 2*a").fit(samples.line(300))
    found = fit.bootstrap(replicates=200)
    table = found.table()
    assert found.failures == 0
    assert list(table) == list(fit.table())
    assert table["se"].to_list() == pytest.approx(fit.table()["se"].to_list(), rel=0.15)
    assert table.loc["a", "ci_low"] == pytest.approx(np.percentile(found.estimates["a"], 2.5))


def test_a_replicate_is_a_whole_fit_to_cases_drawn_within_groups(holzinger_data):
    model = sem.Model(samples.FACTOR)
    found = model.fit(holzinger_data, group="school").bootstrap(replicates=2, seed=7)
    rng = np.random.default_rng([7, 1])
    parts = holzinger_data.groupby("school", sort=False)
    drawn = pd.concat([part.loc[rng.choice(part.index, len(part))] for _, part in parts])
    expected = model.fit(drawn, group="school").params
    assert found.estimates.loc[1].to_list() == pytest.approx(expected.to_list())


def test_the_workers_do_not_change_the_result():
    fit = sem.Model(samples.LINE).fit(samples.line(40))
    alone = fit.bootstrap(replicates=25, seed=3).estimates
    assert fit.bootstrap(replicates=25, seed=3, jobs=2).estimates.equals(alone)
    assert not fit.bootstrap(replicates=25, seed=4).estimates.equals(alone)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_dask_cluster_gives_the_local_result(optional, workers):
    distributed = optional("distributed")
    fit = sem.Model(samples.LINE).fit(samples.line(40))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=workers, **settings) as cluster:
        remote = fit.bootstrap(replicates=30, jobs=cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 3
    assert remote.estimates.equals(fit.bootstrap(replicates=30).estimates)


def test_a_dask_cluster_without_workers_is_reported(optional, monkeypatch):
    distributed = optional("distributed")
    monkeypatch.setattr("pyomo_sem.parallel._SECONDS_TO_CONNECT", 2)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 0}
    with (
        distributed.LocalCluster(**settings) as cluster,
        pytest.raises(sem.SolverError, match="No worker has joined"),
    ):
        sem.study("regression", 30, 2, jobs=cluster.scheduler_address)


def test_signs_follow_the_fit_even_where_the_first_indicator_is_weak(holzinger_data):
    text = "f =~ NA*agemo + x4 + x5 + x6\nnormalize: f"
    fit = sem.Model(text).fit(holzinger_data.eval("agemo = agemo / 10"), "W1")
    estimates = fit.bootstrap(replicates=40).estimates
    assert estimates["f=~agemo"].min() < 0 < estimates["f=~agemo"].max()
    assert (np.sign(estimates["f=~x4"]) == np.sign(fit.params["f=~x4"])).all()


def test_failed_replicates_are_counted_and_left_out():
    data = samples.line(20).assign(rare=[1] + [0] * 19)
    fit = sem.Model("y1 = a*x1 + b*rare").fit(data)
    with pytest.warns(sem.SemWarning, match="replicates failed.*not identified"):
        found = fit.bootstrap(replicates=30)
    lacking = [0 not in np.random.default_rng([0, k]).choice(np.arange(20), 20) for k in range(30)]
    assert found.failures == sum(lacking) == 30 - len(found.estimates)


@pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")
def test_the_permutation_test_tells_structure_from_none():
    model = sem.Model("latent: X\nx1 = X\nx2 = b*X\ny1 = a*X")
    test = model.fit(samples.line(40)).permutation_test(replicates=39)
    assert test.p_value == 1 / 40
    assert test.observed == pytest.approx(
        np.sum(np.linalg.svd(samples.line(40).iloc[:, :3])[1][1:] ** 2)
    )
    p_values = []
    for seed in range(12):
        noise = pd.DataFrame(
            np.random.default_rng(seed).normal(size=(30, 3)), columns=["x1", "x2", "y1"]
        )
        p_values.append(
            model.fit(noise, "W1", solver="schur").permutation_test(replicates=9).p_value
        )
    assert 0.35 < np.mean(p_values) < 0.75


@pytest.mark.parametrize("action", ["bootstrap", "permutation_test"])
def test_what_cannot_be_repeated_is_refused(action):
    problem = sem.Model(samples.LINE).build(samples.line(30), "W1")
    fit = problem.solve()
    for keywords, words in [({"replicates": 0}, "replicates"), ({"jobs": "many"}, "jobs")]:
        with pytest.raises(sem.ModelError, match=words):
            getattr(fit, action)(**keywords)
    problem.pyomo.mine = pyo.Constraint(expr=problem.pyomo.p["a"] <= 0.1)
    with pytest.raises(sem.ModelError, match="edits"):
        getattr(problem.solve(), action)()
