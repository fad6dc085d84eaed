"""Forecasts whose series are not those of the history: some are new, have ended or have moved."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconcile._engine.solving._absent import warn_of_ended
from reconcile._messages import listed, warn
from reconcile._reading import cross_section_of, find_codes, hierarchy_of, nested_pairs
from reconcile._steps import History
from reconcile.exceptions import AssumptionWarning, FallbackWarning
from reconcile.hierarchy import (
    NULL,
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    KeyCodes,
    Level,
)
from reconcile.linalg import Array


class ChangedSeries(NamedTuple):
    """The `hierarchy` of some forecasts, and each of its series' place in the history's, or −1."""

    hierarchy: Hierarchy
    source: Array

    def rearranged(self, history: History) -> History:
        """Return a history in the new order of nodes, with NaN for new series."""
        width = self.hierarchy.grid.width
        cells = (self.source[:, None] * width + np.arange(width)).ravel()
        is_new = np.repeat(self.source < 0, width)

        def in_new_order(values: Array | None) -> Array | None:
            if values is None:
                return None
            reordered = np.take(values, cells, axis=1)
            reordered[:, is_new] = np.nan
            return reordered

        return replace(history, X=in_new_order(history.X), y=in_new_order(history.y))


def find_changes(
    hierarchy: Hierarchy,
    old: CrossSectionalHierarchy,
    keys: KeyCodes,
    levels: list[Level],
    has_ended: Array,
    *,
    is_guess: bool,
) -> ChangedSeries | None:
    """Compare the forecasts' `keys`, coded as the history's are, with its `old` cross-section.

    Bottom series with no rows are dropped if `has_ended` marks them, or if they have moved to
    another parent. If that mark `is_guess`, a warning says so. This is None if nothing has changed.
    """
    known = old.labels.keys
    assert known is not None
    is_new = find_codes(keys.codes, known.codes) < 0
    is_present = find_codes(known.codes, keys.codes) >= 0
    absent = old.bottom[~is_present[old.bottom]]
    new_bottom = keys.take(is_new & (keys.codes != NULL).all(axis=0))
    moved_from, moved_to = _find_moves(known, absent, new_bottom, levels)
    ended = np.setdiff1d(absent[has_ended[absent]], moved_from)
    if is_guess and len(ended):
        warn_of_ended(old.labels.listed(ended), [old.names[node] for node in ended])
    if len(moved_from):
        text = (
            f"{old.labels.listed(moved_from)} are taken to have moved to "
            f"{listed(moved_to.to_names())}."
        )
        names = [old.names[node] for node in moved_from]
        warn(AssumptionWarning(text, kind="moved", subject=names, override="structure"))
    is_gone = np.isin(old.bottom, np.concatenate([ended, moved_from]))
    if not is_new.any() and not is_gone.any():
        return None

    has_live_part = abs(old.constraints.summing) @ ~is_gone > 0
    codes = np.hstack([known.codes[:, is_present | has_live_part], keys.codes[:, is_new]])
    new = hierarchy_of(keys._replace(codes=codes), levels)
    assert new.labels.keys is not None
    source = find_codes(new.labels.keys.codes, known.codes)
    if len(moved_from):
        source[find_codes(moved_to.codes, new.labels.keys.codes)] = moved_from
    if isinstance(hierarchy, CrossTemporalHierarchy):
        return ChangedSeries(CrossTemporalHierarchy(new, hierarchy.temporal), source)
    return ChangedSeries(new, source)


def warn_of_new_series(changed: ChangedSeries, *, counts_sums: bool) -> None:
    """Name the series that the history lacks. Unless it `counts_sums`, only the bottom ones."""
    series = cross_section_of(changed.hierarchy)
    nodes = np.flatnonzero(changed.source < 0)
    if not counts_sums:
        nodes = np.intersect1d(nodes, series.bottom)
    if len(nodes):
        text = f"There is no history for {series.labels.listed(nodes)}."
        names = [series.names[node] for node in nodes]
        warn(FallbackWarning(text, kind="new_series", subject=names))


def _find_moves(
    known: KeyCodes, absent: Array, new_bottom: KeyCodes, levels: list[Level]
) -> tuple[Array, KeyCodes]:
    """Return the `absent` nodes that are back under another parent, and their new keys.

    A key that another nests in can change while the series stays the same.
    """
    if not new_bottom.codes.size:
        return absent[:0], new_bottom
    is_innermost = np.ones(len(known.columns), dtype=bool)
    for outer, _ in nested_pairs(known.columns, levels):
        is_innermost[outer] = False
    matches = find_codes(new_bottom.codes[is_innermost], known.codes[is_innermost][:, absent])
    return absent[matches[matches >= 0]], new_bottom.take(matches >= 0)
