"""Formulas of a workbook that no spreadsheet program has calculated."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

# A cell with a formula: its attributes, and what follows the formula.
FORMULA_CELL = re.compile(
    rb"<(?:\w+:)?c ([^>]*)(?<!/)>\s*<(?:\w+:)?f\b(?:[^>]*/>|.*?</(?:\w+:)?f>)(.*?)</(?:\w+:)?c>",
    re.DOTALL,
)
VALUE = re.compile(rb"<(?:\w+:)?v>([^<]*)")


def _sheet_file(archive: zipfile.ZipFile, name: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    [sheet] = [each for each in book.iterfind(".//{*}sheet") if each.get("name") == name]
    [link] = [value for key, value in sheet.items() if key.endswith("}id")]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    [target] = [each.attrib["Target"] for each in links if each.get("Id") == link]
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")


def uncalculated_cells(content: bytes, sheet: str) -> list[str]:
    """Return the cells of an .xlsx sheet whose formulas have no stored result, such as "B2".

    openpyxl stores nothing for them. XlsxWriter stores 0, and asks for a calculation on loading.
    """
    if not content.startswith(b"PK"):
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return []
        awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        text = archive.read(_sheet_file(archive, sheet))
    values = {}
    for attributes, rest in FORMULA_CELL.findall(text):
        place = re.search(rb'\br="(\w+)"', attributes)
        value = VALUE.search(rest)
        is_text = b't="str"' in attributes  # whose result may well be empty
        values[place[1].decode() if place else "?"] = (value and value[1]) or is_text
    if awaits_calculation and set(values.values()) == {b"0"}:
        return list(values)
    return [place for place, value in values.items() if not value]
