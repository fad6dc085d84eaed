"""Finds the series of a plan among those of the history, and tells new items from mistakes."""

import numpy as np
import pandas as pd

from reconcile._messages import listed, suggestion, warn
from reconcile.cli._wording import series_labels
from reconcile.cli.files._known_keys import KnownKeys
from reconcile.cli.files.cells import key_texts
from reconcile.cli.files.plans._cells import Cells
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import Sales
from reconcile.hierarchy import encode_keys
from reconcile.linalg import Array


def nodes_of(keys: pd.DataFrame, sales: Sales) -> Array:
    """Return the node of each row of keys, or −1 if the history has none."""
    if keys.empty:
        return np.zeros(0, dtype=np.intp)
    return sales.schema.nodes(encode_keys(dict(keys.items()), sales.schema.keys), sales.series)


def labels_of(keys: pd.DataFrame) -> list[str]:
    """Name the series of each row of keys, as in "NSW / Sydney"."""
    return series_labels(encode_keys(dict(keys.items()), list(keys)))


def check_new_series(cells: Cells, known: KnownKeys) -> None:
    """Take cells with keys that the history lacks. Those with every key filled are new items."""
    is_item = cells.keys.notna().all(axis=1).to_numpy()
    items = cells.keys[is_item].drop_duplicates()
    for cell, keys in cells.keys[~is_item].drop_duplicates().iterrows():
        given = keys.dropna()
        is_level = any(set(level) == set(given.index) for level in known.levels)
        if not (is_level and (items[given.index] == given).all(axis=1).any()):
            (label,) = labels_of(cells.keys.loc[[cell]])
            raise cells.error(
                cell,
                f"the sales have no series {label!r}.{_suggestion(keys, known)} To plan a new "
                f"item, fill in all of {listed(cells.keys.columns)}.",
            )
    if len(items):
        labels = labels_of(items)
        doubts = (_suggestion(keys, known) for _, keys in items.head(3).iterrows())
        text = (
            f"{cells.sheet.name}: {listed(labels, 3)} has no sales, so it is planned as new, and "
            f"adds to its totals ({cells.address(items.index[0])}).{next(filter(None, doubts), '')}"
            f"{_key_from_above(cells.take(items.index.to_numpy()))}"
        )
        warn(AssumptionWarning(text, kind="plan_new_items", subject=labels, file=cells.sheet.name))


def _key_from_above(items: Cells) -> str:
    """Say so if a new item's key was filled down: a row at the bottom joins the last group."""
    for name in items.keys:
        is_blank = pd.isna(key_texts(items.sheet.cells.loc[items.line, name]))
        if is_blank.any():
            item = int(is_blank.argmax())
            return (
                f" Line {items.line[item]} has no {name!r}, so {items.keys[name].iloc[item]!r} is "
                "taken from above. If that is wrong, fill it in."
            )
    return ""


def _suggestion(keys: pd.Series, known: KnownKeys) -> str:
    for name, label in keys.dropna().items():
        if label not in known.labels(name):
            return suggestion(label, known.labels(name))
    return ""
