"""Output files, read back with other libraries than the ones that wrote them."""

import csv
import errno
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pyomo_sem.data.reading import read_data
from pyomo_sem.data.writing import atomic_output, check_output, csv_text, write_table
from pyomo_sem.errors import DataError

RISKY = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1"]
HARMLESS = ["a;=1", 'say "=1"', "a\r=1", "{=1}", "<r>&</r>", "-5", "Süd"]


@pytest.mark.parametrize("extension", ["csv", "tsv", "xlsx", "parquet"])
def test_numbers_come_back_exactly(tmp_path, extension):
    values = [0.1 + 0.2, -1 / 3, np.nan, -1.2345678901234567e-200]
    frame = pd.DataFrame({"η": values, "k": [1.0, -2, 3, 4]}, index=["a", "b", "c", "d"])
    write_table(frame, tmp_path / f"out.{extension}")
    back = read_data(tmp_path / f"out.{extension}")
    pd.testing.assert_frame_equal(back, frame, check_exact=True)
    assert [path.name for path in tmp_path.iterdir()] == [f"out.{extension}"]


def test_no_text_in_a_csv_is_a_formula():
    texts = RISKY + HARMLESS
    frame = pd.DataFrame({"=x": -1.5, "t": texts}, index=pd.Index(texts, name="@id"))
    header, *rows = csv.reader(io.StringIO(csv_text(frame), newline=""))
    assert header == ["'@id", "'=x", "t"]
    expected = ["'" + text for text in RISKY] + HARMLESS
    assert rows == [[text, "-1.5", text] for text in expected]
    assert '"a;=1"' in csv_text(frame)


def test_text_in_a_workbook_stays_the_same_text(tmp_path):
    texts = [text for text in RISKY + HARMLESS if "\r" not in text]
    write_table(pd.DataFrame({"=x": -1.5}, index=texts), tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    cells = [sheet["B1"], *sheet["A"][1:]]
    assert [(cell.value, cell.data_type) for cell in cells] == [(t, "s") for t in ["=x", *texts]]
    assert (sheet["B2"].value, sheet["B2"].data_type) == (-1.5, "n")


def test_index_levels_are_columns_or_left_out(tmp_path):
    index = pd.MultiIndex.from_tuples([("=a", 1), (2, 1)], names=["g", "id"])
    frame = pd.DataFrame({"x": [1.5, np.nan]}, index=index)
    assert csv_text(frame) == "g,id,x\n'=a,1,1.5\n2,1,\n"
    assert csv_text(frame, index=False) == 'x\n1.5\n""\n'
    write_table(frame, tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").index.tolist() == [("=a", 1), ("2", 1)]


def test_case_ids_are_never_cut_short(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2]}, index=[10**20 + 1, 2])
    for name in ("out.parquet", "out.xlsx"):
        write_table(frame, tmp_path / name)
        assert read_data(tmp_path / name).index[0] == "100000000000000000001"
    with pytest.raises(DataError, match="too long for an Excel cell"):
        write_table(frame.set_axis(["a" * 32_768, "b"]), tmp_path / "out.xlsx")


def test_an_input_is_never_written_over(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("kept")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    (tmp_path / "sub").mkdir()
    for name in ["in.csv", "soft.csv", "hard.csv", "sub/../in.csv"]:
        with pytest.raises(DataError, match="overwrite the input"):
            write_table(pd.DataFrame({"x": [1]}), tmp_path / name, [None, source])
    assert source.read_text() == "kept"


def test_paths_that_cannot_be_written(tmp_path):
    with pytest.raises(DataError, match="is a folder"):
        check_output(tmp_path, [])
    with pytest.raises(DataError, match="there is no folder"):
        check_output(tmp_path / "absent" / "out.csv", [])
    with pytest.raises(DataError, match=r"\.csv, \.tsv, \.xlsx, \.parquet"):
        write_table(pd.DataFrame(), tmp_path / "out.doc")


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(errno.ENOSPC, "Disk full"), DataError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, seen):
    target = tmp_path / "out.txt"
    target.write_text("old")
    with pytest.raises(seen), atomic_output(target) as temporary:
        temporary.write_text("half")
        raise failure
    assert [(path, path.read_text()) for path in tmp_path.iterdir()] == [(target, "old")]


def test_permissions_are_those_of_a_new_file_or_of_the_replaced_one(tmp_path):
    plain, target = tmp_path / "plain", tmp_path / "out"
    plain.touch()
    for _ in range(2):
        with atomic_output(target) as temporary:
            temporary.write_text("new")
        assert target.stat().st_mode == plain.stat().st_mode
        plain.chmod(0o600)
        target.chmod(0o600)
