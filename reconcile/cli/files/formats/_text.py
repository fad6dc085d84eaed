"""Reads delimited text in any encoding. The delimiter is the one that gives the wanted header."""

import csv
import io
import re

import pandas as pd

from reconcile._messages import counted
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.formats._header import (
    LINES_SEARCHED,
    Request,
    captions_over,
    find_header,
    name_columns,
    whole_header,
)

_DELIMITERS = ",;\t|"
_LONGEST_HEADER = 100_000  # Characters. Python's csv module refuses a field of 131,072.
# Spare columns take trailing delimiters, and show rows that have too many fields.
_SPARE_COLUMNS = 8

# UTF-32's marks come first, since one of them begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
    b"\xef\xbb\xbf": "utf-8-sig",
}
# In UTF-16, digits and delimiters have a zero in every second byte. Other text has no zeros.
_SAMPLE_BYTES = 400
_ZEROS_OF_UTF_16 = 0.25
# Python's "surrogateescape" keeps a byte that is not UTF-8 as the character 0xDC00 + byte.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
# Western words have few accents in a row. Four such characters are a word in another script, where
# the second byte of each may be an ASCII letter.
_FOREIGN_WORD = re.compile("[\udc80-\udcff]([^\0-\x7f][@-~]?){3}")


def read_text(content: bytes, name: str, request: Request) -> Sheet:
    """Read CSV, TSV and the like. Every cell stays a string."""
    text, is_guess = decode(content, request.encoding)
    top_lines = [line[:_LONGEST_HEADER] for line in text.split("\n", LINES_SEARCHED)]
    top_lines = top_lines[:LINES_SEARCHED]

    key_row, delimiter = _find_header_and_delimiter(top_lines, request)
    top_rows = [_fields(line, delimiter) for line in top_lines]
    header = whole_header(top_rows, key_row)
    cells = _read_body(text, header.last_row + 1, delimiter, len(header.names) + _SPARE_COLUMNS)

    captions = captions_over(header.names, top_rows[: header.last_row])
    sheet = Sheet(name, cells, delimiter, captions=captions, remarks=[])
    if is_guess:
        guess = "it is not UTF-8, so it is read as Windows-1252."
        sheet.remark(f"{guess} If labels look wrong, pass --encoding.", "--encoding", in_doubt=True)
    n_titles = sum(bool(line.strip(f" {delimiter}")) for line in top_lines[: header.first_row])
    if n_titles:
        sheet.remark(f"skipped {counted(n_titles, 'line')} above the header.")
    return name_columns(sheet, header)


def _fields(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _find_header_and_delimiter(lines: list[str], request: Request) -> tuple[int, str]:
    """Split each line by each delimiter, and return the pair that looks most like the header."""
    trials = [(row, delimiter) for row in range(len(lines)) for delimiter in _DELIMITERS]
    splits = [_fields(lines[row], delimiter) for row, delimiter in trials]
    return trials[find_header(splits, request)]


def _read_body(text: str, n_skipped: int, delimiter: str, width: int) -> pd.DataFrame:
    """Return the lines after the first `n_skipped`, by line number, in `width` columns."""
    body = "".join(text.split("\n", n_skipped)[n_skipped:])
    # pandas takes the number of columns from the first line, so a dummy line goes first.
    dummy_line = delimiter.join("." * width)
    try:
        cells = pd.read_csv(
            io.StringIO(f"{dummy_line}\n{body}"),
            sep=delimiter,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )[1:]
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{_place_of(error, n_skipped)} has too many fields, or a quote that is never closed."
        ) from error
    return cells.set_axis(cells.index + n_skipped)


def _place_of(error: pd.errors.ParserError, n_skipped: int) -> str:
    """Return the line of the file that pandas complains of. Only its message holds the number."""
    place = re.search(r"(line|row) (\d+)", str(error))
    if place is None:
        return "A line"
    line = int(place[2]) + n_skipped
    if place[1] == "line":  # pandas counts lines from 1, but rows from 0.
        line -= 1
    return f"Line {line}"


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, with "\\n" between its lines, and whether its code page is a guess.

    What the bytes show overrules `encoding`.
    """
    is_guess = False
    encoding = _evident_encoding(content) or encoding
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try --encoding cp1250.") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"It is not valid {encoding}. Name its --encoding.") from error
        text = _decode_western(content)
        is_guess = True
    text = text.rstrip("\0\x1a")  # Padding, and the end-of-file mark of DOS.
    text = text.replace("\ufeff", "")  # Files that were joined have byte-order marks inside.
    if "\0" in text:
        raise ValueError("This is no text table, Parquet or xlsx file.")
    return re.sub("\r\n?", "\n", text), is_guess


def _evident_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark names, or that the zeros of UTF-16 betray."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    if sample.count(0) <= _ZEROS_OF_UTF_16 * len(sample):
        return None
    if sample[1::2].count(0) > sample[::2].count(0):
        return "utf-16-le"
    return "utf-16-be"


def _decode_western(content: bytes) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, unless whole words are made of them."""
    text = content.decode("utf-8", "surrogateescape")
    if "\0" not in text and _FOREIGN_WORD.search(text):
        raise ValueError(
            "It is neither UTF-8 nor Western text. Name its --encoding, such as cp1251."
        )
    return text.translate(_AS_WINDOWS_1252)
