"""A table as it stands in a file, and what was assumed about it."""

import re
import unicodedata
from collections import deque
from collections.abc import Iterable, Mapping, MutableSequence, Sequence
from datetime import date
from types import MappingProxyType
from typing import NamedTuple

import pandas as pd

from reconcile._frames import label_text
from reconcile._messages import RecordedAssumption, listed, shown, suggestion, warn
from reconcile.exceptions import AssumptionWarning, InputError

_LONGEST_QUOTED_NAME = 40


class MergedCell(NamedTuple):
    """A merged cell of a workbook that may hold a figure.

    Attributes
    ----------
    address : str
        Such as "Plan!C4:E4".
    line, n_lines : int
        The number of its first line, and how many lines it spans that are not blank.
    positions : range
        Its columns in the sheet, counted from 0.
    """

    address: str
    line: int
    n_lines: int
    positions: range


class Remark(NamedTuple):
    """One thing that was assumed about a file, and the `flag` that overrules it.

    It is `in_doubt` if another reading is plausible, and would give other numbers.
    """

    text: str
    flag: str | None = None
    in_doubt: bool = False


_NO_REMARKS: deque[Remark] = deque(maxlen=0)  # It stays empty.


class Sheet(NamedTuple):
    """The cells under a file's header, before any is interpreted. `open_sheet` makes it.

    Attributes
    ----------
    name : str
        The file's name, for messages.
    cells : DataFrame of shape (n_lines, n_columns)
        Indexed by line number in the file. A text file's cells are all strings; those of Parquet
        and xlsx keep their numbers and dates. An empty cell is "", or in Parquet a null.
    delimiter : str or None
        That of a text file.
    nested : mapping of str to Series
        Parquet's columns of lists and structs, which `cells` holds as JSON text.
    melted : mapping of str to list of str
        For the column of values in a sheet that was wide, the headers that its rows come from, in
        turn.
    title : str or None
        That of a workbook's sheet.
    positions : sequence of int
        Where each column of `cells` stands in a workbook's sheet, counted from 0.
    captions : mapping of int to dict
        For each line above the header, by its number, the text that it has over each column.
    merged : sequence of MergedCell
    remarks : list of Remark
        What the readers have assumed so far. The sheets that are made from this one share the
        list. One that is made up for a trial keeps none.
    """

    name: str
    cells: pd.DataFrame
    delimiter: str | None = None
    nested: Mapping[str, pd.Series] = MappingProxyType({})
    melted: Mapping[str, list[str]] = MappingProxyType({})
    title: str | None = None
    positions: Sequence[int] = ()
    captions: Mapping[int, dict[str, str]] = MappingProxyType({})
    merged: Sequence[MergedCell] = ()
    remarks: MutableSequence[Remark] = _NO_REMARKS

    def remark(self, text: str, flag: str | None = None, *, in_doubt: bool = False) -> None:
        """Add a remark, after the file's name."""
        self.remarks.append(Remark(f"{self.name}: {text}", flag, in_doubt))

    def address(self, line: int, column: str) -> str:
        """Say where a cell is: "Plan!D5" in a workbook, and "line 5" in any other file."""
        if self.title is None:
            return f"line {line}"
        from xlsxwriter.utility import xl_col_to_name

        position = self.positions[self.cells.columns.get_loc(column)]
        return f"{self.title}!{xl_col_to_name(position)}{line}"


class Percentage(float):
    """A number that a workbook shows as a percentage: 0.05, where 5% was typed."""


class Uncomputed(str):
    """The text of a formula for which the workbook holds no value."""


def pass_on(file: str, remarks: Iterable[Remark]) -> None:
    """Record what was assumed about a file, and warn of what is in doubt."""
    for text, flag, in_doubt in remarks:
        category = AssumptionWarning if in_doubt else RecordedAssumption
        warn(category(text, kind="file_reading", subject=file, override=flag, file=file))


def is_empty(cells: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """Mark the cells that hold "". Unlike `==`, this gives plain booleans for every dtype."""
    if isinstance(cells, pd.Series):
        return is_empty(cells.to_frame("cells"))["cells"].rename(cells.name)
    # Beside a column of dates, pandas would parse the text.
    dates = [name for name, dtype in cells.dtypes.items() if dtype.kind == "M"]
    if dates:
        cells = cells.assign(**dict.fromkeys(dates, False))
    return cells.isin([""])


def is_filled(cells: pd.DataFrame) -> pd.DataFrame:
    """Mark the cells that hold more than spaces. This is slow: it looks at each in Python."""
    return cells.map(lambda cell: not pd.isna(cell) and bool(str(cell).strip())).astype(bool)


def folded(name: object) -> str:
    """Return what is left of a column's name once case, spacing and punctuation are ignored."""
    lower_case = unicodedata.normalize("NFKC", str(name)).casefold()
    letters_and_digits = re.sub(r"[\W_]+", "", lower_case)
    return letters_and_digits or str(name).strip()


def header_text(cell: object) -> str:
    """Return the name that a cell gives its column. In a workbook it may be a date or a number."""
    text = shown(cell) if isinstance(cell, date) else label_text(cell)
    return unicodedata.normalize("NFC", text).strip()


def describe_missing(missing: list[str], header: Iterable[object]) -> str:
    """Say which columns a header lacks, and which it has."""
    names = [header_text(cell)[:_LONGEST_QUOTED_NAME] for cell in header]
    return (
        f"There is no column {listed(missing)}.{suggestion(missing[0], names)} "
        f"The header seems to be {listed(names, 20)}."
    )


def require_columns(sheet: Sheet, names: Iterable[str | None]) -> None:
    """Raise unless the sheet has these columns. None stands for an option that was not given."""
    missing = [name for name in dict.fromkeys(names) if name and name not in sheet.cells]
    if missing:
        raise InputError(
            f"{sheet.name}: {describe_missing(missing, sheet.cells.columns)}",
            kind="missing_column",
            subject=missing,
        )


def refuse_merged_figures(rows: Sheet, columns: Iterable[str]) -> None:
    """Raise if a merged cell in the data `rows` spans several cells of the `columns` of figures."""
    if not rows.merged:
        return
    positions = {rows.positions[rows.cells.columns.get_loc(name)] for name in columns}
    for merged in rows.merged:
        if merged.line not in rows.cells.index or merged.positions[0] not in positions:
            continue
        n_cells = merged.n_lines * len(positions.intersection(merged.positions))
        if n_cells > 1:
            raise InputError(
                f"{rows.name}, {merged.address}: a figure is merged over {n_cells:,} cells, so it "
                "might mean each of them, or their total. Unmerge them, and type a figure in each "
                "cell that it is meant for.",
                kind="merged_figure",
                subject=merged.address,
            )
