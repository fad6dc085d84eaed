"""Reads one sheet of an xlsx workbook.

python-calamine gives the values. `_worksheet_xml` takes what it passes over from the XML.
"""

import io
import posixpath
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from reconcile._messages import listed, suggestion
from reconcile.cli.files._sheet import MergedCell, Sheet
from reconcile.cli.files.formats._header import (
    LINES_SEARCHED,
    Request,
    captions_over,
    find_header,
    name_columns,
    whole_header,
)
from reconcile.cli.files.formats._memory import require_room_for_xml
from reconcile.cli.files.formats._worksheet_xml import (
    Rows,
    mark_percentages,
    require_room_for_worksheet,
    restore_lost_cells,
)
from reconcile.exceptions import InputError

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_PROPERTIES = "docProps/custom.xml"


class _Tab(NamedTuple):
    """A worksheet as the workbook lists it. `path` leads to its XML in the archive."""

    title: str
    path: str
    is_visible: bool


class _Table(NamedTuple):
    """A worksheet that has the wanted header, with the keys' names in the row `key_row`."""

    title: str
    worksheet: "CalamineSheet"
    xml: bytes
    key_row: int


def read_workbook(content: bytes, name: str, request: Request) -> Sheet:
    """Read the sheet that the user named, or else the first visible one that has the header."""
    from python_calamine import CalamineWorkbook

    archive = _open_archive(content, name)
    tabs = _list_tabs(archive)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    titles = [tab.title.casefold() for tab in tabs]
    if request.sheet is None and request.usual_sheet and request.usual_sheet.casefold() in titles:
        request = request._replace(sheet=request.usual_sheet)
    table = _find_table(book, archive, _candidates(tabs, request), name, request)

    rows: Rows = table.worksheet.to_python(skip_empty_area=False)
    restore_lost_cells(rows, table.xml, archive)
    if request.is_plan:
        mark_percentages(rows, table.xml, archive)
    merged = _merged_with_digits(rows, table)
    has_merged_labels = _fill_merged_cells(rows, table)
    header = whole_header(rows, table.key_row)
    line_numbers = range(header.last_row + 1, len(rows) + 1)
    # The header's own row gives the frame its width, even if no row follows.
    cells = pd.DataFrame(rows[header.last_row :], line_numbers, dtype=object)[1:]
    captions = captions_over(header.names, rows[: header.last_row])
    sheet = Sheet(name, cells, title=table.title, captions=captions, merged=merged, remarks=[])
    others = [tab for tab in tabs if tab.title != table.title]
    if request.sheet is None and others:
        titles = [tab.title if tab.is_visible else f"{tab.title} (hidden)" for tab in others]
        flag = request.sheet_flag
        text = f"read the sheet {table.title!r}, not {listed(titles, 20)}. {flag} picks another."
        sheet.remark(text, flag, in_doubt=any(tab.is_visible for tab in others))
    if has_merged_labels:
        sheet.remark("a merged cell is filled down to each of its rows.")
    return name_columns(sheet, header)


def workbook_outline(path: Path) -> tuple[list[str], dict[str, str]]:
    """Return a workbook's sheet titles and custom properties. Any other file has none."""
    if not path.is_file() or not zipfile.is_zipfile(path):
        return [], {}
    try:
        with zipfile.ZipFile(path) as archive:
            require_room_for_xml(sum(part.file_size for part in archive.infolist()), path.name)
            titles = [tab.title for tab in _list_tabs(archive)]
            if _PROPERTIES not in archive.namelist():
                return titles, {}
            entries = ElementTree.fromstring(archive.read(_PROPERTIES))
    except (KeyError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError):
        return [], {}
    return titles, {entry.get("name", ""): "".join(entry.itertext()).strip() for entry in entries}


def worksheet_rows(path: Path, titles: list[str]) -> Iterator[tuple[str, Rows]]:
    """Yield the title and all the values of some sheets of a workbook."""
    from python_calamine import CalamineWorkbook

    content = path.read_bytes()
    archive = _open_archive(content, path.name)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    for tab in _list_tabs(archive):
        if tab.title in titles:
            xml = archive.read(tab.path)
            require_room_for_worksheet(xml, f"The sheet {tab.title!r} of {path.name}")
            rows: Rows = book.get_sheet_by_name(tab.title).to_python(skip_empty_area=False)
            restore_lost_cells(rows, xml, archive)
            yield tab.title, rows


def commented_cells(path: Path) -> dict[str, list[str]]:
    """Return the cells that have a comment, such as "C4", by sheet. Any other file has none."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {tab.title: _commented_in(archive, tab) for tab in _list_tabs(archive)}
    except (KeyError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError):
        return {}


def _commented_in(archive: zipfile.ZipFile, tab: _Tab) -> list[str]:
    """A threaded comment is listed here too, for the sake of older programs."""
    folder, file = posixpath.split(tab.path)
    links = f"{folder}/_rels/{file}.rels"
    if links not in archive.namelist():
        return []
    cells = []
    for link in ElementTree.fromstring(archive.read(links)):
        if link.get("Type", "").endswith("/comments"):
            part = posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/")
            comments = ElementTree.fromstring(archive.read(part)).iterfind(".//{*}comment")
            cells += [comment.get("ref", "") for comment in comments]
    return cells


def _open_archive(content: bytes, name: str) -> zipfile.ZipFile:
    """Return the workbook's zip archive, if it is whole and will fit in memory."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "xl/workbook.xml" not in archive.namelist():
        raise ValueError("This archive is no xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    require_room_for_xml(sum(part.file_size for part in archive.infolist()), name)
    broken_part = archive.testzip()  # It also finds a part that is larger than it says.
    if broken_part:
        raise zipfile.BadZipFile(f"{broken_part} does not unpack")
    return archive


def _list_tabs(archive: zipfile.ZipFile) -> list[_Tab]:
    """Return the worksheets in their order, without the tabs that hold only a chart."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target_of = {
        link.get("Id"): link.get("Target", "")
        for link in links
        if link.get("Type", "").endswith("/worksheet")
    }
    tabs = []
    for entry in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link_id = next(value for key, value in entry.items() if key.endswith("}id"))
        target = target_of.get(link_id)
        if not target:
            continue
        path = target[1:] if target.startswith("/") else f"xl/{target}"
        tabs.append(_Tab(entry.get("name", ""), path, entry.get("state", "visible") == "visible"))
    return tabs


def _candidates(tabs: list[_Tab], request: Request) -> list[_Tab]:
    """Return the tab that the user named, or else the visible ones."""
    if request.sheet is None:
        candidates = [tab for tab in tabs if tab.is_visible]
        sought = "visible sheet"
    else:
        wanted = request.sheet.casefold().strip()
        candidates = [tab for tab in tabs if tab.title.casefold().strip() == wanted]
        sought = f"sheet {request.sheet!r}"
    if not candidates:
        titles = [tab.title for tab in tabs]
        raise ValueError(
            f"There is no {sought}.{suggestion(request.sheet or '', titles)} "
            f"Pass {request.sheet_flag} with one of {listed(titles, 20)}."
        )
    return candidates


def _find_table(
    book: "CalamineWorkbook",
    archive: zipfile.ZipFile,
    candidates: list[_Tab],
    name: str,
    request: Request,
) -> _Table:
    """Return the first candidate with rows under the header, or else the last with a header."""
    table = None
    failures = []
    for tab in candidates:
        xml = archive.read(tab.path)
        require_room_for_worksheet(xml, f"The sheet {tab.title!r} of {name}")
        worksheet = book.get_sheet_by_name(tab.title)
        top_rows = worksheet.to_python(skip_empty_area=False, nrows=LINES_SEARCHED)
        try:
            key_row = find_header(top_rows, request)
        except InputError as error:
            failures.append(error)
            continue
        table = _Table(tab.title, worksheet, xml, key_row)
        if len(top_rows) > key_row + 1:
            break
    if table is None:
        # What a sheet with content lacks says more than that another is empty.
        telling = [error for error in failures if error.kind != "empty"]
        raise (telling or failures)[0]
    return table


def _merged_with_digits(rows: Rows, table: _Table) -> list[MergedCell]:
    """Return the merged cells under the header that hold a digit. Some may be dates or keys."""
    from xlsxwriter.utility import xl_range

    merged = []
    for (top, left), (bottom, right) in sorted(table.worksheet.merged_cell_ranges or ()):
        if not table.key_row < top < len(rows) or left >= len(rows[top]):
            continue
        if any(map(str.isdecimal, str(rows[top][left]))):
            address = f"{table.title}!{xl_range(top, left, bottom, right)}"
            n_lines = sum(any(cell != "" for cell in row) for row in rows[top : bottom + 1])
            merged.append(MergedCell(address, top + 1, n_lines, range(left, right + 1)))
    return merged


def _fill_merged_cells(rows: Rows, table: _Table) -> bool:
    """Copy each label that is merged over several rows into all of them. Tell if there is any."""
    has_filled = False
    for (top, column), (bottom, _) in table.worksheet.merged_cell_ranges or ():
        is_tall_and_in_body = table.key_row < top < bottom
        if not is_tall_and_in_body or top >= len(rows) or column >= len(rows[top]):
            continue
        label = rows[top][column]
        if isinstance(label, int | float):  # A merged number is one amount, not one for each row.
            continue
        for row in rows[top : bottom + 1]:
            row[column] = label
        has_filled |= bool(label)
    return has_filled
