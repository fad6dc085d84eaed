"""Reads delimited text. The delimiter is the one that splits a line into the wanted header."""

import csv
import io
import re

import pandas as pd

from reconcile._messages import counted
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.formats._encoding import decode
from reconcile.cli.files.formats._header import (
    LINES_SEARCHED,
    captions_over,
    find_header,
    name_columns,
)
from reconcile.cli.files.formats._request import Request
from reconcile.cli.files.formats._two_row_header import whole_header

_DELIMITERS = ",;\t|"
_LONGEST_HEADER = 100_000  # Characters. Python's csv module refuses a field of 131,072.
# Spare columns take trailing delimiters, and show rows that have too many fields.
_SPARE_COLUMNS = 8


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
