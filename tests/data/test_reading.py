"""Telling the formats apart, packed files, Parquet files, and paths that lead to no data."""

import bz2
import gzip
import io
import lzma
import zipfile
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from pyomo_sem.data import compressed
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


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


R_VERSION = b"X\n\0\0\0\3\0\4\3\1"
NOT_READ = {
    "page.xls": (FRAME.to_html().encode(), r"HTML or XML.*as \.xlsx"),
    "d.rds": (gzip.compress(R_VERSION), r"an R file.*readRDS.*write\.csv"),
    "rds.csv": (R_VERSION, "an R file"),
    "d.RData": (lzma.compress(b"RDX3\n" + R_VERSION), r"R workspace.*load\(file\).*write\.csv"),
    "d.omv": (zipped({"meta": ""}), "jamovi.*Export"),
    "omv.xlsx": (zipped({"metadata.json": "{}", "data.bin": ""}), "jamovi.*Export"),
    "d.jasp": (zipped({"metadata.json": "{}", "data.bin": ""}), "JASP.*Export Data"),
    "d.sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60" + bytes(99), "damaged or is not in SAS format"),
    "two.zip": (zipped({"a.csv": "x\n1", "b.csv": "x\n2"}), r"one data file: a\.csv, b\.csv"),
    "cut.csv.gz": (gzip.compress(b"x\n1\n" * 99)[:-9], "cannot be unpacked: it is damaged"),
    "empty.csv.gz": (gzip.compress(b""), "empty file"),
}


@pytest.mark.parametrize("name", NOT_READ)
def test_a_file_that_is_not_read_is_named_with_the_remedy(tmp_path, name):
    content, message = NOT_READ[name]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_data(tmp_path / name)


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped(
        {"wave/": "", "wave/d.dat": content, "__MACOSX/wave/._d.dat": "", "README.txt": "a"}
    ),
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("extension", ["csv", "sav", "xlsx", "parquet"])
def test_a_packed_file_is_read_as_the_file_inside(tmp_path, packer, extension):
    plain = tmp_path / f"d.{extension}"
    (WRITERS | {"csv": partial(pd.DataFrame.to_csv, index=False)})[extension](FRAME, plain)
    (tmp_path / "packed").write_bytes(PACKERS[packer](plain.read_bytes()))
    pd.testing.assert_frame_equal(read_data(tmp_path / "packed"), FRAME)


def test_a_file_that_unpacks_without_end_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(compressed, "MOST_UNPACKED_BYTES", 1000)
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(b"1\n" * 501))
    with pytest.raises(DataError, match="unpacks to more than"):
        read_data(tmp_path / "d.csv.gz")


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
