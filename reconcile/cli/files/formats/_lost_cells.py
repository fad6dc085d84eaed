"""Puts back what python-calamine loses of a worksheet.

It gives a blank for an error such as #DIV/0!, and for a formula that was never computed. Both would
pass for missing values. It also gives 7 for a key that is shown as 007, and 0.05 for 5%.
"""

import re
import zipfile
from html import unescape
from typing import Any
from xml.etree import ElementTree

from reconcile.cli.files._sheet import Percentage, Uncomputed
from reconcile.cli.files.formats._worksheet_xml import filled_cells

Rows = list[list[Any]]  # A worksheet's values from A1 on, in rows of equal length.

_ERROR_TYPE = re.compile(rb"""t=(?:"e"|'e')""")
_TEXT_RESULT_TYPE = re.compile(rb"""t=(?:"str"|'str')""")
_STYLE = re.compile(rb"""\bs=["'](\d+)""")
_ANY_FORMULA = re.compile(rb"[<:]f[\s>/]")
_FORMULA = re.compile(rb"<(?:\w+:)?f\b[^>]*>([^<]*)")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")
_COMPUTES_ON_OPENING = re.compile(rb'fullCalcOnLoad="(1|true)"')
_BUILT_IN_PERCENTAGES = {"9": "0%", "10": "0.00%"}
_LITERAL_TEXT = re.compile(r'"[^"]*"|\\.')  # In a number format.


def restore_lost_cells(rows: Rows, xml: bytes, archive: zipfile.ZipFile) -> None:
    """Write errors, uncomputed formulas and leading zeros into `rows`, as text."""
    digits_of_style = _padding_styles(archive)
    if not (digits_of_style or _ERROR_TYPE.search(xml) or _ANY_FORMULA.search(xml)):
        return
    valueless = []  # Formulas, each as (row, column, text).
    zeros = []
    has_other_results = False
    for row, column, attributes, body in filled_cells(xml):
        value = _VALUE.search(body)
        formula = _FORMULA.search(body)
        if value is None:
            # A formula whose result is the empty text has been computed.
            if formula and not _TEXT_RESULT_TYPE.search(attributes):
                valueless.append((row, column, formula[1]))
        elif _ERROR_TYPE.search(attributes):
            _put(rows, row, column, value[1].decode())
        elif formula and value[1] == b"0":
            zeros.append((row, column, formula[1]))
        elif formula:
            has_other_results = True
        elif digits_of_style:
            _pad(rows[row], column, attributes, digits_of_style)

    # Programs that cannot compute write a zero for every formula, and ask Excel to compute.
    if not has_other_results and _COMPUTES_ON_OPENING.search(archive.read("xl/workbook.xml")):
        valueless += zeros
    for row, column, text in valueless:
        _put(rows, row, column, Uncomputed(f"={unescape(text.decode())}"))


def mark_percentages(rows: Rows, xml: bytes, archive: zipfile.ZipFile) -> None:
    """Turn each number in `rows` that is shown as a percentage into a `Percentage`."""
    codes = enumerate(_number_formats(_styles_xml(archive)))
    styles = {position for position, code in codes if "%" in _LITERAL_TEXT.sub("", code)}
    if not styles:
        return
    for row, column, attributes, body in filled_cells(xml):
        style = _STYLE.search(attributes)
        is_percentage = style is not None and int(style[1]) in styles and _VALUE.search(body)
        if is_percentage and type(rows[row][column]) in (int, float):
            rows[row][column] = Percentage(rows[row][column])


def _put(rows: Rows, row: int, column: int, text: str) -> None:
    """Set a cell. One that the reader took for blank may lie beyond its rectangle."""
    width = len(rows[0])
    while len(rows) <= row:
        rows.append([""] * width)
    if column >= width:
        for cells in rows:
            cells.extend([""] * (column + 1 - width))
    rows[row][column] = text


def _pad(cells: list[Any], column: int, attributes: bytes, digits_of_style: dict[int, int]) -> None:
    """Give a whole number the leading zeros that its style shows."""
    style = _STYLE.search(attributes)
    if style is None:
        return
    n_digits = digits_of_style.get(int(style[1]))
    number = cells[column]
    if n_digits and isinstance(number, int | float) and number % 1 == 0:
        cells[column] = str(int(number)).zfill(n_digits)


def _padding_styles(archive: zipfile.ZipFile) -> dict[int, int]:
    """Return the number of digits of each style with a format such as 000, by its position."""
    xml = _styles_xml(archive)
    if not re.search(rb'formatCode="00+"', xml):
        return {}
    codes = enumerate(_number_formats(xml))
    return {position: len(code) for position, code in codes if re.fullmatch("00+", code)}


def _styles_xml(archive: zipfile.ZipFile) -> bytes:
    if "xl/styles.xml" not in archive.namelist():
        return b""
    return archive.read("xl/styles.xml")


def _number_formats(styles_xml: bytes) -> list[str]:
    """Return the number format of each style. Of the built-in ones, only percentages are given."""
    if not styles_xml:
        return []
    tree = ElementTree.fromstring(styles_xml)
    code_of = dict(_BUILT_IN_PERCENTAGES)
    for number_format in tree.iterfind("{*}numFmts/*"):
        code_of[number_format.get("numFmtId", "")] = number_format.get("formatCode", "")
    return [code_of.get(style.get("numFmtId", ""), "") for style in tree.iterfind("{*}cellXfs/*")]
