"""Telling the formats apart, Parquet files, and paths that lead to no data."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from pyomo_sem.data.reading import read_data
from pyomo_sem.errors import DataError

FRAME = pd.DataFrame({"x": [1.5, 2.0, 4.0]})
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "dta": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


def test_parquet_keeps_its_index_and_may_hold_decimals_and_lists(tmp_path):
    columns = {"x": [Decimal("1.5"), None, Decimal("-99")], "tags": [[1], [], [2, 3]]}
    pd.DataFrame(columns, index=["a", "b", "c"]).to_parquet(tmp_path / "d.parquet")
    frame = read_data(tmp_path / "d.parquet", na_values=[-99])
    assert frame.index.tolist() == ["a", "b", "c"]
    assert_array_equal(frame["x"], [1.5, np.nan, np.nan])


def test_parquet_may_hold_bytes_and_its_categories_may_be_missing_codes(tmp_path):
    columns = {"x": pd.Categorical(["1", "-9", "2"]), "photo": [b"\xff\xd8"] * 3}
    pd.DataFrame(columns).to_parquet(tmp_path / "d.parquet")
    frame = read_data(tmp_path / "d.parquet", na_values=[-9])
    assert_array_equal(frame["x"].astype(float), [1, np.nan, 2])


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (pyreadstat.write_por, r"SPSS portable file.*as \.sav"),
        (pyreadstat.write_xport, "SAS file.*as CSV"),
        (lambda _, path: path.write_bytes(bytes(12) + b"\xc2\xea\x81\x60" + bytes(99)), "SAS file"),
        (lambda frame, path: path.write_text(frame.to_html()), r"HTML or XML.*as \.xlsx"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, write, message):
    write(FRAME, tmp_path / "d.xls")
    with pytest.raises(DataError, match=message):
        read_data(tmp_path / "d.xls")


@pytest.mark.parametrize("extension", WRITERS)
def test_the_content_decides_the_format_and_a_cut_file_is_refused(tmp_path, extension):
    path = tmp_path / f"d.{extension}"
    WRITERS[extension](FRAME, path)
    pd.testing.assert_frame_equal(read_data(path.rename(tmp_path / "ü.csv")), FRAME)
    content = (tmp_path / "ü.csv").read_bytes()
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(DataError, match="damaged"):
        read_data(path)


def test_a_frame_that_was_read_can_be_saved_by_pandas(tmp_path):
    FRAME.to_csv(tmp_path / "d.csv")
    read_data(tmp_path / "d.csv").to_parquet(tmp_path / "d.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "d.parquet"), FRAME)


def test_paths_without_data(tmp_path):
    (tmp_path / "survey.csv").touch()
    with pytest.raises(DataError, match=r"no data file.*Did you mean 'survey\.csv'"):
        read_data(tmp_path / "survy.csv")
    with pytest.raises(DataError, match="is a folder"):
        read_data(tmp_path)
