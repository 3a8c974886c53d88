"""Text files as people save them give the right numbers, or a refusal that names the cause."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pyomo_sem.data.reading import read_data
from pyomo_sem.data.selecting import select
from pyomo_sem.errors import DataError

CLEAN = "id,x,y,school\n1,1.5,10,Süd\n2,-2.25,20,Süd\n3,3,40,Nord\n4,0.125,35,Nord\n"
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";")


def numbers(frame, name="x"):
    return select(frame, [name], for_fitting=False).columns[name]


def assert_clean(frame):
    data = select(frame, ["x", "y"], group="school", for_fitting=False)
    assert_array_equal(data.columns["x"], [1.5, -2.25, 3, 0.125])
    assert_array_equal(data.columns["y"], [10, 20, 40, 35])
    assert data.group_names == ("Süd", "Nord")
    assert_array_equal(data.group_of_case, [0, 0, 1, 1])
    return data


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"')
    .replace("-2.25", '"-2,25"')
    .replace("0.125", '"0,125"'),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": "  " + CLEAN.replace(",", "   "),
    "spaces around cells": CLEAN.replace(",", " , "),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Survey, wave 2\n\n" + CLEAN,
    "padded title": "Survey,,,\n,,,\n" + CLEAN,
    "notes with numbers": "# Exported: 2020-01-02\nN,4\n" + CLEAN,
    "headings above the names": "Case,Items,Items,Place\n" + CLEAN,
    "empty rows": CLEAN.replace("\n3", "\n\n  \n,,,\n,,,,,,\n3") + "\n,,,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the cases": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter in the header": HEADER + ",\n" + BODY,
    "qualtrics": f'{HEADER}\nID,"How much,\nroughly?",2,Where\n'
    + ",".join(['"{""ImportId"":""QID1""}"'] * 4)
    + f"\n{BODY}",
    "typographic signs": CLEAN.replace("-", "\u2212").replace("1.5", "１.５\u00a0"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "nul padding": CLEAN.replace("Nord", "Nord\0", 1),
    "very long unused text": CLEAN.replace("\n1,", "\n" + "a" * 200_000 + ","),
    "unused columns of one name": "".join(f"a,a,{line}\n" for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("form", SAME)
def test_gives_the_clean_result_without_a_warning(read, form):
    assert assert_clean(read(SAME[form])).warnings == ()


WARNED = {
    "cp1252": (CLEAN.encode("cp1252"), "--encoding"),
    "one stray byte": (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "--encoding"),
    "units": (f"{HEADER}\n,cm,kg,\n{BODY}", "Row 2 of d.csv has text"),
    "totals": (CLEAN + "Total,2.375,105,\n", "Row 6 of d.csv holds totals"),
    "rounded means": (CLEAN + "\nMean,0.59,26.25,\n", "Row 7 of d.csv holds totals"),
}


@pytest.mark.parametrize("form", WARNED)
def test_gives_the_clean_result_and_says_what_it_assumed(read, form):
    content, expected = WARNED[form]
    (warning,) = assert_clean(read(content)).warnings
    assert expected in warning


def test_an_unlabelled_row_of_sums_is_left_out_but_a_chance_sum_is_not(read):
    cases = "x,y\n1,2\n2,3\n3,5\n4,7\n5,9\n"
    assert len(read(cases + "15,26\n")) == 5
    assert len(read(cases + "15,8\n")) == 6
    assert len(read("x,y\n0,1\n1,0\n0,0\n0,0\n0,0\n1,1\n")) == 6


def test_a_case_called_total_is_kept_with_a_warning(read):
    data = select(read("firm,x\nBP,1\nEni,2\nShell,4\nTotal,3\n"), ["x"])
    assert_array_equal(data.columns["x"], [1, 2, 4, 3])
    assert "labelled 'Total'" in data.warnings[0]


@pytest.mark.parametrize(
    "content",
    ['"","x","y"\n"7",1.5,2\n"9",2.5,NA\n', '"x" "y"\n"7" 1.5 2\n"9" 2.5 NA\n'],
    ids=["write.csv", "write.table"],
)
def test_row_names_of_r_become_the_index(read, content):
    expected = pd.DataFrame({"x": [1.5, 2.5], "y": [2, np.nan]}, index=[7, 9])
    pd.testing.assert_frame_equal(read(content), expected)


def test_a_short_header_over_unquoted_row_names_is_reported(read):
    data = select(read("x,y\n1,5,6\n2,7,8\n3,9,1\n"), ["x"])
    assert_array_equal(data.columns["x"], [5, 7, 9])
    assert "one name short" in data.warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,y\n1.234,1\n2.345,2\n", {}, [1.234, 2.345]),
        ("x;y\n1.234;0.5\n2.345;2\n", {}, [1.234, 2.345]),
        ("x;y\n1,234;0,5\n2,345;2\n", {}, [1.234, 2.345]),
        ("x;y\n1.234;1\n999;2\n", {"decimal": ","}, [1234, 999]),
        ("x;y\n1.234;1\n999;2\n", {"decimal": "."}, [1.234, 999]),
        ("x;y\n1.234,5;1\n2.000;2\n", {}, [1234.5, 2000]),
        ('x,y\n"1,234.5",1\n"2,000",2\n', {}, [1234.5, 2000]),
        ('x,y\n"1,234",1\n"2,000",2\n', {"decimal": "."}, [1234, 2000]),
        ("x;y\n1\u202f234,5;1\n2 000;2\n", {}, [1234.5, 2000]),
        ("x;y\n" + "1;2\n" * 300 + "1,5;2\n", {}, [1] * 300 + [1.5]),
        ("x\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("x,likes\n1,a;b;c;d\n2,b;c;d;e\n", {}, [1, 2]),
        ("x,y\nTRUE,1\nNA,2\nFALSE,3\n", {}, [1, np.nan, 0]),
        ("x,y\n1,1\n.,2\nnull,3\n.a,4\n NA ,5\n", {}, [1] + [np.nan] * 4),
        ("x,y\n1,1\nNA,NA\n3,2\n", {}, [1, np.nan, 3]),
        ("x,y\n-99.0,1\nskip,2\n3,2\n", {"na_values": ["-99", "skip"]}, [np.nan, np.nan, 3]),
        ("a,b,c\n1,2,3\n4,5,6\nx;y\n7;1\n8;2\n", {"header_row": 4}, [7, 8]),
        ("x:y\n1:2\n", {"delimiter": ":"}, [1]),
        ("x;y\n0,000000000000000012;1\n0,30000000000000004;2\n", {}, [1.2e-17, 0.1 + 0.2]),
    ],
    ids=range(19),
)
def test_numbers(read, content, options, expected):
    assert_array_equal(numbers(read(content, **options)), expected)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1.234", "999"], r"'1.234' in row 2 of d.csv, which could be 1.234 or 1234.*--decimal"),
        (["999", "1,234"], r"'1,234' in row 3 of d.csv, which could be 1234 or 1.234.*--decimal"),
        (["1,5", "2,5", "1.234"], r"'1.234' in row 4"),
        (["1.5", "2.5", "3,5"], r"'3,5' in row 4 of d.csv, which does not have the decimal mark"),
        (["1", "about 2"], r"text .*'about 2' in row 3 of d.csv.*na_values"),
        (["1", "#DIV/0!"], r"spreadsheet error .*row 3"),
        (["1", "12%"], "'12%'"),
        (["1", "2²"], "'2²'"),
        (["1", "0x1F"], "'0x1F'"),
        (["1", "1_0"], "'1_0'"),
        (["1", "-Inf"], "infinite value in row 3 of d.csv"),
    ],
)
def test_a_doubtful_column_is_refused_only_when_it_is_used(read, column, message):
    frame = read("x;y\n" + "".join(f"{cell};{at}\n" for at, cell in enumerate(column)))
    assert_array_equal(numbers(frame, "y"), range(len(column)))
    with pytest.raises(DataError, match=message):
        numbers(frame)


def test_the_row_in_a_message_is_the_files_until_the_rows_are_changed(read):
    frame = read("Title\n\nx,y\n1,2\n\n3,4\n\n\nbad,6\n7,8\n")
    with pytest.raises(DataError, match=r"row 9 of d\.csv"):
        numbers(frame.rename(columns=str.upper), "X")
    with pytest.raises(DataError, match=r"row 2 \(index 1\)"):
        numbers(frame[::-1].reset_index(drop=True))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("x,y\n", "d.csv has no rows"),
        ("1,2\n3,4\n", "no column names.*--header-row"),
        ("x,y,z\n1,2,3\n4,5\n6,7,8\n", "Row 3 of d.csv has 2 cells where 3"),
        ("x,y\n1,5,2\n3,4\n5,6\n", "Row 2 of d.csv has 3 cells where 2"),
        ("x,y\n" + "1,2\n" * 300 + "1,5,\n", "Row 302 of d.csv has 3 cells"),
        ("x,y\n" + "1,2\n" * 300 + "1\n", "Row 302 of d.csv has 1 cell"),
        ("t,x,y\n" + '"a,b",1,2\n' + "c,1,2\n" * 300 + "d,1\n", "Row 303 of d.csv has 2 cells"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "4 cells but its header has 2"),
        ('x,y\n1,a\n2,"b\n3,c\n', "Row 3 of d.csv opens a quotation mark"),
        ('y,x\na,1\n"b,2\nc,3\n', "Row 3 of d.csv opens a quotation mark"),
        ("x,x\n1,2\n3,4\n", r"2 columns named 'x' \(columns 1, 2\)"),
        (bytes(range(256)) * 4, "not a text table"),
    ],
    ids=range(14),
)
def test_refusals(read, content, message):
    with pytest.raises(DataError, match=message):
        numbers(read(content))


def test_rows_swallowed_by_two_stray_quotes_are_reported(read):
    data = select(read('x,note\n1,a\n2,"b\n3,c\n4,"d\n5,e\n'), ["x"])
    assert "Row 3 of d.csv has a quoted text" in data.warnings[0]


def test_another_code_page_is_named_by_the_option(read):
    content = "балл,y\n1,2\n3,4\n".encode("cp1251")
    with pytest.raises(DataError, match="--encoding"):
        numbers(read(content), "балл")
    assert_array_equal(numbers(read(content, encoding="cp1251"), "балл"), [1, 3])


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"encoding": "ascii"},
        {"encoding": 1252},
        {"delimiter": ";;"},
        {"decimal": "x"},
        {"header_row": 0},
        {"header_row": 99},
        {"sheet": "Data"},
        {"na_values": {"x": [9]}},
        {"names": ["a", "b", "c"]},
        {"names": ["a", "b", "c", "a"]},
        {"names": [1, 2, 3, 4]},
        {"recode": ["Süd"]},
        {"recode": {"Süd": "one"}},
        {"recode": {"x": {"Süd": 1}}},
        {"recode": {"1": 5}},
        {"recode": {"N/A": 0}},
        {"recode": {"Süd": 1, "süd": 2}},
    ],
    ids=str,
)
def test_a_wrong_option_is_named_in_both_spellings(read, options):
    (name,) = options
    with pytest.raises(DataError, match=rf"{name}=? \(--{name.replace('_', '-')}\)"):
        read(CLEAN, **options)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.text('ab1 ,;\t"\n', max_size=6)), min_size=1, max_size=6
    ),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, cases, signs):
    delimiter, mark = signs
    cases = [(0.5, "a"), *cases]
    text = io.StringIO()
    rows = [(at, note, repr(x).replace(".", mark)) for at, (x, note) in enumerate(cases)]
    csv.writer(text, delimiter=delimiter).writerows([("id", "note", "x"), *rows])
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode())
    np.testing.assert_allclose(numbers(read_data(path)), [x for x, _ in cases], rtol=1e-12)


def test_a_remark_among_a_few_cases_is_no_label_of_a_sum(read):
    assert len(read("id,note,x\n0,a,0.5\n1,a,0\n2,,0\n3,late,0\n4,ill,0\n5,1,0\n")) == 6


def test_the_last_cases_comments_are_no_labels(read):
    ratings = "".join(f"{1 + k % 5},{1 + k * 2 % 5},\n" for k in range(20))
    assert len(read(f"a,b,comment\n{ratings}1,1,nice survey\n3,3,too long\n")) == 22


def test_missing_codes_leave_row_names_alone(read):
    frame = read(",x\n98,1\n99,99\n", na_values=[99])
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"x": [1, np.nan]}, index=[98, 99]))


def test_padded_digits_are_numbers_except_in_the_id(read):
    text = "id,age\n0009,025\n0099,099\n0100,031\n"
    assert_array_equal(read(text, na_values=[99]), [[9, 25], [np.nan, np.nan], [100, 31]])
    named = read(text, na_values=[99], id_column="id")
    assert list(named.index) == list(named["id"]) == ["0009", "0099", "0100"]
    assert_array_equal(named["age"], [25, np.nan, 31])
