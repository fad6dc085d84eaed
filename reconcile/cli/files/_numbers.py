"""Numbers as people write them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from reconcile._messages import listed
from reconcile.cli.files._sheets import Sheet, Uncomputed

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
_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY "
    "KES KRW MXN MYR NGN NOK NZD PEN PHP PKR PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND "
    "ZAR kr Kr zł Kč Ft lei Lei лв руб грн Rs Rp RM Fr SFr TL 円 元 원"
)
_SIGN = rf"(?:[A-Z]{{0,3}}[$¢-¥֏؋৲৳૱௹฿៛₠-⃀﷼﹩＄￠￡￥￦]|(?:{_CODES.replace(' ', '|')})\.?|R(?=\s))"
_CURRENCY = re.compile(rf"(?:^|(?<=^[-+(]))({_SIGN})\s*|\s*({_SIGN})(?=[-)]?$)")
_SPACING = re.compile(r"(?<=\d)[\s'’](?=\d{3})|(?<=^[-+(])\s+|\s+(?=[-)]$)")
_WITH_UNIT = re.compile(r"[-+(]?\d[\d.,\s]*\s?[^\d\s%]{1,6}|[^\d\s]{1,4}\s[-+]?\d[\d.,\s]*")
_CODE = re.compile(r"\s*(0\d+|\+\d+|\d{16,})\s*")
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
        self._texts = [cell for cell in distinct if isinstance(cell, str)]
        if pd.api.types.infer_dtype(distinct) in ("floating", "integer", "mixed-integer-float"):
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
        return bool(2 * wrong[self._codes].sum() < present[self._codes].sum()) or any(
            isinstance(cell, Uncomputed) for cell in self._texts
        )

    @property
    def has_amounts(self) -> bool:
        """Whether most cells are numbers with a unit, which we cannot read."""
        found = sum(bool(_WITH_UNIT.fullmatch(cell.strip())) for cell in self._texts[:100])
        return 2 * found > len(self._texts[:100])

    @property
    def has_codes(self) -> bool:
        """Whether reading numbers would lose something, as of 007."""
        return self._cells.dtype.kind in "iu" or any(map(_CODE.fullmatch, self._texts))

    def currency(self) -> str | None:
        """Return the column's currency, or raise if it has several."""
        found = (
            _CURRENCY.search(cell.strip())
            for cell in self._texts
            if not cell[-1:].isdigit() or not cell[:1].isdigit()
        )
        signs = sorted({one[1] or one[2] for one in found if one})
        if len(signs) > 1:
            raise ValueError(
                f"{self._where} has the currencies {listed(signs)}, which cannot be added. Convert "
                "them to one."
            )
        return signs[0] if signs else None

    def has_zero_dashes(self) -> bool:
        return any(
            _both_ways(cell) == (0, 0)
            for cell in self._texts
            if not cell[-1:].isdigit() and not any(map(str.isdigit, cell))
        )

    def has_commas(self) -> bool:
        return any("," in cell for cell in self._texts)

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
            cell = self._cells.iloc[row]
            cause = (
                "is a formula that was never computed. Open the workbook in a spreadsheet program, "
                "and save it."
                if isinstance(cell, Uncomputed)
                else f"is not a finite number with the decimal mark {decimal!r}. Correct it, or "
                "leave it empty."
            )
            raise ValueError(
                f"{self._where}, line {self._cells.index[row]}: {str(cell)[:40]!r} {cause}"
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
    if _NUMBER.fullmatch(cell):  # Most cells are bare, and the search for signs is slow.
        return _parsed(cell), _parsed(cell.translate(_SWAP))
    bare = cell.strip().translate(_AS_ASCII)
    text = _SPACING.sub("", _CURRENCY.sub("", bare, count=1))
    # Excel's accounting formats show zero as a dash, after the currency or before some spaces.
    if text in ("-", "—") and (text != bare or cell.endswith("  ")):
        return 0.0, 0.0
    if bare.lower() in _MISSING:
        return np.nan, np.nan
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):
        text = "-" + text.removesuffix("-").strip("()")
    return _parsed(text), _parsed(text.translate(_SWAP))


def _parsed(text: str) -> float:
    return float(text.replace(",", "")) if len(text) < 400 and _NUMBER.fullmatch(text) else np.inf
