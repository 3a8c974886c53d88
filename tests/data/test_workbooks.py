"""Spreadsheets, written by openpyxl, XlsxWriter and LibreOffice."""

import re
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from pyomo_sem.data.reading import read_data
from pyomo_sem.data.selecting import group_names, select
from pyomo_sem.errors import DataError

FIXTURES = Path(__file__).parent / "fixtures"
TABLE = [["x", "y"], [1.234, 1], [2.5, 2], [4, 5]]


@pytest.fixture
def save(tmp_path):
    def save(edit=lambda book: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        edit(book)
        book.save(tmp_path / "d.xlsx")
        return tmp_path / "d.xlsx"

    return save


def x_of(path, **options):
    return select(read_data(path, **options), ["x"]).columns["x"]


def test_a_table_below_a_merged_title_and_away_from_the_corner(save):
    rows = [[], [None, "Survey"], [], *([None, *row] for row in TABLE)]
    frame = read_data(save(lambda book: book["a"].merge_cells("B2:C2"), a=rows))
    assert frame.to_dict("list") == {"x": [1.234, 2.5, 4], "y": [1, 2, 5]}


def test_notes_empty_and_hidden_sheets_are_passed_over(save):
    def hide(book):
        book["old"].sheet_state = "hidden"

    path = save(hide, notes=[["Read me"]], old=[["x"], [7], [8], [6]], data=TABLE, empty=[])
    assert_array_equal(x_of(path), [1.234, 2.5, 4])
    assert_array_equal(x_of(path, sheet="Old"), [7, 8, 6])


def test_several_sheets_of_numbers_need_a_name(save):
    path = save(first=TABLE, second=TABLE)
    with pytest.raises(DataError, match=r"several sheets.*first, second.*--sheet"):
        read_data(path)
    with pytest.raises(DataError, match=r"no sheet named '1'.*first, second"):
        read_data(path, sheet=1)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#DIV/0!", "spreadsheet error .*'#DIV/0!' in row 6"),
        ("=B2+1", r"formula without a result, '=B2\+1' in row 6"),
        (date(2020, 5, 1), "date or time, '2020-05-01.*' in row 6"),
        ("1.500", "could be 1.5 or 1500"),
        ("n.d.", r"'n.d.' in row 6 of d.xlsx \(sheet 'data'\)"),
    ],
)
def test_a_bad_cell_matters_only_in_a_used_column(save, cell, message):
    path = save(notes=[["Read me"]], data=[*TABLE, [], [cell, 9]])
    assert_array_equal(select(read_data(path), ["y"]).columns["y"], [1, 2, 5, 9])
    with pytest.raises(DataError, match=message):
        x_of(path)


@pytest.mark.parametrize(
    ("cell", "expected"), [("3,5", 3.5), (" 3.5", 3.5), (True, 1), ("#N/A", np.nan), (None, np.nan)]
)
def test_text_beside_true_numbers_leaves_them_alone(save, cell, expected):
    assert_array_equal(x_of(save(a=[*TABLE, [cell, 9]])), [1.234, 2.5, 4, expected])


def test_a_group_name_merged_downwards_holds_for_its_rows(save):
    path = save(
        lambda book: book["a"].merge_cells("A2:A3"), a=[["g", "x"], ["p", 1], [None, 2], ["q", 4]]
    )
    assert read_data(path)["g"].tolist() == ["p", "p", "q"]


def test_a_totals_row_is_left_out(save):
    rows = [["id", "x"], [1, 1.5], [2, 2], [3, 4], ["Total", 7.5]]
    assert read_data(save(a=rows)).to_dict("list") == {"id": [1, 2, 3], "x": [1.5, 2, 4]}


@pytest.mark.parametrize(("rows", "message"), [([], "no visible sheet"), (TABLE[:1], "no rows")])
def test_a_workbook_without_cases(save, rows, message):
    with pytest.raises(DataError, match=message):
        x_of(save(a=rows))


def test_a_merged_cell_names_a_column_but_makes_no_case(save):
    def merge(book):
        for cells in ("A1:A2", "B1:C1", "A3:A5"):
            book["a"].merge_cells(cells)

    rows = [["g", "Scale"], [None, "x", "y"], ["p", 1, 2], [None, 2, 3], [], ["q", 4, 5]]
    expected = {"g": ["p", "p", "q"], "x": [1, 2, 4], "y": [2, 3, 5]}
    assert read_data(save(merge, a=rows)).to_dict("list") == expected


def test_booleans_name_the_same_groups_with_and_without_a_gap(save):
    rows = [["g", "x"], [True, 1], [False, 2]]
    for table in (rows, [*rows, [None, 3]]):
        assert group_names(read_data(save(a=table)), "g") == ("True", "False")


SPELLINGS = {
    "prefixed": lambda xml: re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
    "without addresses": lambda xml: re.sub(r' r="\w+"', "", xml),
    "indented": lambda xml: re.sub(r"><(?!/v)", ">\n <", xml),
    "a new kind of error": lambda xml: xml.replace("#DIV/0!", "#DIV/0!!"),
    "typed as text": lambda xml: re.sub(r"><f>(.*?)</f><v ?(/|></v)>", r' t="str"><f>\1</f>', xml),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_faults_are_found_however_the_xml_is_spelt(save, tmp_path, spelling):
    path = save(a=[*TABLE, ["#DIV/0!", 7], [3, "=A2<1"]])
    with zipfile.ZipFile(path) as plain, zipfile.ZipFile(tmp_path / "e.xlsx", "w") as other:
        for name in plain.namelist():
            xml = plain.read(name).decode()
            other.writestr(name, SPELLINGS[spelling](xml) if "sheet1" in name else xml)
    frame = read_data(tmp_path / "e.xlsx")
    assert frame["x"][3].startswith("#DIV/0!")
    assert frame["y"].tolist() == [1, 2, 5, 7, "=A2<1"]


def test_a_last_row_of_uncalculated_formulas_is_not_lost(save):
    with pytest.raises(DataError, match="formula without a result, '=A2' in row 5"):
        x_of(save(a=[*TABLE, ["=A2", "=B2"]]))


def test_a_result_of_zero_counts_only_in_a_workbook_that_was_calculated(tmp_path):
    def write(calculated):
        with xlsxwriter.Workbook(tmp_path / "d.xlsx") as book:
            book.calc_on_load = not calculated
            sheet = book.add_worksheet()
            sheet.write_column("A1", ["x", 1, "=A2-1"])
            sheet.write_formula("A4", "=A2/2", value=0.5)
        return tmp_path / "d.xlsx"

    assert_array_equal(x_of(write(calculated=True)), [1, 0, 0.5])
    with pytest.raises(DataError, match="formula without a result, '=A2-1' in row 3"):
        x_of(write(calculated=False))


@pytest.mark.parametrize("name", ["calc.xls", "calc.ods"])
def test_the_other_formats(name):
    frame = read_data(FIXTURES / name)
    expected = {
        "x": [1.5, 0, -4],
        "twice": [3, 0, -8],
        "absent": [1, np.nan, 3],
        "flag": [1, 0, 1],
        "share": [0.25, 0.5, 0.125],
        "blank": [np.nan, 1, 2],
    }
    np.testing.assert_equal(select(frame, list(expected)).columns, expected)
    assert group_names(frame, "group") == ("Süd", "Nord")
    assert read_data(FIXTURES / name, sheet="old")["x"].tolist() == [7, 8]
    with pytest.raises(DataError, match="date or time, '2020-05-01' in row 2"):
        select(frame, ["day"])


def test_errors_and_merged_cells_in_the_other_formats():
    xls, ods = read_data(FIXTURES / "calc.xls"), read_data(FIXTURES / "calc.ods")
    assert_array_equal(xls["ratio"], [2, np.nan, -0.75])
    assert ods["ratio"].tolist() == [2, "#DIV/0!", -0.75]
    assert xls["group"].tolist() == ["Süd", "Süd", "Nord"]
    assert ods["group"].isna().tolist() == [False, True, False]


@pytest.fixture
def ods_with(tmp_path):
    """calc.ods, with another cell for the #DIV/0! in the column `ratio`."""

    def write(attributes, content):
        old = r'<table:table-cell table:formula="of:=3/\[.B3\]".*?</table:table-cell>'
        new = f'<table:table-cell table:formula="of:=3/(A1>0)" {attributes}'
        new += "/>" if content is None else f">{content}</table:table-cell>"
        path = tmp_path / "d.ods"
        with zipfile.ZipFile(FIXTURES / "calc.ods") as plain, zipfile.ZipFile(path, "w") as other:
            for name in plain.namelist():
                other.writestr(name, re.sub(old.encode(), new.encode(), plain.read(name)))
        return read_data(path)

    return write


ZERO = 'office:value-type="float" office:value="0"'
NOTE = "<office:annotation><text:p>#check</text:p></office:annotation>"
ODS_ERRORS = {
    "LibreOffice": 'office:value-type="string" office:string-value="" calcext:value-type="error"',
    "Excel": 'office:value-type="error" office:string-value="#DIV/0!"',
    "OpenOffice": ZERO,
}


@pytest.mark.parametrize("program", ODS_ERRORS)
@pytest.mark.parametrize("shown", ["#DIV/0!", "#¡VALOR!", "Err:502", "Fehler:522"])
@pytest.mark.parametrize("note", ["", NOTE], ids=["plain", "with a note"])
def test_an_ods_error_is_neither_zero_nor_missing(ods_with, program, shown, note):
    frame = ods_with(ODS_ERRORS[program], f"{note}<text:p>{shown}</text:p>")
    with pytest.raises(DataError, match=f"'{shown}' in row 3"):
        select(frame, ["ratio"])


@pytest.mark.parametrize(
    ("attributes", "content", "expected"),
    [
        (ZERO, "<text:p>#N/A</text:p>", np.nan),
        ("", "<text:p/>", np.nan),
        (ZERO, f"{NOTE}<text:p>0</text:p>", 0),
        (ZERO, "<text:p>###</text:p>", 0),
        (ZERO, None, 0),
        ('office:value-type="float" office:value="502"', "<text:p>No:502</text:p>", 502),
    ],
)
def test_an_ods_result_that_only_resembles_an_error(ods_with, attributes, content, expected):
    ratio = select(ods_with(attributes, content), ["x", "ratio"]).columns["ratio"]
    assert_array_equal(ratio, [2, expected, -0.75])


@pytest.mark.parametrize("attributes", ["", 'office:value-type="float"'])
@pytest.mark.parametrize("content", [None, ""])
def test_an_ods_formula_without_a_result(ods_with, attributes, content):
    with pytest.raises(DataError, match=r"formula without a result, '=3/\(A1>0\)' in row 3"):
        select(ods_with(attributes, content), ["ratio"])


def test_a_cut_xls_file_is_refused(tmp_path):
    (tmp_path / "d.xls").write_bytes((FIXTURES / "calc.xls").read_bytes()[:6556])
    with pytest.raises(DataError, match="damaged"):
        read_data(tmp_path / "d.xls")


def test_time_stamps_that_disagree_are_no_damage(save):
    path = save(a=TABLE)
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        for part in archive.infolist():
            content[part.header_offset + 10] ^= 1
    path.write_bytes(content)
    assert_array_equal(x_of(path), [1.234, 2.5, 4])


@pytest.mark.parametrize("address", ["A1048576", "XFD1048576", "XFD3", "B5000"])
@pytest.mark.parametrize("content", [" ", 7])
def test_a_stray_cell_is_left_out_and_named(save, address, content):
    def type_into(book):
        book["data"][address] = book["notes"]["C9000"] = content

    frame = read_data(save(type_into, notes=[["Read me"]], data=TABLE))
    assert frame.to_dict("list") == {"x": [1.234, 2.5, 4], "y": [1, 2, 5]}
    (warning,) = select(frame, ["x"]).warnings
    assert f"in {address}, far from its table" in warning


@pytest.mark.parametrize(("first", "is_read"), [(2000, True), (1_048_000, False)])
def test_a_second_block_of_cases_is_never_dropped(save, first, is_read):
    def add_cases(book):
        for row in range(first, first + 6):
            book["a"][f"A{row}"], book["a"][f"B{row}"] = row % 7, row % 3

    if is_read:
        assert len(read_data(save(add_cases, a=TABLE))) == 9
    else:
        with pytest.raises(DataError, match=f"12 cells far from its table, from A{first} on"):
            read_data(save(add_cases, a=TABLE))


def test_a_stray_cell_in_an_ods_file(tmp_path):
    rows = (
        '<table:table-row table:number-rows-repeated="5000"><table:table-cell/></table:table-row>'
    )
    rows += f"<table:table-row><table:table-cell {ZERO}/></table:table-row></table:table>"
    path = tmp_path / "d.ods"
    with zipfile.ZipFile(FIXTURES / "calc.ods") as plain, zipfile.ZipFile(path, "w") as other:
        for name in plain.namelist():
            xml = re.sub(rb'rows-repeated="\d+"', b'rows-repeated="1"', plain.read(name))
            other.writestr(name, xml.replace(b"</table:table>", rows.encode()))
    data = select(read_data(path), ["x"])
    assert_array_equal(data.columns["x"], [1.5, 0, -4])
    assert re.search(r"in A50\d\d, far from its table", data.warnings[0])
