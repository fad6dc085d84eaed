"""One hierarchy of a long table: its history, and a fitted reconciler for each model."""

from collections.abc import Iterator

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._messages import listed, warn
from reconcile._steps import is_search
from reconcile._validation import Columns, History
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy, KeyCodes
from reconcile.linalg import Array, has_gaps, map_rows
from reconcile.reconcilers import Reconciler, fit_inner
from reconcile.tables._layout import Grid, Layout, series_of
from reconcile.tables._rows import Rows
from reconcile.tables._series import find, from_series, in_terms_of

_MISMATCH = 0.01  # Of an aggregate's size. Published totals are often off by their rounding.


class Group:
    """Keeps the history, so that it can fit again when the series change at forecast time."""

    def __init__(
        self, layout: Layout, rows: Rows, target: Array | None, past: dict[str, Array | None]
    ) -> None:
        rows = layout.cleaned(rows)
        self.layout, self.hierarchy = layout, layout.hierarchy(rows)
        self.calendar = layout.calendar(rows)
        grid = layout.grid(rows, self.hierarchy, self.calendar, is_history=target is not None)
        if self.hierarchy.n_nodes == self.hierarchy.n_bottom:
            warn(
                "The table has no aggregate rows, so there is nothing to reconcile. They need a "
                "null in the keys that they sum over, or a marker that you name."
            )
        self.actuals = None if target is None else self._checked_actuals(grid.wide(target))
        horizon = None if rows.origin is None else grid.horizon
        self.histories = {
            model: History(
                None if values is None or target is None else grid.wide(values),
                self.actuals,
                horizon,
            )
            for model, values in past.items()
        }
        self.reconcilers: dict[str, Reconciler] = {}

    def fit(self, reconciler: BaseEstimator) -> "Group":
        self.reconcilers = {
            model: _fitted(reconciler, past, self.hierarchy)
            for model, past in self.histories.items()
        }
        self._template = reconciler
        return self

    def prepare(self, rows: Rows, models: list[str]) -> tuple[Grid, dict[str, Reconciler]]:
        """Place forecast rows, and return the reconcilers for their series."""
        rows, hierarchy, fitted = self.layout.cleaned(rows), self.hierarchy, self.reconcilers
        if self.layout.levels is not None:
            known = series_of(hierarchy).labels.keys
            assert known is not None
            rows = rows._replace(keys=in_terms_of(rows.keys, known))
            if (changed := self._changed_series(rows.keys, known)) is not None:
                hierarchy, source = self._rebuilt(changed, known)
                fitted = {
                    model: _fitted(
                        self._template, _rearranged(self.histories[model], source), hierarchy
                    )
                    for model in models
                }
        return self.layout.grid(rows, hierarchy, self.calendar, is_history=False), fitted

    def _checked_actuals(self, actuals: Array) -> Array:
        summed = map_rows(self.hierarchy.constraints.sum_up, actuals)
        gaps, sizes = (np.nansum(np.abs(part), axis=0) for part in (actuals - summed, actuals))
        if len(off := np.flatnonzero(gaps > _MISMATCH * sizes + 1e-9 * sizes.max())):
            warn(
                f"The past actuals of {self.hierarchy.labels.listed(off)} are not the sums of "
                "their parts. Check the structure, the dates, and that no series is missing."
            )
        return np.where(np.isnan(actuals), summed, actuals) if has_gaps(actuals) else actuals

    def _changed_series(self, keys: KeyCodes, known: KeyCodes) -> KeyCodes | None:
        """Return the series to reconcile, unless they are those of the history.

        A bottom series with no forecast rows has ended if its last actual is missing or zero.
        """
        series, is_new = series_of(self.hierarchy), find(keys.codes, known.codes) < 0
        absent = series.bottom[find(known.codes[:, series.bottom], keys.codes) < 0]
        ended = np.zeros(series.n_nodes, dtype=bool)
        if self.actuals is not None:
            ended[absent] = (
                np.nan_to_num(self.actuals[-1].reshape(series.n_nodes, -1)[absent, -1]) == 0
            )
        if len(unknown := absent[~ended[absent]]):
            warn(
                f"The table has no forecasts for {series.labels.listed(unknown)}, so the sums "
                "that they are part of leave room for them. Add rows of zeros if they have ended."
            )
        if ended.any():
            warn(
                f"{series.labels.listed(np.flatnonzero(ended))} have neither forecasts nor a last "
                "actual, so they are taken to have ended."
            )
        if not is_new.any() and not ended.any():
            return None
        has_parts = abs(series.constraints.summing) @ ~ended[series.bottom] > 0
        kept = has_parts | (find(known.codes, keys.codes) >= 0)
        return keys._replace(codes=np.hstack([known.codes[:, kept], keys.codes[:, is_new]]))

    def _rebuilt(self, keys: KeyCodes, known: KeyCodes) -> tuple[Hierarchy, Array]:
        """Return the hierarchy of `keys`, and each node's column in the history, or −1."""
        assert self.layout.levels is not None
        series = from_series(keys, self.layout.levels)
        assert series.labels.keys is not None
        source, width = find(series.labels.keys.codes, known.codes), self.hierarchy.grid.width
        if (source < 0).any() and not any(past.X is not None for past in self.histories.values()):
            warn(
                f"There is no history for {listed(series.labels.keys.take(source < 0).to_names())}."
            )
        if not isinstance(self.hierarchy, CrossTemporalHierarchy):
            return series, source
        cells = np.where(source[:, None] < 0, -1, source[:, None] * width + np.arange(width))
        return CrossTemporalHierarchy(series, self.hierarchy.temporal), cells.ravel()


def reconciled_columns(
    model: str, fitted: Reconciler, grid: Grid, base: Array, coverages: Array
) -> Iterator[tuple[str, Array]]:
    """Yield the name and the values, for the grid's rows, of each output column of one model."""
    batch = grid.batch(base)
    values = grid.long(fitted.run(batch))
    if has_gaps(values):
        first = grid.rows.described(int(np.isnan(values).argmax()))
        warn(
            f"The other forecasts do not determine {np.isnan(values).sum():,} of {model!r}, such "
            f"as {first}."
        )
    yield model, values
    if fitted.capabilities().intervals:
        tails = np.column_stack([1 - coverages, 1 + coverages]).ravel() / 2
        ends = fitted.quantiles(batch, tails)
        for name, end in zip(interval_names(model, coverages), ends, strict=True):
            yield name, grid.long(end)


def interval_names(model: str, coverages: Array) -> list[str]:
    return [f"{model}-{end}-{100 * coverage:g}" for coverage in coverages for end in ("lo", "hi")]


def _rearranged(history: History, source: Array) -> History:
    X, y = (
        None if part is None else np.where(source < 0, np.nan, part[:, source])
        for part in (history.X, history.y)
    )
    return History(X, y, history.horizon)


def _fitted(reconciler: BaseEstimator, history: History, hierarchy: Hierarchy) -> Reconciler:
    if not is_search(reconciler):
        return fit_inner(reconciler, history, Columns(hierarchy))
    search = clone(reconciler)
    unset = [
        name
        for name, value in search.get_params().items()
        if name.endswith("__hierarchy") and value is None
    ]
    best = (
        search.set_params(**dict.fromkeys(unset, hierarchy))
        .fit(history.X, history.y)
        .best_estimator_
    )
    return best if isinstance(best, Reconciler) else fit_inner(best, history, Columns(hierarchy))
