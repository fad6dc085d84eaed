"""Warns of new rows that seem to spoil a history, rather than correct it."""

import numpy as np

from reconcile._messages import counted, listed, warn
from reconcile._time import shown
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting.history._regressors import NO_CATEGORY
from reconcile.forecasting.history._sales import Sales
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask

_LATEST = 5  # Periods. A series that sells rarely comes and goes by chance.
_LARGE_LOSS = 1 / 3  # Of a date's volume. Corrections take away less, and late rows only add.


def warn_of_erased_values(sales: Sales, after: Array, target: str) -> None:
    """`after` has the history's own cells, once the new rows have replaced some."""
    is_erased = np.isnan(after) & ~np.isnan(sales.bottom)
    if is_erased.any():
        names = sales.bottom_names(is_erased.any(axis=0))
        first = sales.dates[is_erased.any(axis=1).argmax()]
        text = (
            f"Nulls in the new rows erase {counted(int(is_erased.sum()), 'known value')} of "
            f"{target!r}, for {listed(names)}, from {shown(first)}. To keep those, drop the rows "
            "that are null."
        )
        warn(UnreliableWarning(text, kind="erased_values", subject=names, override="target"))


def warn_of_lost_regressor(
    sales: Sales, name: str, after: Array, categories: list[str] | None
) -> None:
    """Warn if known values become null, or a category that is new, as after a failed join."""
    before = sales.bottom_regressor(name)
    is_lost = np.isnan(after)
    if categories is not None:
        is_lost |= after >= len(sales.category_values[name])
        if NO_CATEGORY in categories:
            is_lost |= after == categories.index(NO_CATEGORY)
    is_lost &= ~np.isnan(before) & (after != before)
    if is_lost.any():
        first = sales.dates[is_lost.any(axis=1).argmax()]
        what = "nulls" if categories is None else "nulls, or values that it never had"
        text = (
            f"The new rows replace {counted(int(is_lost.sum()), 'known value')} of the regressor "
            f"{name!r} with {what}, from {shown(first)}. Check that column."
        )
        warn(UnreliableWarning(text, kind="erased_values", subject=name, override="regressors"))


def warn_of_shrunken_dates(sales: Sales, after: Array) -> None:
    """Warn if most series of a known date have fallen, as when a query begins within that day."""
    replaced = np.flatnonzero((after < sales.bottom).any(axis=1))
    before = np.abs(sales.bottom[replaced])
    after = np.abs(after[replaced])
    volumes = np.nansum(before, axis=1)
    lost = np.nansum(before - after, axis=1)
    have_most_fallen = 2 * (after < before).sum(axis=1) > (before > 0).sum(axis=1)
    is_shrunken = have_most_fallen & (lost > _LARGE_LOSS * volumes)
    if is_shrunken.any():
        first = is_shrunken.argmax()
        date = sales.dates[replaced[first]]
        text = (
            f"The new rows cut the known sales of {shown(date)} by "
            f"{lost[first] / volumes[first]:.0%}. If they hold only a part of that period, drop "
            "its rows."
        )
        warn(UnreliableWarning(text, kind="shrunken_date", date=date))


def warn_of_replaced_series(
    sales: Sales, added: CrossSectionalHierarchy, is_new: Mask, is_absent: Mask
) -> None:
    """Warn if new series come just as some stay away that lately always had a row.

    `is_new` marks bottom series of the `added` rows, and `is_absent` those of the history.
    """
    is_gone = is_absent & sales.has_row[-_LATEST:].all(axis=0)
    if is_gone.any() and not is_new.all():
        new = list(added.labels.index[added.bottom[is_new]])
        text = (
            f"The new rows have the new series {listed(new)}, and lack "
            f"{listed(sales.bottom_names(is_gone))}. If those have been renamed or have moved, "
            "they now count twice. Give each one name in the whole history, and call fit."
        )
        warn(UnreliableWarning(text, kind="replaced_series", subject=new))
