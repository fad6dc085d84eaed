"""Finds totals that nothing marks as such, and that would count twice.

A series such as "United States" may stand beside its parts. Or one column may mix the levels.
"""

from collections.abc import Iterator

import numpy as np

from reconcile._messages import advice, listed, setting
from reconcile._schema._rows import Rows
from reconcile._schema._series import nested_pairs
from reconcile._schema._sums_or_means import (
    COUNTED_TWICE,
    FEWEST_DATES,
    PUBLISHED_ROUNDING,
    Amounts,
    Family,
    is_near,
)
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import NULL, Level, first_rows, group_ids
from reconcile.linalg import Array

_MOST_TESTED = 20  # Of a column's labels that are about half of a sum over the whole table.


def unmarked_totals(rows: Rows, levels: list[Level], amounts: Amounts) -> UnreliableWarning | None:
    """Return the warning for a table whose bottom series hold some of their own sums."""
    sizes = amounts.sum_by_series()
    n_keys = (rows.keys.codes != NULL).sum(axis=0)
    names: list[str] = []
    if len(amounts.date.values) >= FEWEST_DATES:
        pairs = nested_pairs(rows.keys.columns, levels)
        for column in range(len(rows.keys.columns)):
            outer = [outer for outer, inner in pairs if inner == column]
            names += _totals_in(column, outer, rows, n_keys, sizes, amounts)
    if names:
        names = list(dict.fromkeys(names))
        text = (
            f"On every date, {listed(names)} equal the sum of the series beside them. They count "
            "as series, so their sums hold everything twice. If they are totals, drop those rows"
        )
        text += advice(", or name their label in ", setting("markers")) + "."
        return UnreliableWarning(text, kind="unmarked_totals", subject=names, override="markers")

    grand_totals = np.flatnonzero(n_keys == 0)
    bottom = np.flatnonzero(n_keys == len(rows.keys.columns))
    if not _are_counted_twice(grand_totals, bottom, sizes, amounts):
        return None
    text = (
        f"The parts sum to {sizes[bottom].sum() / sizes[grand_totals].sum():.1f} times their "
        "total. If some of them are subtotals, drop those rows, or give each level a column."
    )
    return UnreliableWarning(text, kind="unmarked_totals", subject=["total"])


def _totals_in(
    column: int, outer: list[int], rows: Rows, n_keys: Array, sizes: Array, amounts: Amounts
) -> Iterator[str]:
    """Name each label of one key column that is the sum of the others under its `outer` keys.

    A label stands for the sum of its finest series. `n_keys` and `sizes` have shape (series,).
    """
    labels = rows.keys.codes[column]
    most_keys = np.zeros(labels.max() + 2, dtype=n_keys.dtype)
    np.maximum.at(most_keys, labels, n_keys)
    series = np.flatnonzero((labels != NULL) & (n_keys == most_keys[labels]))
    if not len(series):
        return
    groups = [] if rows.groups is None else rows.groups.codes
    codes = np.vstack([*groups, *rows.keys.codes[outer], labels]).take(series, axis=1)
    node_of_series = group_ids(codes)
    firsts = first_rows(node_of_series)
    family = group_ids(codes[:-1, firsts]) if len(codes) > 1 else np.zeros_like(firsts)

    of_node = np.bincount(node_of_series, sizes[series])
    is_half = is_near(np.bincount(family, of_node)[family], 2 * of_node)
    candidates = np.flatnonzero(is_half & (np.bincount(family) > 2)[family] & (of_node != 0))
    for node in candidates[np.argsort(-np.abs(of_node[candidates]))][:_MOST_TESTED]:
        is_sibling = (family == family[node]) & (np.arange(len(family)) != node)
        place_of_node = np.where(is_sibling, np.cumsum(is_sibling), -1)
        place_of_node[node] = 0
        if _is_no_chance_sum(amounts.family(series, place_of_node[node_of_series])):
            keys = rows.keys.take(series[firsts[[node]]])
            is_named = np.isin(np.arange(len(keys.columns)), [*outer, column])
            yield from keys._replace(codes=np.where(is_named[:, None], keys.codes, NULL)).to_names()


def _is_no_chance_sum(family: Family) -> bool:
    """Series in fixed proportions, or with few dates, can add up by chance."""
    if len(family.total) < FEWEST_DATES or not family.is_sum():
        return False
    shares = np.nan_to_num(family.parts) / family.total[:, None]
    return bool(np.ptp(shares, axis=0).max() > PUBLISHED_ROUNDING)


def _are_counted_twice(totals: Array, parts: Array, sizes: Array, amounts: Amounts) -> bool:
    """Tell whether `totals` exceed each of their `parts`, but are always far below their sum."""
    has_room_for_levels = len(parts) > 3 * len(totals) > 0
    if not has_room_for_levels or sizes[totals].max() <= max(sizes[parts].max(), 0):
        return False
    if sizes[parts].sum() < COUNTED_TWICE * sizes[totals].sum():
        return False
    total = amounts.sum_by_date(totals)
    return bool((amounts.sum_by_date(parts) >= COUNTED_TWICE * total).all() and (total > 0).all())
