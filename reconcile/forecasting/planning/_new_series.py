"""Adds the series that only a plan has to a history, as series that have never sold."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from reconcile._messages import listed, suggestion
from reconcile._reading import find_codes, hierarchy_above, recoded_as
from reconcile.exceptions import InputError
from reconcile.forecasting.history._reading import labels_like
from reconcile.forecasting.history._settled import SettledSales
from reconcile.hierarchy import NULL, CrossSectionalHierarchy, KeyCodes
from reconcile.linalg import Array


class Grown(NamedTuple):
    """A `history` with any new series, and where the fit's series are in it.

    Attributes
    ----------
    history : SettledSales
    fitted_nodes : int array of shape (nodes of the fit,)
    fitted_bottom : int array of shape (bottom series of the fit,)
        Their places among the bottom series.
    """

    history: SettledSales
    fitted_nodes: Array
    fitted_bottom: Array

    @staticmethod
    def of(history: SettledSales) -> "Grown":
        """Add no series."""
        series = history.sales.series
        return Grown(history, np.arange(series.n_nodes), np.arange(series.n_bottom))

    def new_names(self) -> list[str]:
        """Name the bottom series that the fit lacks."""
        series = self.history.sales.series
        return [series.names[node] for node in np.delete(series.bottom, self.fitted_bottom)]

    def like(self, history: SettledSales) -> "Grown":
        """Add the same series to another history, which has those of the fit."""
        series = self.history.sales.series
        if series.n_nodes > len(self.fitted_nodes):
            history = _widened(history, series, self.fitted_bottom)
        return self._replace(history=history)

    def by_bottom(self, values: Array) -> Array:
        """Give an array with a row for each bottom series of the fit rows of zeros for the new."""
        return _placed(values, self.fitted_bottom, self.history.sales.series.n_bottom)

    def by_node(self, column: Array) -> Array:
        """Turn a column of the fit's forecasts into shape (nodes, slots), with new rows of 0."""
        values = column.reshape(len(self.fitted_nodes), -1)
        return _placed(values, self.fitted_nodes, self.history.sales.series.n_nodes)


def with_planned_series(
    history: SettledSales, keys: KeyCodes, rows: Array, address: Callable[[int], str]
) -> tuple[Grown, Array]:
    """Return the history with the new bottom series among some `keys`, and the node of each.

    Those stand in some `rows` of a plan, and an error begins with the `address` of one.
    """
    sales = history.sales
    old = sales.series
    nodes = sales.schema.nodes(keys, old)
    if (nodes >= 0).all():
        return Grown.of(history), nodes

    def error(is_meant: Array, subject: object, fault: str) -> InputError:
        meant = np.unique(rows[is_meant]).tolist()
        text = f"{address(meant[0])} cannot be planned. {fault}"
        return InputError(text, kind="plan_series", subject=subject, rows=meant, fault=fault)

    old_keys = old.labels.keys
    assert old_keys is not None and sales.schema.levels is not None
    keys = recoded_as(keys, old_keys)
    is_new = (nodes < 0) & (keys.codes != NULL).all(axis=0)
    new_codes = np.unique(keys.codes[:, is_new], axis=1)
    all_codes = np.hstack([old_keys.codes[:, old.bottom], new_codes])
    series = hierarchy_above(keys._replace(codes=all_codes), sales.schema.levels)
    assert series.labels.keys is not None
    codes = series.labels.keys.codes
    nodes = find_codes(keys.codes, codes)
    if (nodes < 0).any():
        (name,) = keys.take(np.flatnonzero(nodes < 0)[:1]).to_names()
        fault = (
            f"Its keys are those of no series: {name!r}.{suggestion(name, old.names)} To plan a "
            "series with no history, give all of its keys."
        )
        raise error(nodes < 0, name, fault)

    fitted_bottom = find_codes(old_keys.codes[:, old.bottom], codes[:, series.bottom])
    if (fitted_bottom < 0).any():
        fault = (
            f"The plan has parts of {listed(sales.bottom_names(fitted_bottom < 0))}, which the "
            "history does not split. Plan them whole, or split their history."
        )
        raise error(is_new, None, fault)

    # A name that differs from an old one only in capitals or spaces is hardly a new series.
    old_by_letters = {_letters(name): name for name in old.names}
    for node in np.unique(nodes[is_new]):
        name = series.names[node]
        if _letters(name) in old_by_letters:
            fault = (
                f"The history has {old_by_letters[_letters(name)]!r}, but no {name!r}. Spell it as "
                "the history does; or, if it is new, give it a name of its own."
            )
            raise error(nodes == node, name, fault)
    widened = _widened(history, series, fitted_bottom)
    return Grown(widened, find_codes(old_keys.codes, codes), fitted_bottom), nodes


def _letters(name: str) -> str:
    return "".join(name.split()).casefold()


def _widened(history: SettledSales, series: CrossSectionalHierarchy, places: Array) -> SettledSales:
    """Return the history over more bottom series. It has no regressors, as no model will see it."""

    def wide(values: Array, fill: float) -> Array:
        widened = np.full((*values.shape[:-1], series.n_bottom), fill, dtype=values.dtype)
        widened[..., places] = values
        return widened

    sales = history.sales
    labels = labels_like(nw.from_native(sales.form.labels), sales.schema, series)
    sales = replace(
        sales,
        series=series,
        bottom=wide(sales.bottom, np.nan),
        has_row=wide(sales.has_row, False),
        regressors={},
        form=sales.form._replace(labels=labels),
    )
    return replace(
        history,
        sales=sales,
        is_zero=wide(history.is_zero, False),
        is_closed_bottom=wide(history.is_closed_bottom, True),
        is_nonnegative=wide(history.is_nonnegative, True),
        stored_values=None,
    )


def _placed(values: Array, places: Array, count: int) -> Array:
    placed = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
    placed[places] = values
    return placed
