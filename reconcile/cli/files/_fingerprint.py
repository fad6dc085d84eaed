"""A short code for the figures of a sheet. A workbook keeps it, to show later what was typed in."""

import hashlib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import date

from reconcile._reading.time import period_kind
from reconcile.cli.files._period_headers import is_period_header
from reconcile.cli.files._sheet import header_text

_BITS = 28  # Of a number that count. Spreadsheet programs round the last of its 53 when they save.
_UNSTABLE = re.compile(r"[\s\x00-\x1f]|_x[0-9A-Fa-f]{4}_")
NO_FIGURES = "blank"


def fingerprint_name(title: str) -> str:
    """Name the workbook's property that holds the fingerprint of a sheet."""
    return f"reconcile: {title}"


def content_name(title: str) -> str:
    """Name the property that holds a sheet's `content_fingerprint`, or its `outline_of_table`."""
    return f"reconcile cells: {title}"


def content_fingerprint(lines: Iterable[Sequence[object]]) -> str:
    """Digest every cell of a sheet, with its column. The order of the lines is ignored."""
    contents = []
    for line in lines:
        texts = [header_text(cell) if isinstance(cell, date) else _content(cell) for cell in line]
        # Spreadsheet programs differ in how they save line breaks and control characters.
        filled = [(column, _UNSTABLE.sub("", text)) for column, text in enumerate(texts) if text]
        if filled:
            contents.append(repr(filled))
    return hashlib.sha256("\n".join(sorted(contents)).encode()).hexdigest()


def outline_of_table(header: Sequence[object], n_rows: int) -> str:
    """Digest a long table's header and size. Among so many figures, saving would round some."""
    return f"{n_rows} by {len(header)}: {content_fingerprint([header])}"


def fingerprint(
    header: Iterable[object], lines: Iterable[Sequence[object]], *, is_plan: bool
) -> str:
    """Digest what stands under the periods, with its keys. The order of the lines is ignored.

    A forecast's further columns, such as "Growth 2025", count too. A plan's are the planner's own.
    """
    figures = sorted(_figures([header_text(cell) for cell in header], lines, is_plan))
    if not figures:
        return NO_FIGURES
    return hashlib.sha256("\n".join(figures).encode()).hexdigest()


def _figures(names: list[str], lines: Iterable[Sequence[object]], is_plan: bool) -> Iterator[str]:
    numbered = [column for column, name in enumerate(names) if re.search(r"\d", name)]
    n_keys = next(
        (column for column in numbered if period_kind(names[column]) or names[column].isdecimal()),
        len(names),
    )
    columns = [column for column in numbered if column >= n_keys]
    if is_plan:
        columns = [column for column in columns if is_period_header(names[column])]
    for line in lines:
        contents = [(names[column], _content(line[column])) for column in columns]
        filled = [pair for pair in contents if pair[1]]
        if filled:
            yield repr(([header_text(key) for key in line[:n_keys]], filled))


def _content(cell: object) -> str:
    if not isinstance(cell, int | float):
        return str(cell).strip()
    if not math.isfinite(cell):
        return ""
    mantissa, exponent = math.frexp(cell)
    return repr(math.ldexp(round(mantissa * 2**_BITS), exponent - _BITS))
