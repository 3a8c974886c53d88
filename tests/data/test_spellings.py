"""Ids and group names stay as written."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pyomo_sem as sem
from pyomo_sem.data.selecting import group_names, select

NAMES = [
    ["1.1", "1.2", "1.10"],
    ["2.50", "2.5", "3"],
    ["0.10", "0.20", "0.30"],
    ["01", "1", "002"],
    ["1E2", "100", "12E3"],
    ["+1", "1", "2"],
    ["9007199254740993", "9007199254740992", "0.5"],
]


@pytest.fixture(params=["csv", "xlsx", "sav"])
def save(request, tmp_path):
    def save(names):
        table = pd.DataFrame({"x": np.sin(range(len(names))), "g": names})
        path = tmp_path / f"d.{request.param}"
        if request.param == "sav":
            pyreadstat.write_sav(table, path)
        else:
            (table.to_csv if request.param == "csv" else table.to_excel)(path, index=False)
        return path

    return save


@pytest.mark.parametrize("names", NAMES, ids=" ".join)
@pytest.mark.parametrize("above", [0, 250], ids=["at the top", "far down"])
def test_names_that_look_like_numbers(save, names, above):
    cells = ["7"] * above + names
    path = save(cells)
    assert sem.read_data(path, id_column="g").index.tolist() == cells
    frame = sem.read_data(path, na_values=[-99])
    assert group_names(frame, "g") == tuple(dict.fromkeys(cells))
    assert group_names(frame[above:][::-1], "g") == tuple(names[::-1])


def test_plain_whole_numbers_stay_numbers(read):
    assert read("id,x\n7,01\n8,2\n", id_column="id").index.tolist() == [7, 8]
    with_gap = read("id,x\n9007199254740993,1\n,2\n8,3\n", id_column="id")
    assert with_gap.index.dropna().tolist() == [9007199254740993, 8]
    assert group_names(read("g,x\n1.0,1\n2.0,2\n1,3\n"), "g") == ("1", "2")


def test_row_names_stay_as_written(read):
    assert read(",x\n007,1\n8,2\n").index.tolist() == ["007", "8"]


def test_a_numbering_outlasts_any_change_of_the_frame(read):
    frame = read("g,x\n1.1,1\n1.10,2\n1.2,3\n")[::-1].reset_index(drop=True)
    assert group_names(frame.rename(columns={"g": "class"}), "class") == ("1.2", "1.10", "1.1")
    assert select(frame, ["g"], for_fitting=False).columns["g"].tolist() == [1.2, 1.1, 1.1]


def test_other_spellings_after_a_change_of_the_frame(read):
    frame = read("g,x\n01,1\n02,2\n2,3\n03,4\n")
    assert group_names(frame.iloc[[3, 0]].reset_index(), "g") == ("03", "01")
    assert group_names(frame.assign(g=frame["g"] + 10), "g") == ("11", "12", "13")
    with pytest.raises(sem.DataError, match=r"groups 02, 2 in 'g'.*no reset_index"):
        group_names(frame[1:].reset_index(), "g")


def test_names_that_differ_in_leading_zeros_are_pointed_out(read):
    frame = read("g,x\n" + "".join(f"{'0' * (at % 2)}1,{at * 7 % 5}\n" for at in range(8)))
    assert "'1' and '01' were read as two groups" in select(frame, ["x"], group="g").warnings[0]


def new_cases(cells, fitted):
    frame = pd.DataFrame({"g": cells})
    return select(frame, [], group="g", for_fitting=False, known_groups=fitted)


def test_new_cases_may_spell_a_number_otherwise():
    assert new_cases([2, 1], ("01", "02")).group_of_case.tolist() == [1, 0]
    assert new_cases(["02", "01"], ("1", "2")).group_of_case.tolist() == [1, 0]
    assert new_cases(["1.10", "1.1"], ("1.1", "1.10")).group_of_case.tolist() == [1, 0]
    assert "was taken for the fit's group '1.1'" in new_cases(["1.10"], ("1.1", "2")).warnings[0]
    with pytest.raises(sem.DataError, match=r"could be any of the groups 1\.1, 1\.10"):
        new_cases([1.1], ("1.1", "1.10"))
