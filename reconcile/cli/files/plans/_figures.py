"""What is typed in a cell of a plan: a figure, a change such as +5%, or limits such as >=100."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile.cli.files._sheet import Percentage, Sheet, Uncomputed
from reconcile.cli.files.cells import NumberColumn, find_decimal_mark, read_both_ways
from reconcile.cli.files.plans._cells import Cells

# Each group is named for the part that it gives. "change" is in percent.
_FORMS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<change>[^%]+?)\s*[%％]",
        r"(?:>=?|≥|min\b\.?|at least)\s*(?P<lower>.+)",
        r"(?:<=?|≤|max\b\.?|at most)\s*(?P<upper>.+)",
        r"(?P<lower>.+?)\s*(?:\bto\b|\.\.)\s*(?P<upper>.+)",
    )
]
PARTS = ("fixed", "change", "lower", "upper")
# A spreadsheet drops the plus of +5%. From here on, 90% may as well mean "90% of the forecast".
_LEAST_DOUBTFUL_PERCENT = 50
_ADVICE = "Type a figure, a change such as +5%, or a limit such as >=100; or leave it blank."


class _Piece(NamedTuple):
    """One number in a `cell`: which `part` it gives, and its `content`."""

    cell: int
    part: str
    content: object


def read_figures(cells: Cells, decimal: str | None) -> pd.DataFrame:
    """Return a row for each cell and a column for each of the `PARTS`, with NaN where it has none.

    A change is a share of the forecast, such as 0.05. `decimal` is the mark of `--decimal`.
    """
    pieces = [piece for cell in range(len(cells.line)) for piece in _pieces(cells, cell)]
    contents = pd.DataFrame({"plan": [piece.content for piece in pieces]}, dtype=object)
    numbers = Sheet(cells.sheet.name, contents, cells.sheet.delimiter, remarks=cells.sheet.remarks)
    column = NumberColumn(numbers, "plan")
    column.currency()  # It refuses a mix of currencies.
    addresses = {
        piece.content.strip(): cells.address(piece.cell)
        for piece in reversed(pieces)
        if isinstance(piece.content, str)
    }
    decimal = decimal or find_decimal_mark(numbers, {"plan": column}, addresses)

    figures = {part: np.full(len(cells.line), np.nan) for part in PARTS}
    for cell, part, content in pieces:
        value = read_both_ways(content)[".,".index(decimal)]
        if np.isinf(value):
            raise cells.error(cell, _why_unreadable(cells.content[cell]))
        if part == "change":
            _require_plain_change(cells, cell, value)
            value /= 100
        figures[part][cell] = value
    return pd.DataFrame(figures)


def figure_text(figures: dict[str, float]) -> float | str:
    """Return what to type in one cell, so that it is read as these figures."""
    if not np.isnan(figures["change"]):
        return f"{100 * figures['change']:+.12g}%"
    if not np.isnan(figures["fixed"]):
        return figures["fixed"]
    lower = np.format_float_positional(figures["lower"], trim="-")
    upper = np.format_float_positional(figures["upper"], trim="-")
    if np.isnan(figures["upper"]):
        return f">={lower}"
    if np.isnan(figures["lower"]):
        return f"<={upper}"
    return f"{lower} to {upper}"


def _pieces(cells: Cells, cell: int) -> list[_Piece]:
    content = cells.content[cell]
    column = cells.column[cell]
    if column in ("lower", "upper"):
        if isinstance(content, Percentage) or "%" in str(content):
            raise cells.error(cell, "a limit cannot be a percentage. Type the figure itself.")
        return [_Piece(cell, column, content)]
    if isinstance(content, Percentage):
        return [_Piece(cell, "change", 100 * content)]
    if not isinstance(content, str) or isinstance(content, Uncomputed):
        return [_Piece(cell, "fixed", content)]
    text = content.strip().removeprefix("'")
    for form in _FORMS:
        match = form.fullmatch(text)
        if match:
            return [_Piece(cell, part, number) for part, number in match.groupdict().items()]
    if re.fullmatch(r"\+[\d\s.,]+", text):
        raise cells.error(
            cell,
            f"{text!r} may be the figure itself, or that much more. Type the figure with no sign, "
            "or a change such as +5%.",
        )
    return [_Piece(cell, "fixed", content)]


def _require_plain_change(cells: Cells, cell: int, percent: float) -> None:
    has_plus = str(cells.content[cell]).lstrip("' ").startswith("+")
    if percent >= _LEAST_DOUBTFUL_PERCENT and not has_plus:
        shown = f"{percent:,.12g}%"
        raise cells.error(
            cell,
            f"{shown} may mean that share of the forecast, or that much more. Type the figure "
            f"itself, in a cell that is not formatted as a percentage; or for a rise type "
            f"'+{shown} with the apostrophe.",
        )


def _why_unreadable(content: object) -> str:
    text = str(content).strip()[:40]
    if isinstance(content, Uncomputed):
        return (
            f"{text!r} is a formula that was never computed. Open the workbook in a spreadsheet "
            "program, and save it."
        )
    if text.startswith("="):
        return f"{text!r} is a formula that was saved as text. Type its result."
    if text.startswith("#"):
        return f"its formula gives {text}. Correct it, or leave the cell blank."
    return f"{text!r} is no figure. {_ADVICE}"
