"""One number as people write it: "1.234,5", "$ 1,200", "(99.75)", "12-" or an accountant's dash."""

import re
from typing import Any

import numpy as np
import pandas as pd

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
_CODE = rf"(?:{_CURRENCY_CODES.replace(' ', '|')})\.?"
_RAND = r"R(?=\s)"  # Without the space, "R12" is more likely a label.
_SIGN = f"(?:{_SYMBOL}|{_CODE}|{_RAND})"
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
