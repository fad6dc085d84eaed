"""A column of numbers whose decimal mark is not yet known."""

import re

import numpy as np
import pandas as pd

from reconcile._messages import listed
from reconcile.cli.files._sheet import Sheet, Uncomputed
from reconcile.cli.files.cells._number_text import currency_of, is_zero_dash, read_both_ways
from reconcile.linalg import Array

_WITH_UNIT = re.compile(r"[-+(]?\d[\d.,\s]*\s?[^\d\s%]{1,6}|[^\d\s]{1,4}\s[-+]?\d[\d.,\s]*")
_SAMPLED_FOR_UNITS = 100  # Distinct cells. A column's unit shows in its first few.
# What a float would not give back: leading zeros, a plus sign, or over 15 digits.
_CODE = re.compile(r"\s*(0\d+|\+\d+|\d{16,})\s*")


class NumberColumn:
    """One column of a sheet, read both ways: with a decimal point, and with a decimal comma.

    Each distinct cell is parsed once. Below, `decimal` is "." or ",".
    """

    def __init__(self, sheet: Sheet, name: str) -> None:
        self._file = sheet.name
        self._headers = sheet.melted.get(name, [name])
        self._cells = sheet.cells[name]
        self._codes, self._distinct = pd.factorize(self._cells, use_na_sentinel=False)
        self._texts = [cell for cell in self._distinct if isinstance(cell, str)]
        # By decimal mark, of shape (n_distinct,). NaN is missing, and infinity is no number.
        self._values = _values_by_mark(self._distinct)

    @property
    def is_numeric(self) -> bool:
        """Whether most filled cells are numbers. The rest are then mistakes, not labels."""
        is_unreadable = np.isinf(self._values["."]) & np.isinf(self._values[","])
        is_present = ~np.isnan(self._values["."])
        if 2 * is_unreadable[self._codes].sum() < is_present[self._codes].sum():
            return True
        return any(isinstance(text, Uncomputed) for text in self._texts)

    @property
    def has_units(self) -> bool:
        """Whether most cells are numbers with a unit, such as "4 kg", which we cannot read."""
        sample = self._texts[:_SAMPLED_FOR_UNITS]
        n_with_unit = sum(bool(_WITH_UNIT.fullmatch(text.strip())) for text in sample)
        return 2 * n_with_unit > len(sample)

    @property
    def has_codes(self) -> bool:
        """Whether reading the cells as floats might lose something, as of 007."""
        return self._cells.dtype.kind in "iu" or any(map(_CODE.fullmatch, self._texts))

    @property
    def has_zero_dashes(self) -> bool:
        """Whether some cell is the dash by which accounting formats show zero."""
        return any(map(is_zero_dash, self._texts))

    @property
    def has_missing_dashes(self) -> bool:
        """Whether some cell is a bare dash, which counts as missing."""
        return any(
            text.strip() in ("-", "–", "—") and not is_zero_dash(text) for text in self._texts
        )

    @property
    def has_commas(self) -> bool:
        """Whether some cell has a comma, in whatever role."""
        return any("," in text for text in self._texts)

    def currency(self) -> str | None:
        """Return the column's currency if it has one, and raise if it has several."""
        currencies = sorted(set(filter(None, map(currency_of, self._texts))))
        if len(currencies) > 1:
            raise ValueError(
                f"{self._file}, column {listed(self._headers, 3)} has the currencies "
                f"{listed(currencies)}, which cannot be added. Convert them to one."
            )
        return next(iter(currencies), None)

    def count_unreadable(self, decimal: str) -> int:
        """Count the cells that are neither numbers nor missing, with this decimal mark."""
        return int(np.isinf(self._values[decimal])[self._codes].sum())

    def ambiguous_cell(self) -> str | None:
        """Return a cell whose value depends on the mark, such as 1,234; one with a comma first."""
        with_point = self._values["."]
        with_comma = self._values[","]
        is_ambiguous = (
            np.isfinite(with_point) & np.isfinite(with_comma) & (with_point != with_comma)
        )
        if not is_ambiguous.any():
            return None
        return str(max(self._distinct[is_ambiguous], key=lambda text: "," in text)).strip()

    def read(self, decimal: str) -> Array:
        """Return the floats, of shape (n_lines,), or raise at the first cell that is no number."""
        values = self._values[decimal][self._codes]
        is_unreadable = np.isinf(values)
        if not is_unreadable.any():
            return values
        row = int(is_unreadable.argmax())
        cell = self._cells.iloc[row]
        header = self._headers[row % len(self._headers)]
        line = self._cells.index[row]
        found = f"{self._file}, column {header!r}, line {line}: {str(cell)[:40]!r}"
        if isinstance(cell, Uncomputed):
            raise ValueError(
                f"{found} is a formula that was never computed. Open the workbook in a spreadsheet "
                "program, and save it."
            )
        raise ValueError(
            f"{found} is not a finite number with the decimal mark {decimal!r}. Correct it, or "
            "leave it empty."
        )


def _values_by_mark(cells: pd.Index) -> dict[str, Array]:
    if pd.api.types.infer_dtype(cells) in ("floating", "integer", "mixed-integer-float"):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        return {".": values, ",": values}
    pairs = np.array([read_both_ways(cell) for cell in cells]).reshape(-1, 2)
    return {".": pairs[:, 0], ",": pairs[:, 1]}
