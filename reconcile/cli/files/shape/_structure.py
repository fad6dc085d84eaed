"""Proposes a `--structure` that fits a file's keys, for the error that says it is missing."""

import re
import shlex

import pandas as pd

from reconcile._reading import is_total, subtotal_of
from reconcile.cli._options import ORIGIN
from reconcile.cli.files._sheet import Sheet, folded, is_empty
from reconcile.cli.files.cells import NumberColumn, fill_blank_repeats, key_texts
from reconcile.cli.files.shape._periods import grain_column_of, time_candidates

# A column of numbers is a key only if it has a name like these.
_KEY_NAME = re.compile(".*(id|code|no|number|store|shop|item|sku|product|dept|region)")


def missing_structure_error(sheet: Sheet, taken: list[str]) -> ValueError:
    """Return the error for a missing --structure. The columns in `taken` are no keys."""
    advice = "Missing option '--structure'. Name the key columns, where / nests and * crosses"
    keys = _likely_keys(sheet, taken)
    if keys.empty:
        return ValueError(f"{advice}, as in 'state/store * product'.")
    formula = shlex.quote(_formula(keys))
    return ValueError(f"{advice}. The keys of {sheet.name} suggest --structure {formula}")


def _likely_keys(sheet: Sheet, taken: list[str]) -> pd.DataFrame:
    """Return the distinct rows of the columns that look like keys. A total is a null."""
    not_keys = [*taken, *time_candidates(sheet, taken), grain_column_of(sheet, taken)]
    names = [name for name in sheet.cells if name not in not_keys and _may_be_key(sheet, name)]
    if not names:
        return pd.DataFrame()
    texts = {name: key_texts(sheet.cells[name]) for name in names}
    keys = pd.DataFrame(texts, sheet.cells.index, dtype=object)

    period_columns = [*time_candidates(sheet, names), grain_column_of(sheet, names), ORIGIN]
    times = sheet.cells[[name for name in sheet.cells if name in period_columns]]
    if _blanks_are_repeats(keys, times, sheet):
        keys = _filled(keys, times, sheet)
    keys = keys.drop_duplicates().apply(_without_totals)
    return keys.dropna(axis=1, how="all").drop_duplicates()


def _may_be_key(sheet: Sheet, name: str) -> bool:
    return bool(_KEY_NAME.fullmatch(folded(name))) or not NumberColumn(sheet, name).is_numeric


def _filled(keys: pd.DataFrame, times: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    columns = [name for name in sheet.cells if name in keys or name in times]
    return fill_blank_repeats(keys, sheet.cells[columns])


def _blanks_are_repeats(keys: pd.DataFrame, times: pd.DataFrame, sheet: Sheet) -> bool:
    """Tell whether blank keys mean "as above": they do if only that tells the rows apart."""
    is_data = ~is_empty(sheet.cells).all(axis=1)
    dates = times.mask(is_empty(times)).astype("string").ffill()

    def count_repeats(labels: pd.DataFrame) -> int:
        return int(pd.concat([labels, dates], axis=1)[is_data].duplicated().sum())

    return count_repeats(keys) > 0 and count_repeats(_filled(keys, times, sheet)) == 0


def _without_totals(column: pd.Series) -> pd.Series:
    totals = [label for label in column.dropna().unique() if is_total(label) or subtotal_of(label)]
    return column.mask(column.isin(totals))


def _formula(keys: pd.DataFrame) -> str:
    """Join the keys into chains that nest, from the fewest labels to the most, and cross those."""
    chains: list[list[str]] = []
    for name in keys.nunique().sort_values(kind="stable").index:
        parents = [chain for chain in chains if _nests(keys, chain[-1], name)]
        if parents:
            parents[-1].append(name)
        else:
            chains.append([name])
    chains.sort(key=lambda chain: keys.columns.get_loc(chain[0]))
    return " * ".join("/".join(map(_quoted, chain)) for chain in chains)


def _quoted(name: str) -> str:
    if re.search("[/*()]", name):
        return f"`{name}`"
    return name


def _nests(keys: pd.DataFrame, outer: str, inner: str) -> bool:
    """Tell whether the key `inner` nests in `outer`, rather than crossing it."""
    rows = keys[[outer, inner]].drop_duplicates()
    pairs = rows.dropna()
    has_totals_over_outer = (rows[outer].isna() & rows[inner].isin(pairs[inner])).any()
    if has_totals_over_outer:
        return False
    n_parents = pairs[inner].value_counts()
    n_shared = int((n_parents > 1).sum())
    if n_shared == 0:
        return True
    # A few labels may recur by chance, as towns do in several states. If most do, the keys cross.
    has_totals_within_outer = (rows[outer].notna() & rows[inner].isna()).any()
    return bool(has_totals_within_outer) and 2 * n_shared < len(n_parents)
