"""What a plan has besides its figures: lines that only name a series, and the planner's columns.

None of it is lost in silence. It goes into the next workbook, or a note names it.
"""

import re
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import listed, warn
from reconcile.cli.files._sheet import Percentage, Sheet, Uncomputed, header_text, is_filled
from reconcile.cli.files.cells import key_texts
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array

# A plan may be our own result, with figures added. The next result has these columns anew.
_OUR_LONG_COLUMNS = re.compile(r"base|statistical|forecast(-(lo|hi)-[\d.]+)?")
_OUR_WIDE_COLUMNS = re.compile(r".*\d(-(lo|hi)-[\d.]+| statistical)")
_FIGURE = re.compile(r"(min|max|at least|at most)?\W*\d([\d\W]|to|e(?=\W?\d))*[km]?", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
_MOST_NAMED_COLUMNS = 20
_WIDE_ADVICE = "If that is a period, head it as 2025-03, 2025 Q1 or 2025."
_LONG_ADVICE = (
    "Figures go under 'plan', 'lower' or 'upper', and a longer period, such as quarter, under "
    "'grain'."
)


class Lines(NamedTuple):
    """The lines of a plan, with or without figures. `read_cells` makes it.

    Attributes
    ----------
    sheet : Sheet
    keys : DataFrame of shape (lines that name a series, keys)
        Indexed by line number, and null for a total.
    read : list of str
        The columns that give keys, periods and figures. The others are the planner's own.
    is_long : bool
        Whether the plan has a line for each period.
    """

    sheet: Sheet
    keys: pd.DataFrame
    read: list[str]
    is_long: bool

    def own_columns(self) -> dict[str, pd.Series]:
        """Return the filled cells, by line, of each of the planner's own columns that has any."""
        ours = _OUR_LONG_COLUMNS if self.is_long else _OUR_WIDE_COLUMNS
        cells = self.sheet.cells
        names = [name for name in cells if name not in self.read and not ours.fullmatch(name)]
        has_content = is_filled(cells[names])
        return {name: cells[name][has_content[name]] for name in names if has_content[name].any()}


def carried_columns(lines: Lines, nodes: pd.Series, n_nodes: int) -> dict[str, Array]:
    """Return the planner's own columns, each with a number, a text or NaN for every node.

    `nodes` has the node of each line that the next workbook keeps.
    """
    columns = {}
    for name, cells in lines.own_columns().items():
        by_node: dict[int, list[float | str]] = {}
        for line, cell in cells[cells.index.isin(nodes.index)].items():
            by_node.setdefault(nodes[line], []).append(_as_carried(cell))
        if by_node:
            columns[name] = np.full(n_nodes, np.nan, dtype=object)
        for node, contents in by_node.items():
            columns[name][node] = _joined(contents)
    return columns


def _as_carried(cell: object) -> float | str:
    if isinstance(cell, Percentage):
        return f"{100 * cell:.12g}%"
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    if isinstance(cell, date):
        return header_text(cell)
    return key_texts(pd.Series([cell], dtype=object))[0] or ""


def _joined(contents: list[float | str]) -> float | str:
    if len(contents) == 1:
        return contents[0]
    return "; ".join(dict.fromkeys(map(header_text, contents)))


def note_own_columns(lines: Lines, kept_lines: pd.Index) -> None:
    """Name each of the planner's columns that has figures, or anything outside the `kept_lines`."""
    columns = lines.own_columns()
    with_figures = [name for name, cells in columns.items() if any(map(_is_figure, cells))]
    lost_lines = {
        name: cells.index.difference(kept_lines)
        for name, cells in columns.items()
        if name not in with_figures
    }
    not_kept = [name for name, lost in lost_lines.items() if len(lost)]
    if with_figures:
        names = listed(with_figures, _MOST_NAMED_COLUMNS)
        text = f"the figures under {names} are not used. {_WIDE_ADVICE}"
        if lines.is_long:
            text = f"{names} is not used. {_LONG_ADVICE}"
        _note_columns(lines, with_figures, text)
    if not_kept:
        text = f"{listed(not_kept, _MOST_NAMED_COLUMNS)} is not used, and the result lacks it."
        if len(kept_lines):
            example = lines.sheet.address(lost_lines[not_kept[0]][0], not_kept[0])
            text = (
                f"{listed(not_kept, _MOST_NAMED_COLUMNS)} is kept only beside the series of the "
                f"forecast, so the result lacks cells such as {example}."
            )
        elif lines.is_long:
            text += f" {_LONG_ADVICE}"
        _note_columns(lines, not_kept, text)


def _is_figure(cell: object) -> bool:
    text = str(cell).strip()
    return isinstance(cell, Uncomputed) or bool(_FIGURE.fullmatch(text) and not _DATE.match(text))


def _note_columns(lines: Lines, names: list[str], text: str) -> None:
    file = lines.sheet.name
    warn(AssumptionWarning(f"{file}: {text}", kind="plan_columns", subject=names, file=file))
