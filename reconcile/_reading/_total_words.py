"""The words by which tables mark a total. To recognise a new one, add it to a list here.

Write each word as plain text, in lower case. Case is ignored when it is looked for.
"""

import re
from collections.abc import Iterable
from functools import lru_cache

# A total by itself, and a subtotal beside a name: "Total", "NSW Total", "Sum of NSW".
_TOTAL_WORDS = (
    # English
    "total",
    "totals",
    "subtotal",
    "subtotals",
    "sub-total",
    "sub-totals",
    "sub total",
    "sub totals",
    "sum",
    "result",
    # Dutch
    "totaal",
    "subtotaal",
    "sub-totaal",
    "sub totaal",
    # Italian
    "totale",
    "subtotale",
    "sub-totale",
    "sub totale",
    # German
    "summe",
    "ergebnis",
    "gesamtergebnis",
    "teilergebnis",
    "gesamt",
    "insgesamt",
    # Spanish, Swedish, Polish and Czech
    "suma",
    "summa",
    "razem",
    "celkem",
    # Russian
    "итог",
    "итого",
    "всего",
    # Japanese
    "合計",
    "総計",
    "小計",
    "集計",
    # Chinese
    "合计",
    "总计",
    "小计",
    "汇总",
    # Korean
    "합계",
    "총합계",
    "요약",
)

# Before or after one of the words above, these make a grand total: "Grand Total", "Total général".
_GRAND_WORDS = (
    "grand",
    "overall",
    "general",
    "général",
    "geral",
    "generale",
    "complessivo",
    "общий",
)

# A total only as the whole label: "All Saints" is a name, and no subtotal of "Saints".
_WHOLE_LABELS = ("all", "(all)", "eindtotaal")

# What programs write for a key that is summed over. "\N" is the null of database exports.
_PROGRAM_MARKERS = ("*", "<aggregated>", "__total", "null", "\\n")

GREATEST_DOUBT = 3  # See `doubt_of_marker`.

# The search for a subtotal is quadratic in the length of a label, and longer ones are prose.
_LONGEST_SUBTOTAL = 499


def _any_of(words: Iterable[str]) -> str:
    """Return a regular expression that matches any of `words`."""
    return "(?:" + "|".join(re.escape(word) for word in words) + ")"


_WORD = _any_of(_TOTAL_WORDS)
_GRAND = _any_of(_GRAND_WORDS)
_HAS_GRAND = re.compile(_GRAND, re.IGNORECASE)
_TOTAL = re.compile(
    rf"(?:{_GRAND}\W*)?{_WORD}(?:\W*{_GRAND})?:?|{_any_of(_WHOLE_LABELS)}", re.IGNORECASE
)
_NAME_THEN_WORD = re.compile(rf"(?P<name>.+?)[-–:,\s]+\(?{_WORD}\)?:?", re.IGNORECASE)
_WORD_THEN_NAME = re.compile(rf"{_WORD}(?: of| for)?[-–:\s]+(?P<name>.+)", re.IGNORECASE)


# Each update of a table asks again about the same labels.
@lru_cache(maxsize=4096)
def is_total(text: str) -> bool:
    """Tell whether a label is a word for a total, such as "Total", "Grand Total:" or "(All)"."""
    return bool(_TOTAL.fullmatch(text.strip()))


def is_grand_total(text: str) -> bool:
    """Tell whether a label says "Grand Total" or the like. Unlike "Total", that is never a name."""
    return is_total(text) and bool(_HAS_GRAND.search(text))


def is_marker(text: str) -> bool:
    """Tell whether a label is a word for a total, or what a program writes for one, such as "*"."""
    return text.strip().lower() in _PROGRAM_MARKERS or is_total(text)


def doubt_of_marker(text: str) -> int:
    """Rank a marker by how likely it is to be a name too, from 0 for "Grand Total" to 3 for "Sum".

    Where two markers cannot both be totals, the one that ranks lower is.
    """
    word = text.strip().lower()
    if is_grand_total(text):
        return 0
    if word in _PROGRAM_MARKERS or word in _WHOLE_LABELS:
        return 1
    return 2 if word == "total" else GREATEST_DOUBT


@lru_cache(maxsize=4096)
def subtotal_of(text: str) -> str | None:
    """Return "NSW" for "NSW Total" or "Total for NSW", and None for a label that is no subtotal."""
    if len(text) > _LONGEST_SUBTOTAL or is_total(text):
        return None
    label = text.strip()
    match = _NAME_THEN_WORD.fullmatch(label) or _WORD_THEN_NAME.fullmatch(label)
    if match is None:
        return None
    return match["name"]
