"""Numbers as people write them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from reconcile.cli._sheets import Sheet

_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "<na>",
    "\\n",
    "-",
    "–",
    "—",
    ".",
}
_DECORATION = re.compile(r"^[$€£¥]\s*|\s*[$€£¥]$|(?<=^[-+(])[$€£¥]|(?<=\d)[\s'’](?=\d{3})")
_PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"
_NUMBER = re.compile(f"{_PLAIN}|{_GROUPED}", re.ASCII)
_AS_ASCII = str.maketrans("−–－０１２３４５６７８９．，", "---0123456789.,")
_SWAP = str.maketrans(".,", ",.")


class NumberColumn:
    """A column read both ways: with a decimal point, and with a decimal comma."""

    def __init__(self, sheet: Sheet, name: str) -> None:
        self._where, self._cells = f"{sheet.name}, column {name!r}", sheet.cells[name]
        self._codes, distinct = pd.factorize(self._cells, use_na_sentinel=False)
        if self._cells.dtype.kind in "iuf":
            plain = distinct.to_numpy(dtype=np.float64, na_value=np.nan)
            self._values = {".": plain, ",": plain}
        else:
            self._values = dict(
                zip(".,", np.array([_both_ways(cell) for cell in distinct]).T, strict=True)
            )
        self._distinct = distinct

    @property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers. The rest are then mistakes, not labels."""
        wrong = np.isinf(self._values["."]) & np.isinf(self._values[","])
        present = ~np.isnan(self._values["."])
        return bool(2 * wrong[self._codes].sum() < present[self._codes].sum())

    def failures(self, decimal: str) -> int:
        return int(np.isinf(self._values[decimal])[self._codes].sum())

    def doubt(self) -> str | None:
        """Describe a cell that has two meanings, such as 1,234; a comma counts before a point."""
        point, comma = self._values.values()
        cells = self._distinct[(point != comma) & np.isfinite(point) & np.isfinite(comma)]
        return None if not len(cells) else str(max(cells, key=lambda cell: "," in cell)).strip()

    def read(self, decimal: str) -> Any:
        values = self._values[decimal][self._codes]
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise ValueError(
                f"{self._where}, line {self._cells.index[row]}: "
                f"{str(self._cells.iloc[row])[:40]!r} is not a finite number with the decimal "
                f"mark {decimal!r}. Correct it, or leave it empty."
            )
        return values


def decimal_mark(sheet: Sheet, columns: list[NumberColumn]) -> str:
    """Return the mark that fits the file's numbers, or raise if either would."""
    point, comma = (sum(column.failures(mark) for column in columns) for mark in ".,")
    if point != comma:
        return "." if point < comma else ","
    for doubt in filter(None, (column.doubt() for column in columns)):
        # Semicolons come from places where 1.234 is over a thousand.
        if not point and ("," in doubt or sheet.delimiter == ";"):
            raise ValueError(
                f"{sheet.name}: {doubt!r} may hold a decimal mark or a thousands separator, and no "
                "other number settles it. Pass --decimal . or --decimal ,"
            )
    return "."


def _both_ways(cell: Any) -> tuple[float, float]:
    """Return NaN for a missing value, and infinity where the cell is no number."""
    if not isinstance(cell, str):
        try:
            value = np.nan if pd.isna(cell) else np.inf if isinstance(cell, bool) else float(cell)
        except (TypeError, ValueError):
            value = np.inf
        return value, value
    text = cell.strip()
    if text.lower() in _MISSING:
        return np.nan, np.nan
    text = _DECORATION.sub("", text.translate(_AS_ASCII))
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):
        text = "-" + text.removesuffix("-").strip("()")
    return _parsed(text), _parsed(text.translate(_SWAP))


def _parsed(text: str) -> float:
    return float(text.replace(",", "")) if len(text) < 400 and _NUMBER.fullmatch(text) else np.inf
