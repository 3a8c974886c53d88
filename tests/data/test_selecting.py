"""From a DataFrame to a Dataset."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyomo_sem.data.selecting import as_frame, group_names, select
from pyomo_sem.data.sheet import column_names
from pyomo_sem.errors import DataError

NAN = np.nan
GAPS = pd.DataFrame({"x": [1, NAN, 3, NAN, 5, 6], "y": [2, 1, 4, NAN, 3, 8]})


@pytest.mark.parametrize(
    "column",
    [
        pd.array([1, None, 0, 1], dtype="Int8"),
        pd.array([1, None, 0, 1], dtype="Float32"),
        pd.array([1, None, 0, 1], dtype="int64[pyarrow]"),
        pd.array([True, None, False, True], dtype="boolean"),
        pd.array([True, None, False, True], dtype="bool[pyarrow]"),
        pd.array(["1.0", "n/a", " 0", "1e0"], dtype="string"),
        pd.arrays.SparseArray([1, NAN, 0, 1]),
        pd.Categorical([1, None, 0, 1], categories=[5, 1, 0]),
        pd.Categorical(["1", None, "0", "1"], categories=["unused", "1", "0"]),
        np.array([True, pd.NA, "0", 1], dtype=object),
    ],
    ids=lambda column: str(column.dtype),
)
def test_column_types(column):
    values = select(pd.DataFrame({"x": column, "y": [1, 2, 3, 4]}), ["x", "y"]).columns["x"]
    assert_array_equal(values, [1, NAN, 0, 1])
    assert values.dtype == np.float64


@pytest.mark.parametrize(
    "index", [pd.Index([7, 7, 1, 1]), pd.MultiIndex.from_product([["a", "b"], [1, 2]])]
)
@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_the_callers_frame_is_neither_changed_nor_shared(index, dtype):
    cells = np.array([[1, 2], [-99, 3], [4, 1], [2, 7.0]])
    frame = pd.DataFrame(cells, index=index, columns=[" x ", 2], dtype=dtype)
    before = frame.copy(deep=True)
    data = select(frame, column_names(frame), na_values=[-99])
    assert_array_equal(data.columns["x"], [1, NAN, 4, 2])
    assert data.index.equals(index)
    for values in data.columns.values():
        assert values.flags.c_contiguous
        values[:] = 0
    data.index.names = ["changed"] * index.nlevels
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"xx": [1, 2, 3]}, "no column 'x'. Did you mean 'xx'"),
        ({"x": [1, 2, 3], "x ": [1, 2, 3]}, "2 columns named 'x'"),
        ({"x": [1, "two", 3]}, r"'two' in row 2 \(index 1\)"),
        ({"x": ["1.5", "2,5", "3"]}, "'2,5' in row 2"),
        ({"x": pd.Categorical(["low", "high", "low"])}, "'low' in row 1"),
        ({"x": [[1], [2, 3], [4]]}, "text where a number is needed"),
        ({"x": [1j, 2, 3]}, "'1j'"),
        ({"x": pd.date_range("2020", periods=3)}, "date or time"),
        ({"x": pd.to_timedelta([1, 2, 3], "D")}, "date or time"),
        ({"x": [1, 2, -np.inf]}, "infinite value in row 3"),
        ({"x": []}, "no rows"),
        ({"x": [None, None, None]}, "no values"),
        ({"x": [2, 2, NAN, 2]}, "constant.*Take it out"),
        ({"x": [1, 2, NAN]}, "too few cases: 2 usable"),
    ],
)
def test_refusals(columns, message):
    with pytest.raises(DataError, match=message):
        select(as_frame(columns), ["x"])


@pytest.mark.parametrize("data", [None, np.eye(3), [1, 2], {"x": [1], "y": [1, 2]}, {"x": 1}])
def test_what_is_not_a_table(data):
    with pytest.raises(DataError, match=r"must be a pandas DataFrame|not a table"):
        as_frame(data)


def test_rows_with_gaps():
    data = select(GAPS, ["x", "y"])
    assert_array_equal(data.group_of_case, [0, 0, 0, -1, 0, 0])
    assert "1 case, row 4 (index 3), has no value" in data.warnings[0]
    listwise = select(GAPS, ["x", "y"], missing="listwise")
    assert_array_equal(listwise.group_of_case, [0, -1, 0, -1, 0, 0])
    with pytest.raises(DataError, match="missing='available'"):
        select(GAPS[:4], ["x", "y"], missing="listwise")
    with pytest.raises(DataError, match="'available' or 'listwise'"):
        select(GAPS, ["x"], missing="fiml")


def test_a_column_is_constant_if_it_is_so_in_the_cases_used():
    with pytest.raises(DataError, match="'z' is constant"):
        select(GAPS.assign(z=[1, 2, 1, 3, 1, 1]), ["x", "z"], missing="listwise")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1, 5, 3, -99], [-99]),
        ([1, 5, 98, 99], [98, 99]),
        ([0, 500, 20, -9], [-9]),
        ([-2.5, 2.5, -999, 999], [-999, 999]),
        ([10, 60, 85, 99], None),
        ([1, 5, 8, 9], None),
    ],
)
def test_undeclared_missing_codes(values, codes):
    frame = pd.DataFrame({"x": values * 2, "y": range(8)})
    warnings = select(frame, ["x", "y"]).warnings
    assert [f"na_values={codes}" in warning for warning in warnings] == [True] * bool(codes)
    assert select(frame, ["x", "y"], na_values=codes or ()).warnings == ()


def test_a_code_matches_in_single_precision():
    frame = pd.DataFrame({"x": np.array([1, 2, -9.9, 3], dtype=np.float32)})
    assert_array_equal(select(frame, ["x"], na_values=["-9.9"]).columns["x"], [1, 2, NAN, 3])


def test_groups_are_named_and_numbered_by_first_appearance():
    frame = pd.DataFrame({"g": [2.0, 1, NAN, 2, 1, -9, 2, 1], "x": [5, 1, 2, 5, 3, 4, 5, 6]})
    data = select(frame, ["x"], group="g", na_values=[-9])
    assert data.group_names == group_names(frame, "g", [-9]) == ("2", "1")
    assert_array_equal(data.group_of_case, [0, 1, -1, 0, 1, -1, 0, 1])
    assert "2 cases, from row 3 (index 2), have no group" in data.warnings[0]
    assert "'x' is constant (5) in group '2'" in data.warnings[1]


def test_none_may_name_a_group():
    frame = pd.DataFrame({"g": ["None", " drug", "drug ", "NA", ""]})
    assert group_names(frame, "g") == ("None", "drug")


def test_a_misspelt_group_is_pointed_out():
    frame = pd.DataFrame({"g": ["North"] * 3 + ["north."] * 3, "x": range(6)})
    assert "'North' and 'north.'" in select(frame, ["x"], group="g").warnings[0]
    with pytest.raises(DataError, match=r"Group 'north\.' .* too few cases.*spell them alike"):
        select(frame[:4], ["x"], group="g")


def test_new_cases_take_the_groups_of_the_fit():
    row = pd.DataFrame({"g": [2.0], "x": [1.5], "y": [None]})
    data = select(row, ["x", "y"], group="g", for_fitting=False, known_groups=("1", "2"))
    assert (data.group_of_case.tolist(), data.group_names) == ([1], ("1", "2"))
    with pytest.raises(DataError, match=r"Group '2' in row 1 .*may hold: a, b"):
        select(row, ["x"], group="g", for_fitting=False, known_groups=("a", "b"))
