"""A table as it stands in a file, and how its header is found."""

import re
import unicodedata
from collections.abc import Mapping
from datetime import date
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from reconcile._frames import label_text
from reconcile._messages import listed, suggestion, warn
from reconcile.tables import shown

HEADER_WITHIN = 200  # Lines.


class Sheet(NamedTuple):
    """`cells` is indexed by line number. Parquet and xlsx cells keep their numbers and dates.

    `nested` has the columns of lists and such, which `cells` holds as text.
    """

    name: str
    cells: pd.DataFrame
    delimiter: str | None = None
    nested: Mapping[str, pd.Series] = MappingProxyType({})


class Uncomputed(str):
    """A formula for which the workbook holds no value."""


def folded(name: object) -> str:
    """Return what is left of a header once case, spacing and quotes are ignored."""
    return (
        re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())
        or str(name).strip()
    )


def header_text(cell: object) -> str:
    text = shown(cell) if isinstance(cell, date) else label_text(cell)
    return unicodedata.normalize("NFC", text).strip()


def find_header(rows: list[list[Any]], needed: list[str], hoped: str) -> int:
    """Return the first row with the `needed` names. One that has `hoped` as well comes first."""
    names = [{folded(header_text(cell)) for cell in row} - {""} for row in rows]
    if not any(names):
        raise ValueError("The file is empty.")
    missing = [[name for name in needed if folded(name) not in own] for own in names]
    whole = [at for at, own in enumerate(missing) if not own and names[at]]
    if with_hoped := [at for at in whole if folded(hoped) in names[at]]:
        return with_hoped[0]
    if whole:  # A title may repeat a name, but has far fewer cells.
        most = max(len(names[at]) for at in whole)
        return next(at for at in whole if 3 * len(names[at]) > 2 * most)
    best = min(range(len(rows)), key=lambda at: (len(missing[at]), -len(names[at]), -len(rows[at])))
    raise no_column(missing[best], rows[best])


def no_column(missing: list[str], header: list[Any]) -> ValueError:
    names = [header_text(cell)[:40] for cell in header]
    return ValueError(
        f"There is no column {listed(missing)}.{suggestion(missing[0], names)} "
        f"The header seems to be {listed(names, 20)}."
    )


def under_header(file: str, cells: pd.DataFrame, header: list[Any]) -> pd.DataFrame:
    names = list(map(header_text, header))
    for position in cells.columns[len(names) :]:
        if len(lines := _filled_lines(cells[position])):
            raise ValueError(
                f"Line {lines[0]} has more fields than the header. Put quotes around values "
                "that hold the delimiter."
            )
    for position, name in enumerate(names):
        if not name and len(lines := _filled_lines(cells[position])):
            warn(
                f"{file}: column {position + 1} has no header, so it is left out, though line "
                f"{lines[0]} has a value there."
            )
    named = [position for position, name in enumerate(names) if name]
    return cells[named].set_axis([names[position] for position in named], axis=1)


def _filled_lines(column: pd.Series) -> pd.Index:
    given = column[column != ""].dropna()
    return given.index[given.astype(str).str.strip() != ""]
