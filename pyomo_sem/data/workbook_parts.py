"""Packs an xlsx or ods file anew, without what calamine would misread or refuse."""

import io
import re
import zipfile
from pathlib import PurePosixPath
from xml.etree import ElementTree

from pyomo_sem.data.faulty_cells import is_calculated, ods_faults_as_text, xlsx_faults_as_text
from pyomo_sem.data.stray_cells import StrayCells, without_stray_xml

_WORKBOOK = "xl/workbook.xml"
_RELATIONS = "xl/_rels/workbook.xml.rels"
_SHEET = re.compile(r"xl/(worksheets/)?[^/]*sheet[^/]*\.xml", re.IGNORECASE)
_ODS_CONTENT = "content.xml"


def repacked(raw: bytes) -> tuple[bytes, dict[str, StrayCells]]:
    """The workbook, and by sheet the stray cells that were taken out. xls comes back as it is.

    Every zip file is packed anew: calamine refuses one whose two lists of parts disagree in a
    time stamp, as those of some programs do.
    """
    if not raw.startswith(b"PK"):
        return raw, {}
    buffer, strays = io.BytesIO(), {}
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, zipfile.ZipFile(buffer, "w") as copy:
        names = dict.fromkeys(archive.namelist())
        calculated = _WORKBOOK in names and is_calculated(archive.read(_WORKBOOK))
        for name in names:
            part = archive.read(name)
            if _WORKBOOK in names and _SHEET.fullmatch(name):
                part, found = without_stray_xml(xlsx_faults_as_text(part, calculated))
                if found.addresses:
                    strays[_sheet_name(archive, name)] = found
            elif name == _ODS_CONTENT:
                part = ods_faults_as_text(part)
            copy.writestr(name, part)
    return buffer.getvalue(), strays


def _sheet_name(archive: zipfile.ZipFile, part: str) -> str:
    ids = {
        relation.get("Id")
        for relation in ElementTree.fromstring(archive.read(_RELATIONS))
        if PurePosixPath(relation.get("Target", "")).name == PurePosixPath(part).name
    }
    sheets = ElementTree.fromstring(archive.read(_WORKBOOK)).iterfind(".//{*}sheet")
    for sheet in sheets:
        if any(key.endswith("}id") and value in ids for key, value in sheet.items()):
            return sheet.get("name", "")
    return ""
