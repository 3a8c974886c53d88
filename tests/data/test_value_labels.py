"""Groups are named by the value labels of an SPSS or Stata file."""

import pickle
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_sem as sem
from pyomo_sem.data.selecting import as_frame, group_names, select

SEXES = {1: "female", 2: "male"}


@pytest.fixture
def save(tmp_path):
    def save(codes, labels, **columns):
        frame = pd.DataFrame({"g": np.array(codes, dtype=float), **columns})
        pyreadstat.write_sav(frame, tmp_path / "d.sav", variable_value_labels={"g": labels})
        return tmp_path / "d.sav"

    return save


def groups_of_new(new, fitted_path):
    fitted = select(sem.read_data(fitted_path), [], group="g", for_fitting=False)
    known = {"known_groups": fitted.group_names, "known_codes": fitted.group_codes}
    return select(as_frame(new), [], group="g", for_fitting=False, **known).group_of_case.tolist()


def test_the_order_and_the_numbers_stay(save):
    data = select(sem.read_data(save([2, 1, 2, 1, 1, 2], SEXES)), ["g"], group="g")
    assert data.group_names == ("male", "female")
    assert_array_equal(data.group_of_case, [0, 1, 0, 1, 1, 0])
    assert_array_equal(data.columns["g"], [2, 1, 2, 1, 1, 2])


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ({1: "a", 3: " "}, ("a", "2", "3")),
        ({1: "other", 2: "b", 3: "other"}, ("other (1)", "b", "other (3)")),
        ({1: "other", 4: "other"}, ("other (1)", "2", "3")),
        ({1: "2"}, ("2 (1)", "2", "3")),
        ({1: "a", 2: "a", 3: "a (1)"}, ("a (1) (1)", "a (2)", "a (1) (3)")),
        ({1: "NA"}, ("NA", "2", "3")),
    ],
)
def test_each_code_stays_a_group_of_its_own(save, labels, names):
    assert group_names(sem.read_data(save([1, 2, 3], labels)), "g") == names


def recoded_in_place(frame):
    frame.loc[frame["g"] == 2, "g"] = 1
    return frame


@pytest.mark.parametrize(
    ("edit", "names"),
    [
        (lambda frame: frame.assign(z=1).copy(), ("female", "male")),
        (lambda frame: frame.query("x > 1").sort_values("x"), ("male", "female")),
        (lambda frame: frame.set_axis(list("abcd")), ("female", "male")),
        (lambda frame: frame.astype({"g": "Int64"}), ("female", "male")),
        (lambda frame: frame.assign(g=3 - frame["g"]), ("2", "1")),
        (lambda frame: frame.assign(g=frame["g"] - 1)[2:], ("1",)),
        (recoded_in_place, ("1",)),
    ],
)
def test_labels_outlast_a_choice_of_rows_but_not_a_recoding(save, edit, names):
    frame = sem.read_data(save([1, 1, 2, 2], SEXES, x=[1.0, 4, 3, 2]))
    assert group_names(edit(frame), "g") == names


def test_a_saved_frame_takes_no_dropped_column_along(save, tmp_path):
    frame = sem.read_data(save([1, 2], SEXES, x=[1.0, 2]))[["x"]]
    frame.to_parquet(tmp_path / "d.parquet")
    assert b"female" not in pickle.dumps(frame) + (tmp_path / "d.parquet").read_bytes()


@pytest.mark.parametrize("cells", [[1, 2], ["1", "2"], ["female", "male"], [1, "male"]])
def test_new_cases_hold_codes_or_labels(save, cells):
    assert groups_of_new({"g": cells}, save([2, 1], SEXES)) == [1, 0]


def test_a_new_file_is_matched_by_its_own_labels(save):
    swapped = sem.read_data(save([1, 2], {1: "male", 2: "female"}))
    other = sem.read_data(save([1, 2], {1: "young", 2: "old"}))
    assert groups_of_new(swapped, save([1, 2], SEXES)) == [1, 0]
    assert groups_of_new(swapped, save([1, 2], {})) == [0, 1]
    with pytest.raises(sem.DataError, match=r"'young' in row 1 .*code 1,.*female \(code 1\)"):
        groups_of_new(other, save([1, 2], SEXES))


def test_labels_that_look_like_codes_are_not_guessed(save):
    path = save([1, 2], {1: "2", 2: "3"})
    for new in ({"g": [1, 2]}, {"g": [2, 3]}, path):
        assert groups_of_new(new, path) == [0, 1]
    with pytest.raises(sem.DataError, match="one group's code and another's label"):
        groups_of_new({"g": [2]}, path)


def test_a_fit_shows_the_labels_and_scores_new_cases_after_loading(save, tmp_path):
    rng = np.random.default_rng(0)
    codes, true = np.tile([2, 1], 20), rng.normal(size=40)
    columns = {f"x{k}": true + 3 * codes + rng.normal(0, 0.3, 40) for k in (1, 2, 3)}
    path, plain = save(codes, SEXES, **columns), pd.DataFrame({"g": codes, **columns})
    model = sem.Model("f =~ x1 + c(a, b)*x2 + x3")
    unlabelled = model.fit(plain, "W1", group="g")
    for data in (path, sem.read_data(path)):
        fit = model.fit(data, "W1", group="g")
        pd.testing.assert_series_equal(fit.params, unlabelled.params)
        assert re.findall(r"(\w+) \(20\b", fit.summary())[:2] == ["male", "female"]
    fit.save(tmp_path / "d.fit")
    for scorer in (fit, sem.load(tmp_path / "d.fit")):
        for new in (path, plain, plain.assign(g=plain["g"].map(SEXES))):
            assert_allclose(scorer.predict(new), unlabelled.scores, atol=1e-5)
        with pytest.raises(sem.DataError, match=r"may hold: male \(code 2\), female \(code 1\)"):
            scorer.predict(plain.assign(g=3))
