"""Turns an xlsx file's errors and uncalculated formulas into text, before calamine reads it.

Calamine gives them as empty cells or as 0, which would pass for data, and refuses a whole sheet
for an error that it does not know, such as #SPILL!.
"""

import io
import re
import zipfile

_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=)["']e["']""")
_FORMULA_TAG = re.compile(rb"[<:]f[\s>]")
_FORMULA_CELL = re.compile(
    rb"<(?P<prefix>\w+:|)c(?P<attributes>\s[^<>]*|)>\s*"
    rb"<(?P=prefix)f(?:\s[^<>]*)?(?:/>|>(?P<formula>[^<]*)</(?P=prefix)f>)\s*"
    rb"(?P<saved><(?P=prefix)v(?:\s*/>|>(?P<result>0?)</(?P=prefix)v>))?\s*</(?P=prefix)c>"
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_WORKBOOK = "xl/workbook.xml"


def with_faults_as_text(raw: bytes) -> bytes:
    """The file with those cells rewritten. Any other kind of workbook comes back as it is."""
    if not raw.startswith(b"PK"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = archive.namelist()
        if _WORKBOOK not in names:
            return raw
        calculated = not _AWAITS_CALCULATION.search(archive.read(_WORKBOOK))
        changed = {}
        for name in names:
            if re.fullmatch(r"xl/(worksheets/)?[^/]*sheet[^/]*\.xml", name, re.IGNORECASE):
                xml = archive.read(name)
                if (rewritten := _rewritten(xml, calculated)) != xml:
                    changed[name] = rewritten
        if not changed:
            return raw
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as copy:
            for name in names:
                copy.writestr(name, changed.get(name) or archive.read(name))
    return buffer.getvalue()


def _rewritten(xml: bytes, calculated: bool) -> bytes:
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
