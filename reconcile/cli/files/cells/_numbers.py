"""Numbers as people write them: "1.234,5", "$ 1,200", "(99.75)", "12-" or an accountant's dash."""

import re
from typing import Any

import numpy as np
import pandas as pd

from reconcile._messages import listed
from reconcile.cli.files._sheet import Sheet, Uncomputed
from reconcile.linalg import Array

NOT_A_NUMBER = np.inf  # What a cell that cannot be read becomes. NaN is a missing value.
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
_CURRENCY_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY "
    "KES KRW MXN MYR NGN NOK NZD PEN PHP PKR PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND "
    "ZAR kr Kr zł Kč Ft lei Lei лв руб грн Rs Rp RM Fr SFr TL 円 元 원"
)
_SYMBOL = "[A-Z]{0,3}[$¢-¥֏؋৲৳૱௹฿៛₠-⃀﷼﹩＄￠￡￥￦]"  # As in "€" and "US$".
_CURRENCY_CODE = rf"(?:{_CURRENCY_CODES.replace(' ', '|')})\.?"
_RAND = r"R(?=\s)"  # Without the space, "R12" is more likely a label.
_SIGN = f"(?:{_SYMBOL}|{_CURRENCY_CODE}|{_RAND})"
# A currency stands at either end, but within a minus sign or brackets.
_CURRENCY = re.compile(rf"(?:^|(?<=^[-+(]))({_SIGN})\s*|\s*({_SIGN})(?=[-)]?$)")
# Spaces or apostrophes between thousands, and spaces within a minus sign or brackets.
_SPACING = re.compile(r"(?<=\d)[\s'’](?=\d{3})|(?<=^[-+(])\s+|\s+(?=[-)]$)")
# These two have a decimal point. Groups of two digits are India's: 12,34,567.
_PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"
_NUMBER = re.compile(f"{_PLAIN}|{_GROUPED}", re.ASCII)
_LONGEST_NUMBER = 399  # Characters. The largest float has 309 digits.
# "$000" would read as zero, but no one writes zero so. Others have digits only as in "1000 m2".
_THOUSANDS_UNIT = re.compile(r"\D*000\D*")
_OTHER_UNIT = re.compile(r"(?![#=])\D*(1,?000\D+)?((?<=m)[23]\D*)?")
_AS_ASCII = str.maketrans("−–－０１２３４５６７８９．，", "---0123456789.,")
_SWAP_MARKS = str.maketrans(".,", ",.")

_WITH_UNIT = re.compile(r"[-+(]?\d[\d.,\s]*\s?[^\d\s%]{1,6}|[^\d\s]{1,4}\s[-+]?\d[\d.,\s]*")
_SAMPLED_FOR_UNITS = 100  # Distinct cells. A column's unit shows in its first few.
# What a float would not give back: leading zeros, a plus sign, or over 15 digits.
_CODE = re.compile(r"\s*(0\d+|\+\d+|\d{16,})\s*")


def read_both_ways(cell: object) -> tuple[float, float]:
    """Return a cell's value if the decimal mark is a point, and if it is a comma."""
    if not isinstance(cell, str):
        value = _typed_value(cell)
        return value, value
    if _NUMBER.fullmatch(cell):  # Most cells are bare, and the search for currencies is slow.
        return _parse(cell), _parse(cell.translate(_SWAP_MARKS))

    trimmed = cell.strip().translate(_AS_ASCII)
    text = _SPACING.sub("", _CURRENCY.sub("", trimmed, count=1))
    # Excel's accounting formats show zero as a dash, after the currency or before some spaces.
    if text in ("-", "—") and (text != trimmed or cell.endswith("  ")):
        return 0.0, 0.0
    if trimmed.lower() in _MISSING:
        return np.nan, np.nan
    is_in_brackets = text.startswith("(") and text.endswith(")")
    if is_in_brackets or text.endswith("-"):
        text = "-" + text.removesuffix("-").strip("()")
    return _parse(text), _parse(text.translate(_SWAP_MARKS))


def currency_of(text: str) -> str | None:
    """Return the currency sign or code at either end of a cell, if there is one."""
    if text[:1].isdigit() and text[-1:].isdigit():  # This spares most cells the slow search.
        return None
    match = _CURRENCY.search(text.strip())
    if match is None:
        return None
    return match[1] or match[2]


def is_zero_dash(text: str) -> bool:
    """Tell whether a cell is the dash by which accounting formats show zero."""
    has_digits = text[-1:].isdigit() or any(map(str.isdigit, text))  # The first test is quick.
    return not has_digits and read_both_ways(text) == (0, 0)


def is_unit(cell: object) -> bool:
    """Tell whether a cell is like "kg" or "$000". An error such as "#REF!" or a formula is not."""
    if not isinstance(cell, str):
        return False
    if _THOUSANDS_UNIT.fullmatch(cell):
        return True
    return bool(_OTHER_UNIT.fullmatch(cell)) and read_both_ways(cell)[0] == NOT_A_NUMBER


def _typed_value(cell: Any) -> float:
    """Return the value of a cell that is no text, from a workbook or a Parquet file."""
    if isinstance(cell, bool):
        return NOT_A_NUMBER
    try:
        if pd.isna(cell):
            return np.nan
        return float(cell)
    except (TypeError, ValueError):
        return NOT_A_NUMBER


def _parse(text: str) -> float:
    """Read a bare number that has a decimal point, and perhaps commas between its thousands."""
    if len(text) > _LONGEST_NUMBER or not _NUMBER.fullmatch(text):
        return NOT_A_NUMBER
    return float(text.replace(",", ""))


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
