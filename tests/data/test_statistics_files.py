"""SPSS, Stata and SAS files, written by PSPP, pandas and pyreadstat."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from pyomo_sem.data.reading import read_data
from pyomo_sem.data.selecting import group_names, select
from pyomo_sem.errors import DataError

NAN = np.nan
PSPP = Path(__file__).parent / "fixtures" / "pspp.zsav"


def saved(tmp_path, values, shown_as):
    path = tmp_path / ("d.dta" if shown_as.startswith("%") else "d.sav")
    write = pyreadstat.write_dta if path.suffix == ".dta" else pyreadstat.write_sav
    write(pd.DataFrame({"t": values, "x": [1.5, 2, 4]}), path, variable_format={"t": shown_as})
    return read_data(path)


def test_a_compressed_file_with_every_kind_of_user_missing_value():
    frame = read_data(PSPP)
    assert_array_equal(frame["low"], [NAN, NAN, 0, 1, 2])
    assert_array_equal(frame["high"], [NAN, NAN, NAN, 1, 2])
    assert_array_equal(frame["three"], [NAN, 1, NAN, NAN, 2])
    assert_array_equal(frame["sex"], [2, 1, 2, NAN, 1])
    assert group_names(frame, "sex") == ("männlich", "weiblich")
    assert group_names(frame, "s") == ("female", "male")
    assert group_names(frame, "town") == ("no answer", "Köln", "Bundesstadt")
    assert group_names(frame, "born") == tuple(f"2000-01-0{day}" for day in range(2, 7))


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "cp1252"])
def test_an_encoding_may_be_spelt_as_for_a_text_file(encoding):
    assert read_data(PSPP, encoding=encoding)["town"][1] == "Köln"


def test_an_unknown_encoding_is_not_blamed_on_the_file():
    with pytest.raises(DataError, match="'klingon' is not a known encoding"):
        read_data(PSPP, encoding="klingon")


@pytest.mark.parametrize(
    ("shown_as", "stored", "expected"),
    [
        # 1970 began 141,428 days after SPSS's day 0, and 3,653 days after Stata's.
        *(
            (shown_as, 141_428 * 86_400, pd.Timestamp("1970-01-01"))
            for shown_as in ["EDATE10", "DATETIME23.2", "MOYR8", "QYR8", "WKYR10"]
        ),
        ("TIME8", 90_000, pd.Timedelta(hours=25)),
        ("MTIME5", 90, pd.Timedelta(seconds=90)),
        ("%td", 3653, pd.Timestamp("1970-01-01")),
        ("%-tdDD/NN/CCYY", -1, pd.Timestamp("1959-12-31")),
        ("%tcDDmonCCYY_HH:MM", 60_000, pd.Timestamp("1960-01-01 00:01")),
    ],
)
def test_a_date_is_no_number_however_it_is_displayed(tmp_path, shown_as, stored, expected):
    frame = saved(tmp_path, [stored, NAN, 0], shown_as)
    assert frame["t"][0] == expected
    assert frame["t"].isna().tolist() == [False, True, False]
    with pytest.raises(DataError, match="has a date or time"):
        select(frame, ["t"])


@pytest.mark.parametrize("shown_as", ["DOLLAR8", "DOT8", "WKDAY9", "MONTH9", "%ty", "%tq", "%9.0g"])
def test_other_display_formats_leave_numbers_alone(tmp_path, shown_as):
    assert_array_equal(saved(tmp_path, [1.0, 2, 7], shown_as)["t"], [1, 2, 7])


def test_an_impossible_date_matters_only_in_a_used_column(tmp_path):
    frame = saved(tmp_path, [1e13, 1e300, 2e10], "DATE11")
    assert_array_equal(select(frame, ["x"]).columns["x"], [1.5, 2, 4])
    with pytest.raises(DataError, match="date"):
        select(frame, ["t"])


def test_stata_gives_codes_and_extended_missing_values_are_missing(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"x": [1.0, "a", 2.0, "z", 3.0]}),
        tmp_path / "d.dta",
        missing_user_values={"x": ["a", "z"]},
        variable_value_labels={"x": {1: "low", "a": "refused"}},
    )
    assert_array_equal(read_data(tmp_path / "d.dta")["x"], [1, NAN, 2, NAN, 3])


@pytest.mark.parametrize("version", [114, 117, 119])
def test_stata_integers_with_a_gap_are_a_numeric_column(tmp_path, version):
    pd.DataFrame({"g": pd.array([2, None, 1], dtype="Int8")}).to_stata(
        tmp_path / "d.dta", version=version, write_index=False, value_labels={"g": {1: "Süd"}}
    )
    frame = read_data(tmp_path / "d.dta")
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"g": [2, NAN, 1]}))
    assert group_names(frame, "g") == ("2", "Süd")


def portable_with(tmp_path, missing):
    """A portable file of 1, 90, 99 and -1, with this record of missing values. 90 is 30/ in it."""
    path = tmp_path / "d.por"
    pyreadstat.write_por(pd.DataFrame({"X": [1.0, 90, 99, -1]}), path)
    text = re.sub(rb"1/X(\w+/){6}", rb"\g<0>" + missing, path.read_bytes().replace(b"\r\n", b""))
    text += b"Z" * (-len(text) % 80)
    path.write_bytes(b"".join(text[at : at + 80] + b"\r\n" for at in range(0, len(text), 80)))
    return read_data(path)


@pytest.mark.parametrize(
    ("missing", "kept"),
    [(b"", [1, 90, 99, -1]), (b"830/", [1, 99, -1]), (b"A30/", [1, -1]), (b"9-1/", [1, 90, 99])],
    ids=["none", "90", "90 THRU HI", "LO THRU -1"],
)
def test_a_portable_file_and_its_missing_values(tmp_path, missing, kept):
    assert portable_with(tmp_path, missing)["X"].dropna().tolist() == kept


def test_a_portable_range_that_lost_its_start_is_reported(tmp_path):
    frame = portable_with(tmp_path, b"AA9E17IR6IFL+6I/")
    assert "up to HI" in select(frame, ["X"], for_fitting=False).warnings[0]


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file_with_a_date(tmp_path, version):
    columns = {"x": [1.5, NAN, -4], "day": [3653.0, 0, 1], "code": ["007", "8", "9"]}
    formats = {"variable_format": {"day": "YYMMDD10."}, "file_format_version": version}
    pyreadstat.write_xport(pd.DataFrame(columns), tmp_path / "d.txt", **formats)
    frame = read_data(tmp_path / "d.txt", id_column="code")
    assert_array_equal(frame["x"], [1.5, NAN, -4])
    assert frame["day"]["007"] == pd.Timestamp("1970-01-01")
