"""Opens a file, whatever its format, as a frame of text cells under its header."""

import csv
import gzip
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from reconcile._messages import listed, suggestion, warn

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 200  # Lines.
_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
    b"\xef\xbb\xbf": "utf-8-sig",
}


class Sheet(NamedTuple):
    """`cells` is indexed by line number. Parquet and xlsx cells keep their numbers and dates."""

    name: str
    cells: pd.DataFrame
    delimiter: str | None = None


def folded(name: object) -> str:
    """Return what is left of a header once case, spacing and quotes are ignored."""
    return (
        re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())
        or str(name).strip()
    )


def open_sheet(path: Path, needed: list[str], encoding: str | None) -> Sheet:
    """Read the table whose header has the `needed` columns. The content tells the format."""
    content = path.read_bytes()
    try:
        if content[:2] == b"\x1f\x8b":
            content = gzip.decompress(content)
        if content[:4] == b"PAR1":
            cells = pd.read_parquet(io.BytesIO(content))
            cells = cells.reset_index(drop=cells.index.names == [None])
            _find_header([list(cells.columns)], needed)
            return Sheet(path.name, cells.set_axis(range(1, len(cells) + 1)))
        if content[:4] == b"PK\x03\x04":
            return Sheet(path.name, _workbook(content, needed))
        if content[:4] == b"\xd0\xcf\x11\xe0":
            raise ValueError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        return Sheet(path.name, *_delimited(_decoded(content, encoding, path.name), needed))
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise ValueError(
            f"{path.name} is damaged, or no table ({error}). Save it again."
        ) from error


def _decoded(content: bytes, encoding: str | None, name: str) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    if marked is None and content[:400].count(0) > len(content[:400]) / 4:
        marked = (
            "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try --encoding cp1250.") from None
    except UnicodeError as error:
        if marked or encoding:
            raise ValueError(
                f"It is not valid {marked or encoding}. Name its --encoding."
            ) from error
        text = _western(content, name)
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError("This is no text table, Parquet or xlsx file.")
    return re.sub("\r\n?", "\n", text)


def _western(content: bytes, name: str) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, unless whole words are made of them."""
    text = content.decode("utf-8", "surrogateescape")
    if "\0" not in text and re.search("[\udc80-\udcff]([^\0-\x7f][@-~]?){3}", text):
        raise ValueError(
            "It is neither UTF-8 nor Western text. Name its --encoding, such as cp1251."
        )
    warn(
        f"{name} is not UTF-8, so it is read as Windows-1252. If labels look wrong, pass "
        "--encoding."
    )
    return text.translate(
        {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    )


def _delimited(text: str, needed: list[str]) -> tuple[pd.DataFrame, str]:
    lines = [line[:100_000] for line in text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]]
    readings = [(at, one) for at in range(len(lines)) for one in _DELIMITERS]
    rows = [
        next(csv.reader([lines[at]], delimiter=one, skipinitialspace=True), [])
        for at, one in readings
    ]
    found = _find_header(rows, needed)
    (start, delimiter), header = readings[found], rows[found]
    body = "".join(text.split("\n", start + 1)[start + 1 :])
    # Spare columns take trailing delimiters, and show rows that have too many fields.
    width = len(header) + 8
    try:
        cells = pd.read_csv(
            io.StringIO(f"{delimiter.join('.' * width)}\n{body}"),
            sep=delimiter,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )[1:]
    except pd.errors.ParserError as error:
        line = re.search(r"(line|row) (\d+)", str(error))
        where = f"Line {int(line[2]) + start + (line[1] == 'row')}" if line else "A line"
        raise ValueError(
            f"{where} has too many fields, or a quote that is never closed."
        ) from error
    return _under_header(cells.set_axis(cells.index + start + 1), header), delimiter


def _workbook(content: bytes, needed: list[str]) -> pd.DataFrame:
    import openpyxl

    if "xl/workbook.xml" not in zipfile.ZipFile(io.BytesIO(content)).namelist():
        raise ValueError("This archive is no xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    books = [
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
        for only in (True, False)
    ]
    sheets = list(zip(*(book.worksheets for book in books), strict=True))
    tops = [
        (at, number, row)
        for at, pair in enumerate(sheets)
        for number, row in enumerate(islice(_values(*pair), _HEADER_WITHIN))
    ]
    at, start, header = tops[_find_header([row for _, _, row in tops], needed)]
    cells = pd.DataFrame([header, *islice(_values(*sheets[at]), start + 1, None)], dtype=object)[1:]
    return _under_header(cells.where(cells.notna(), "").set_axis(cells.index + start + 1), header)


def _values(computed: Any, written: Any) -> Iterator[list[Any]]:
    """Yield rows. A formula that was never computed is its text, and 7 shown as 007 is '007'."""
    for sheet in (computed, written):
        sheet.reset_dimensions()  # Some programs write a wrong size.
    for cells, formulas in zip(
        computed.iter_rows(), written.iter_rows(values_only=True), strict=True
    ):
        row = []
        for cell, formula in zip(cells, formulas, strict=True):
            value = formula if cell.value is None and cell.data_type != "str" else cell.value
            if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
                value = str(value).zfill(len(cell.number_format))
            row.append("" if value is None else value)
        yield row


def _find_header(rows: Iterable[list[Any]], needed: list[str]) -> int:
    rows = list(rows)
    missing = [
        [name for name in needed if folded(name) not in set(map(folded, row))] for row in rows
    ]
    if [] in missing:
        return missing.index([])
    if not any(str(cell).strip() for row in rows for cell in row):
        raise ValueError("The file is empty.")
    best = min(range(len(rows)), key=lambda at: (len(missing[at]), -len(rows[at])))
    names = [str(cell).strip()[:40] for cell in rows[best]]
    raise ValueError(
        f"There is no column {listed(missing[best])}.{suggestion(missing[best][0], names)} "
        f"The header seems to be {listed(names, 20)}."
    )


def _under_header(cells: pd.DataFrame, header: list[Any]) -> pd.DataFrame:
    names = [unicodedata.normalize("NFC", str(name)).strip() for name in header]
    for position in cells.columns[len(names) :]:
        if (filled := cells[position] != "").any() and (
            cells[position][filled].astype(str).str.strip() != ""
        ).any():
            raise ValueError(
                f"Line {filled.idxmax()} has more fields than the header. Put quotes around values "
                "that hold the delimiter."
            )
    named = [position for position, name in enumerate(names) if name]
    return cells[named].set_axis([names[position] for position in named], axis=1)
