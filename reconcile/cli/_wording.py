"""Numbers and series as a planner reads them: no exponents, and no names of columns."""

import numpy as np

from reconcile.hierarchy import KeyCodes

_MOST_DECIMALS = 12


def plain_number(value: float, sign: str = "", digits: int = 4) -> str:
    """Write so many `digits`, or the whole number if that has more. `sign` "+" always signs it."""
    decimals = 0
    if value != 0 and np.isfinite(value):
        magnitude = np.floor(np.log10(abs(value)))
        decimals = int(np.clip(digits - 1 - magnitude, 0, _MOST_DECIMALS))
    text = f"{value:{sign},.{decimals}f}"
    if decimals:
        return text.rstrip("0").rstrip(".")
    return text


def percentage(share: float, sign: str = "") -> str:
    """Write 0.031 as "3.1%", and a share that is unknown as "n/a"."""
    if not np.isfinite(share):
        return "n/a"
    return f"{round(share, 3) + 0.0:{sign},.1%}"  # Adding zero turns −0 into 0.


def compared(change: float) -> str:
    """Word a relative change so that what it is compared with can follow: "3.1% above"."""
    if round(change, 3) == 0:
        return "level with"
    if change > 0:
        return f"{percentage(change)} above"
    return f"{percentage(-change)} below"


def series_labels(keys: KeyCodes) -> list[str]:
    """Name each series by its keys alone, as in "NSW / Sydney"."""
    columns = []
    for values, codes in zip(keys.values, keys.codes, strict=True):
        texts = np.array([*map(str, values), ""], dtype=object)  # A null indexes the last entry.
        columns.append(texts[codes])
    return [" / ".join(filter(None, texts)) or "Total" for texts in zip(*columns, strict=True)]
