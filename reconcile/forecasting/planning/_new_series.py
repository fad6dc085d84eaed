"""Adds the series that only a plan has to a history, as series that have never sold."""

from dataclasses import replace
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from reconcile._messages import listed, suggestion, warn
from reconcile._schema import find_codes, hierarchy_above, recoded_as
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.forecasting._future import Placed
from reconcile.forecasting.history._reading import labels_like
from reconcile.forecasting.history._settled import SettledSales
from reconcile.hierarchy import NULL, CrossSectionalHierarchy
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

    def like(self, history: SettledSales) -> "Grown":
        """Add the same series to another history, which has those of the fit."""
        series = self.history.sales.series
        if series.n_nodes > len(self.fitted_nodes):
            history = _widened(history, series, self.fitted_bottom)
        return self._replace(history=history)

    def by_bottom(self, values: Array) -> Array:
        """Give an array with a row for each bottom series of the fit rows of zeros for the new."""
        return _placed(values, self.fitted_bottom, self.history.sales.series.n_bottom)

    def by_node(self, values: Array) -> Array:
        """Give an array with a row for each node of the fit rows of zeros for the new."""
        return _placed(values, self.fitted_nodes, self.history.sales.series.n_nodes)


def with_planned_series(history: SettledSales, placed: Placed) -> tuple[Grown, Array]:
    """Return the history with the plan's new bottom series, and the node of each of its rows."""
    sales = history.sales
    old = sales.series
    if (placed.nodes >= 0).all():
        return Grown(history, np.arange(old.n_nodes), np.arange(old.n_bottom)), placed.nodes
    old_keys = old.labels.keys
    assert old_keys is not None and sales.schema.levels is not None
    keys = recoded_as(placed.rows.keys, old_keys)
    unknown = keys.codes[:, np.unique(placed.rows.series[placed.nodes < 0])]
    new_codes = np.unique(unknown[:, (unknown != NULL).all(axis=0)], axis=1)
    all_codes = np.hstack([old_keys.codes[:, old.bottom], new_codes])
    series = hierarchy_above(keys._replace(codes=all_codes), sales.schema.levels)
    assert series.labels.keys is not None
    codes = series.labels.keys.codes

    nodes = find_codes(keys.codes, codes)[placed.rows.series]
    _require_series(placed, nodes, old)
    fitted_nodes = find_codes(old_keys.codes, codes)
    fitted_bottom = find_codes(old_keys.codes[:, old.bottom], codes[:, series.bottom])
    if (fitted_bottom < 0).any():
        raise InputError(
            f"The plan has parts of {listed(sales.bottom_names(fitted_bottom < 0))}, which the "
            "history does not split. Plan them whole, or split their history.",
            kind="plan_series",
            rows=placed.rows.position[placed.nodes < 0].tolist(),
        )
    names = keys._replace(codes=new_codes).to_names()
    _refuse_misspelt(names, placed, old)
    _report_new(names)
    return Grown(_widened(history, series, fitted_bottom), fitted_nodes, fitted_bottom), nodes


def _require_series(placed: Placed, nodes: Array, old: CrossSectionalHierarchy) -> None:
    unknown = np.flatnonzero(nodes < 0)
    if not len(unknown):
        return
    (name,) = placed.rows.keys.take(placed.rows.series[unknown[:1]]).to_names()
    fault = (
        f"Its keys are those of no series: {name!r}.{suggestion(name, old.names)} To plan a series "
        "with no history, give all of its keys."
    )
    raise _series_error(name, placed.rows.position[unknown].tolist(), fault)


def _refuse_misspelt(names: list[str], placed: Placed, old: CrossSectionalHierarchy) -> None:
    """A name that differs from an old one only in capitals or spaces is hardly a new series."""
    old_by_letters = {_letters(name): name for name in old.names}
    for name in names:
        if _letters(name) in old_by_letters:
            names_of_rows = np.array(placed.rows.keys.to_names())[placed.rows.series]
            rows = placed.rows.position[names_of_rows == name].tolist()
            fault = (
                f"The history has {old_by_letters[_letters(name)]!r}, but no {name!r}. Spell it as "
                "the history does; or, if it is new, give it a name of its own."
            )
            raise _series_error(name, rows, fault)


def _letters(name: str) -> str:
    return "".join(name.split()).casefold()


def _series_error(name: str, rows: list[int], fault: str) -> InputError:
    text = f"Row {rows[0]} of future cannot be planned. {fault}"
    return InputError(text, kind="plan_series", subject=name, rows=rows, fault=fault)


def _report_new(names: list[str]) -> None:
    text = (
        f"The plan has {listed(names)}, with no history. Each is taken for a new series, and added "
        "to its sums. If it is not new, check its spelling."
    )
    warn(AssumptionWarning(text, kind="plan_new_series", subject=names, override="future"))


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
