"""Finds the series of a plan among those of the history, and tells new items from mistakes."""

from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from reconcile._messages import listed, suggestion, warn
from reconcile.cli._wording import series_labels
from reconcile.cli.files._known_keys import KnownKeys
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.cells import key_texts
from reconcile.cli.files.plans._cells import Cells
from reconcile.cli.files.plans._lines import Lines
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import Sales
from reconcile.hierarchy import encode_keys
from reconcile.linalg import Array, Mask

# A mistyped name keeps this share of its letters, in some order. West has 75% of those of East.
_SHARED_LETTERS = 0.8


def nodes_of(keys: pd.DataFrame, sales: Sales) -> Array:
    """Return the node of each row of keys, or −1 if the history has none."""
    if keys.empty:
        return np.zeros(0, dtype=np.intp)
    return sales.schema.nodes(encode_keys(dict(keys.items()), sales.schema.keys), sales.series)


def labels_of(keys: pd.DataFrame) -> list[str]:
    """Name the series of each row of keys, as in "NSW / Sydney"."""
    return series_labels(encode_keys(dict(keys.items()), list(keys)))


def items_without_figures(lines: Lines, cells: Cells, sales: Sales) -> pd.DataFrame:
    """Return the keys, by line, of the bottom series that neither the history nor the `cells` have.

    Each is a new item, or else an old one that was renamed or dropped from the sales.
    """
    items = lines.keys.dropna().drop_duplicates()
    items = items[nodes_of(items, sales) < 0]
    return items[~_are_among(items, cells.keys)]


def are_in_new_sums(items: pd.DataFrame, cells: Cells, sales: Sales) -> Mask:
    """Mark the parts of a sum that the history lacks, if a cell is that sum's or another part's."""
    is_part = np.zeros(len(items), dtype=bool)
    for level in sales.schema.levels or ():
        summed_over = dict.fromkeys(items.columns.difference(list(level)))
        sums = items.assign(**summed_over)
        is_planned = _are_among(sums, cells.keys.assign(**summed_over))
        is_part |= is_planned & (nodes_of(sums, sales) < 0)
    return is_part


def are_parts_of(items: pd.DataFrame, keys: pd.Series) -> Mask:
    """Mark the items that the series with some `keys` adds up."""
    given = keys.dropna()
    return np.asarray((items[given.index] == given).all(axis=1))


def _are_among(keys: pd.DataFrame, others: pd.DataFrame) -> Mask:
    known = set(others[keys.columns].itertuples(index=False, name=None))
    return np.array([row in known for row in keys.itertuples(index=False, name=None)], dtype=bool)


def check_new_series(cells: Cells, free: pd.DataFrame, lines: Lines, known: KnownKeys) -> None:
    """Take cells with keys that the history lacks. Those with every key filled are new items.

    `free` has the keys, by line, of further new items, which have no figure.
    """
    is_item = cells.keys.notna().all(axis=1).to_numpy()
    typed = cells.keys[is_item].drop_duplicates()
    items = pd.concat([typed.set_axis(cells.line[typed.index]), free])
    for cell, keys in cells.keys[~is_item].drop_duplicates().iterrows():
        is_level = any(set(level) == set(keys.dropna().index) for level in known.levels)
        if not (is_level and are_parts_of(items, keys).any()):
            (label,) = labels_of(cells.keys.loc[[cell]])
            doubt = _under_other_parent(cells.keys.loc[[cell]], known) or _suggestion(keys, known)
            doubt += _blank_as_total(keys, cells.sheet.cells.loc[cells.line[cell]])
            raise cells.error(
                cell,
                f"the sales have no series {label!r}.{doubt} To plan a new "
                f"item, give it a row with a name, not a total, in each of "
                f"{listed(cells.keys.columns)}.",
            )
    if len(items):
        labels = labels_of(items)
        doubts = (_suggestion(keys, known) for _, keys in items.head(3).iterrows())
        first_cell = next(iter(typed.index), 0)
        text = (
            f"{cells.sheet.name}: {listed(labels, 3)} has no sales, so it is planned as new, and "
            f"adds to its totals ({cells.address(first_cell)}).{next(filter(None, doubts), '')}"
            f"{_under_other_parent(items, known) or _renamed(items, lines, known)}"
            f"{_key_from_above(items, lines.sheet)}"
        )
        if len(free):
            text += " The blank cells of new items share equally what their totals leave."
        warn(AssumptionWarning(text, kind="plan_new_items", subject=labels, file=cells.sheet.name))


def note_items_taken_in(items: pd.DataFrame, sheet: Sheet) -> None:
    """Name the items with no figure that were planned because a total could not be met without."""
    labels = labels_of(items)
    text = (
        f"{sheet.name}: {listed(labels, 3)} has no sales and no figure (line {items.index[0]}). It "
        "is planned as new, and takes what the other figures leave of a total. If it is not new, "
        f"delete its row and check that total.{_key_from_above(items, sheet)}"
    )
    warn(AssumptionWarning(text, kind="plan_new_items", subject=labels, file=sheet.name))


def note_lines_left_out(keys: pd.DataFrame, file: str) -> None:
    """Name the series of some lines, whose `keys` are those of no series in the result."""
    # The parts come first, since their sums go without saying.
    keys = keys.drop_duplicates()
    keys = keys.iloc[np.argsort(keys.isna().any(axis=1).to_numpy(), kind="stable")]
    labels = labels_of(keys)
    text = (
        f"{file}: {listed(labels, 3)} is not in the sales, and no figure gives it any, so it is "
        f"left out (line {keys.index[0]}). If it is a new item, type a figure for it; 0 will do."
    )
    warn(AssumptionWarning(text, kind="plan_rows_left_out", subject=labels, file=file))


def _blank_as_total(keys: pd.Series, line: pd.Series) -> str:
    """Say so if a key that is blank in the sheet's `line` was read as a total."""
    summed = keys.index[keys.isna()]
    blank = summed[pd.isna(key_texts(line[summed]))]
    if blank.empty:
        return ""
    return f" A blank {blank[-1]!r} means all of them here, not the one above."


def _key_from_above(items: pd.DataFrame, sheet: Sheet) -> str:
    """Say so if a new item's key was filled down: a row at the bottom joins the last group."""
    is_blank = np.column_stack(
        [pd.isna(key_texts(sheet.cells.loc[items.index, name])) for name in items]
    )
    if not is_blank.any():
        return ""
    item = int(is_blank.any(axis=1).argmax())
    taken = items.iloc[item, is_blank[item]]
    return (
        f" Line {items.index[item]} has no {listed(taken.index)}, so {' / '.join(taken)!r} is "
        "taken from above. If that is wrong, fill it in."
    )


def _under_other_parent(keys: pd.DataFrame, known: KnownKeys) -> str:
    """Say so if the sales have a name elsewhere, as they do once a shop has changed its region."""
    for (outer, inner), parent_of in known.parents().items():
        for given, label in keys[[outer, inner]].dropna().itertuples(index=False, name=None):
            parent = parent_of.get(label, given)
            if parent != given:
                return (
                    f" The sales have {label!r} under {parent!r}, not {given!r}. If it is the same "
                    f"one, correct its {outer!r}, so that it is not counted twice."
                )
    return ""


def _renamed(items: pd.DataFrame, lines: Lines, known: KnownKeys) -> str:
    """Say so if a series of the sales has no row, and only a new name tells an item from it."""
    sold = known.bottom_series()
    unlisted = sold[~_are_among(sold, lines.keys)]
    if 2 * len(unlisted) > len(sold):  # The plan lists only the series that it changes.
        return ""
    for name in items:
        with_new_name = items[~items[name].isin(known.labels(name))]
        others = {name: ""}
        beside = unlisted[_are_among(unlisted.assign(**others), with_new_name.assign(**others))]
        if len(beside):
            return (
                f" The sales have {listed(labels_of(beside), 3)}, which has no row in the plan. If "
                f"it is the same one under another name, correct the plan's {name!r}, so that it "
                "is not counted twice."
            )
    return ""


def _suggestion(keys: pd.Series, known: KnownKeys) -> str:
    for name, label in keys.dropna().items():
        if label not in known.labels(name):
            alike = (other for other in known.labels(name) if _may_be_typo(label, other))
            return suggestion(label, alike)
    return ""


def _may_be_typo(label: str, other: str) -> bool:
    """An unknown name in a plan is often a new one, so a loose likeness is not enough."""
    return SequenceMatcher(None, label.lower(), other.lower()).quick_ratio() >= _SHARED_LETTERS
