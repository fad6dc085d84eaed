"""What all our worksheets share: the header's look, and text that stays text."""

import unicodedata
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xlsxwriter.format import Format
    from xlsxwriter.worksheet import Worksheet

HEADER_STYLE: dict[str, object] = {"bold": True, "bottom": 1, "bg_color": "#F2F2F2"}
_LONGEST_TEXT = 32_767  # Excel's own limit.
_MEASURED_LETTERS = 60  # No column is wider.


def text_width(text: str) -> int:
    """Count Chinese, Japanese and Korean characters twice, as they are twice as wide."""
    start = text[:_MEASURED_LETTERS]
    n_wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in start)
    return len(start) + n_wide


def write_text(
    sheet: "Worksheet", row: int, column: int, text: str, style: "Format | None" = None
) -> None:
    """Write text as it is, even if it looks like a formula, a link or markup."""
    if len(text) > _LONGEST_TEXT:
        raise ValueError(f"{text[:20]!r}… is too long for a cell. Write .csv or .parquet.")
    if not (text.startswith("<r>") and text.endswith("</r>")):
        sheet.write_string(row, column, text, style)
        return
    # XlsxWriter would take this text for markup, but escapes it when it comes in three pieces.
    pieces = [text[:1], text[1:2], text[2:]]
    if style is None:
        sheet.write_rich_string(row, column, *pieces)
    else:
        sheet.write_rich_string(row, column, *pieces, style)
