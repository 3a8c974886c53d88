import pytest
from numpy.testing import assert_allclose

import pyomo_sem as sem
from pyomo_sem.examples import examples

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sem.SemWarning")


@pytest.mark.parametrize("weights", ["W1", "Wn", "Ww"])
@pytest.mark.parametrize("name", sorted(examples()))
def test_schur_agrees_with_ipopt(name, weights):
    example = sem.example(name)
    model, data = example.model, example.data
    ipopt, schur = (model.fit(data, weights, solver=solver) for solver in ("ipopt", "schur"))
    assert ipopt.converged
    assert schur.converged
    assert_allclose(schur.params, ipopt.params, atol=1e-6, rtol=0)
    assert_allclose(schur.objective, ipopt.objective, rtol=1e-6)
    assert_allclose(schur.scores, ipopt.scores, atol=1e-6, rtol=0)


def test_dropouts_do_not_slow_newtons_method_under_wn(holzinger_data):
    model = sem.Model("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; h =~ x7 + x8 + x9; h ~ f + g")
    data = holzinger_data.copy()
    data.loc[data.index[::5], ["x7", "x8", "x9"]] = float("nan")
    ipopt, schur = (model.fit(data, "Wn", solver=solver) for solver in ("ipopt", "schur"))
    assert schur.converged
    assert schur.iterations < 20
    assert_allclose(schur.params, ipopt.params, atol=1e-5)
