"""Turns the errors and uncalculated formulas of xlsx and ods files into text, for calamine.

It gives them as empty cells or as 0, which would pass for data, and refuses a whole sheet for an
error that it does not know, such as #SPILL!.
"""

import re

_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=)["']e["']""")
_FORMULA_TAG = re.compile(rb"[<:]f[\s>]")
_FORMULA_CELL = re.compile(
    rb"<(?P<prefix>\w+:|)c(?P<attributes>\s[^<>]*|)>\s*"
    rb"<(?P=prefix)f(?:\s[^<>]*)?(?:/>|>(?P<formula>[^<]*)</(?P=prefix)f>)\s*"
    rb"(?P<saved><(?P=prefix)v(?:\s*/>|>(?P<result>0?)</(?P=prefix)v>))?\s*</(?P=prefix)c>"
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")

# No possessive repeats here: Python 3.11.2, which Debian 12 has, matches them wrongly.
_ODS_CELL = rb"""<table:table-cell(?P<attributes>(?:\s+[\w:-]+=(?:"[^"]*"|'[^']*'))+)\s*"""
_ODS_NOTE = rb"\s*<office:annotation\b(?:(?!</office:annotation>).)*</office:annotation>"
# Shown as #DIV/0! or Err:502, in the language of the program.
_ODS_ERROR = re.compile(
    rb"%b>(?=(?:%b)?\s*<text:p(?:\s[^<>]*)?>(?P<shown>#[^#\d\s<][^<]*|[^<\s\d]+: ?5\d\d)</text:p>)"
    % (_ODS_CELL, _ODS_NOTE),
    re.DOTALL,
)
_ODS_SHOWS_NOTHING = re.compile(_ODS_CELL + rb"(?:/>|>\s*</table:table-cell>)")
# LibreOffice saves an error as an empty string, Excel as a type that the standard lacks, and
# OpenOffice and older versions of both as the number 0.
_ODS_SAVED_AS_ERROR = re.compile(rb""":(?:value-type=.error|string-value=.|value=.0)["']""")
_ODS_FORMULA = re.compile(rb"""\stable:formula=(["'])(?:\w+:)?(.*?)\1""", re.DOTALL)
_ODS_RESULT = re.compile(rb"\soffice:(?:\w+-)?value=")
_ODS_TYPE_OR_RESULT = re.compile(rb"""\s(?:office|calcext):[\w-]*value(?:-type)?=(["']).*?\1""")


def is_calculated(workbook_xml: bytes) -> bool:
    return not _AWAITS_CALCULATION.search(workbook_xml)


def xlsx_faults_as_text(xml: bytes, calculated: bool) -> bytes:
    def as_text(cell: re.Match[bytes]) -> bytes:
        # Programs that cannot calculate save 0, and ask for a calculation on opening.
        is_true_zero = cell["result"] and calculated
        is_empty_text = cell["saved"] and _TYPE.findall(cell["attributes"]) == [b"str"]
        if is_true_zero or is_empty_text:
            return cell[0]
        prefix, attributes = cell["prefix"], _TYPE.sub(b"", cell["attributes"])
        value = b"<%bv>=%b</%bv>" % (prefix, cell["formula"] or b"", prefix)
        return b'<%bc%b t="str">%b</%bc>' % (prefix, attributes, value, prefix)

    if b't="e"' in xml or b"t='e'" in xml:
        xml = _ERROR.sub(rb'\1"str"', xml)
    return _FORMULA_CELL.sub(as_text, xml) if _FORMULA_TAG.search(xml) else xml


def ods_faults_as_text(xml: bytes) -> bytes:
    def text_tag(cell: re.Match[bytes], text: bytes) -> bytes:
        return b'<table:table-cell%b office:value-type="string" office:string-value="%b">' % (
            _ODS_TYPE_OR_RESULT.sub(b"", cell["attributes"]),
            text.replace(b'"', b"&quot;"),
        )

    def error_as_text(cell: re.Match[bytes]) -> bytes:
        is_error = _ODS_SAVED_AS_ERROR.search(cell["attributes"])
        return text_tag(cell, cell["shown"]) if is_error else cell[0]

    def formula_as_text(cell: re.Match[bytes]) -> bytes:
        formula = _ODS_FORMULA.search(cell["attributes"])
        if not formula or _ODS_RESULT.search(cell["attributes"]):
            return cell[0]
        return text_tag(cell, formula[2]) + b"</table:table-cell>"

    xml = _ODS_ERROR.sub(error_as_text, xml)
    return _ODS_SHOWS_NOTHING.sub(formula_as_text, xml) if b"table:formula=" in xml else xml
