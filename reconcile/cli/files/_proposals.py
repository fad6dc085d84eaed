"""What the options leave unsaid, found from the file."""

import re
import shlex

import pandas as pd

from reconcile._messages import listed, silenced, warn
from reconcile._schema import is_total, subtotal_of
from reconcile.cli.files._dates import read_dates
from reconcile.cli.files._keys import key_texts
from reconcile.cli.files._numbers import NumberColumn
from reconcile.cli.files._sheets import Sheet, folded

_TIME_NAME = re.compile("t|time|step|h|horizon|.*(date|day|week|month|quarter|year|period)")
_KEY_NAME = re.compile(".*(id|code|no|number|store|shop|item|sku|product|dept|region)")
_SAMPLE = 50


def time_columns(sheet: Sheet, taken: list[str]) -> list[str]:
    """Return the columns that hold dates, and those of numbers or labels with a name for time."""
    found = []
    for name in (name for name in sheet.cells if name not in taken):
        cells = sheet.cells[name].dropna()
        cells = cells[~cells.isin(["", name])].drop_duplicates()
        # The first and last may be units or notes.
        cells = (cells[1:-1] if len(cells) > 4 else cells[cells.map(_may_be_time).astype(bool)])[
            :_SAMPLE
        ]
        for order in ("dmy", "mdy") if len(cells) else ():
            try:
                with silenced():
                    (dates,) = read_dates([Sheet("", cells.to_frame())], name, order)
            except ValueError:
                continue
            is_plain = (
                dates.values.dtype.kind == "i"
                or NumberColumn(Sheet("", cells.to_frame()), name).is_numeric
            )
            if not is_plain or _TIME_NAME.fullmatch(folded(name)):
                found.append(name)
            break
    return found


def _may_be_time(cell: object) -> bool:
    text = str(cell)
    return not is_total(text) and not subtotal_of(text) and ": " not in text


def time_column(sheet: Sheet, candidates: list[str], keys: list[str]) -> str:
    """Return the one candidate, or the one that tells a series' rows apart, and say so."""
    cells = sheet.cells[~sheet.cells[candidates].isin([""]).all(axis=1)]
    counts = {name: len(cells[[*keys, name]].drop_duplicates()) for name in candidates}
    best = [name for name in candidates if counts[name] == max(counts.values())]
    if len(best) > 1:
        raise ValueError(
            f"{sheet.name}: the time may be in {listed(best)}. Name the column with --time."
        )
    warn(f"The time is taken from the column {best[0]!r}. --time names another.")
    return best[0]


def no_structure(sheet: Sheet, taken: list[str]) -> ValueError:
    """Return the error for a missing --structure, with one that fits the file's keys."""
    keys, taken = {}, [*taken, *time_columns(sheet, taken)]
    for name in (name for name in sheet.cells if name not in taken):
        column = NumberColumn(sheet, name)
        if not column.is_numeric or _KEY_NAME.fullmatch(folded(name)):
            texts = pd.Series(key_texts(sheet.cells[name]), dtype=object)
            totals = [one for one in texts.dropna().unique() if is_total(one) or subtotal_of(one)]
            if (texts := texts.mask(texts.isin(totals))).notna().any():
                keys[name] = texts
    advice = "Name the key columns, where / nests and * crosses"
    if not keys:
        return ValueError(f"Missing option '--structure'. {advice}, as in 'state/store * product'.")
    table, chains = pd.DataFrame(keys).drop_duplicates(), list[list[str]]()
    for name in table.nunique().sort_values(kind="stable").index:
        outer = [chain for chain in chains if _nests(table, chain[-1], name)]
        if outer:
            outer[-1].append(name)
        else:
            chains.append([name])
    chains.sort(key=lambda chain: list(keys).index(chain[0]))
    formula = " * ".join(
        "/".join(f"`{name}`" if re.search("[/*()]", name) else name for name in chain)
        for chain in chains
    )
    return ValueError(
        f"Missing option '--structure'. {advice}. The keys of {sheet.name} suggest "
        f"--structure {shlex.quote(formula)}"
    )


def _nests(table: pd.DataFrame, outer: str, inner: str) -> bool:
    """Tell whether each inner key has one outer key, or has totals only within those."""
    own = table[[outer, inner]].drop_duplicates()
    pairs = own.dropna()
    has_margins = (own[outer].isna() & own[inner].isin(pairs[inner])).any()
    return not has_margins and bool(
        pairs[inner].is_unique or (own[outer].notna() & own[inner].isna()).any()
    )
