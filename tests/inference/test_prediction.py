import numpy as np
import pandas as pd
import pytest

import pyomo_sem as sem
from tests import samples


def assert_scores_come_back(fit, data):
    assert fit.predict(data).to_numpy() == pytest.approx(
        fit.scores.to_numpy(), abs=1e-6, nan_ok=True
    )


def test_the_fitted_data_give_back_the_scores(data_files, holzinger_data):
    noisy = pd.read_csv(data_files / "ganzach_noisy_500.csv")
    assert_scores_come_back(sem.Model(samples.GANZACH).fit(noisy), noisy)
    bent = samples.bent(100)
    assert_scores_come_back(sem.Model(samples.PIECEWISE).fit(bent), bent)
    grouped = sem.Model(samples.FACTOR).fit(holzinger_data, group="school")
    assert_scores_come_back(grouped, holzinger_data)


@pytest.mark.parametrize("constraint", ["", "X <= 0.3", "2*X <= 0.6 + 0*mean(X)"])
def test_new_cases_get_bartletts_scores_within_their_constraints(constraint):
    fit = sem.Model(f"{samples.LINE}\n{constraint}").fit(samples.line(100))
    new = samples.line(9, seed=5).set_axis(list("aabcdefgh"))
    new.iloc[2, 1] = np.nan
    loadings = np.array([1, 1, fit.params["a"], fit.params["a"]]) * new.notna()
    expected = (loadings * fit.weights * new).sum(axis=1) / (loadings**2 * fit.weights).sum(axis=1)
    expected = expected.clip(upper=0.3 if constraint else None)
    assert fit.predict(new)["X"].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)
    assert fit.predict(new).index.equals(new.index)
    for single in (new[2:3], new.iloc[2]):
        assert fit.predict(single)["X"].item() == pytest.approx(expected.iloc[2], abs=1e-6)


def test_a_single_case_of_one_group_and_an_undetermined_score(holzinger_data):
    fit = sem.Model("f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6").fit(holzinger_data, group="school")
    last = holzinger_data[-1:].assign(x1=np.nan, x2=np.nan, x3=np.nan)
    with pytest.warns(sem.SemWarning, match="scores of f are not determined"):
        scores = fit.predict(last)
    assert np.isnan(scores["f"].item())
    assert scores["g"].item() == pytest.approx(fit.scores["g"].iloc[-1])
    with pytest.raises(sem.DataError, match="x4"):
        fit.predict(holzinger_data.drop(columns="x4"))


def test_ignore_case_carries_over():
    data = samples.line(30)
    fit = sem.Model(samples.LINE).fit(data.rename(columns=str.upper), ignore_case=True)
    assert_scores_come_back(fit, data)


@pytest.mark.parametrize("spelling", ["Q 1", "q1", "Q.1", "q_1"])
def test_new_cases_may_spell_a_column_as_ignore_case_allows(spelling):
    data = samples.line(30)
    model = sem.Model(samples.LINE.replace("x1", "Q.1"))
    fit = model.fit(data.rename(columns={"x1": "Q 1"}), ignore_case=True)
    assert_scores_come_back(fit, data.rename(columns={"x1": spelling}))
