"""Reads delimited text, in whatever encoding and with whatever separator."""

import csv
import io
import re

import pandas as pd

from reconcile._messages import counted, warn
from reconcile.cli.files._sheets import HEADER_WITHIN, Sheet, find_header, under_header
from reconcile.cli.files._two_headers import whole_header

_DELIMITERS = ",;\t|"
_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
    b"\xef\xbb\xbf": "utf-8-sig",
}


def read_text(
    content: bytes, name: str, needed: list[str], hoped: str, encoding: str | None
) -> Sheet:
    text = _decoded(content, encoding, name)
    lines = [line[:100_000] for line in text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]]
    readings = [(at, one) for at in range(len(lines)) for one in _DELIMITERS]
    rows = [
        next(csv.reader([lines[at]], delimiter=one, skipinitialspace=True), [])
        for at, one in readings
    ]
    found = find_header(rows, needed, hoped)
    first, delimiter = readings[found]
    header, start = whole_header(
        name, rows[_DELIMITERS.index(delimiter) :: len(_DELIMITERS)], first
    )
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
    above = lines[: start - (header is not rows[found])]
    if titles := sum(bool(line.strip(f" {delimiter}")) for line in above):
        warn(f"{name}: skipped {counted(titles, 'line')} above the header.")
    return Sheet(
        name, under_header(name, cells.set_axis(cells.index + start + 1), header), delimiter
    )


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
