"""The caller's table about the future: regressors, overrides and limits."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._engine.plans import LIMITS
from reconcile._frames import label_texts
from reconcile._messages import listed, shown
from reconcile._reading import Rows, Schema, as_frame, numbers_of, read_grains
from reconcile._reading.time import Grain, distinct_grains, period_kind
from reconcile._typing import AnyFrame, Frame
from reconcile.exceptions import InputError
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._reading import (
    NO_CATEGORY,
    never_changes,
    read_categories,
    read_numbers,
)
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.hierarchy import encode
from reconcile.linalg import Array

_NO_GRAIN = "none"
_WRITTEN_GRAINS = ("week", "month", "quarter", "year")
_FOR_NEW_SERIES = "To plan a series with no history, pass spread='size'."


class Placed(NamedTuple):
    """The rows of a table that have some limit, once for each measure. Arrays have shape (rows,).

    Attributes
    ----------
    rows : Rows
    nodes : int array
        Each row's series in the history, or −1.
    dates : Index
        They have the type and the zone of the history's.
    grains, measures : arrays of str
    limits : dict of arrays
        "fixed", "lower" or "upper", with NaN for none.
    """

    rows: Rows
    nodes: Array
    dates: pd.Index
    grains: Array
    measures: Array
    limits: dict[str, Array]

    def take(self, rows: Array) -> "Placed":
        """Keep the rows at some positions."""
        return Placed(
            self.rows.take(rows),
            self.nodes[rows],
            self.dates[rows],
            self.grains[rows],
            self.measures[rows],
            {argument: values[rows] for argument, values in self.limits.items()},
        )

    def slots_among(self, lines: list[Timeline]) -> Array:
        """Return each row's place among the future periods of all lines. It must have one."""
        slots = np.full(len(self.nodes), -1)
        first_slot = 0
        for line in lines:
            period = line.dates[line.n_past :].get_indexer(self.dates)
            is_on_line = (self.grains == line.label) & (period >= 0)
            slots[is_on_line] = first_slot + period[is_on_line]
            first_slot += line.n_steps
        faults = {
            f"its keys are those of no series. Check their spelling. {_FOR_NEW_SERIES}": self.nodes,
            "its date is not among the forecasts. Check its date and grain, and h.": slots,
        }
        for fault, places in faults.items():
            rows = self.rows.position[places < 0]
            if len(rows):
                raise ValueError(f"Row {rows[0]} of future has an override or a limit, but {fault}")
        return slots


class FutureRows(NamedTuple):
    """The rows of a `frame`, with an item for each in `period`, `is_later` and `nodes`.

    `period` and `nodes` are −1 for a date or keys that are not ours. With no keys there are no
    `nodes`. `is_later` marks the dates after the history.
    """

    frame: AnyFrame
    period: Array
    is_later: Array
    nodes: Array | None
    given_keys: list[str]
    missing_keys: list[str]

    @property
    def is_stray(self) -> Array:
        """Mark the rows whose keys are those of no series."""
        if self.nodes is None:
            return np.zeros(len(self.period), dtype=bool)
        return self.nodes < 0


class Future:
    """A long table of future values, read with the schema of the history.

    A key column that it lacks is null. With no key column at all, a regressor holds for every
    series, and a limit is the total's.
    """

    def __init__(self, table: Frame, sales: Sales) -> None:
        self._sales = sales
        self.frame = as_frame(table)
        schema = sales.schema
        missing_keys = [name for name in schema.keys if name not in self.frame.columns]
        self._missing_keys = missing_keys
        self._nodes = None
        if len(missing_keys) == len(schema.keys):
            rows = Schema([], schema.time, spelling=schema.spelling).read(self.frame)
        else:
            # As a string, old versions of narwhals make a null the text "None".
            nulls = [nw.lit(None, nw.Float64).alias(name) for name in missing_keys]
            frame = self.frame
            if nulls:
                frame = frame.with_columns(*nulls)
            rows = schema.read(frame)
            self._nodes = schema.nodes(rows.keys, sales.series)[rows.series]
        rows.times.date.require_dates()
        self._rows = rows
        self._date_codes = rows.times.date.codes
        self._dates = sales.like_dates(rows.times.date.values)

    def has_column(self, name: str) -> bool:
        return name in self.frame.columns

    def rows_on(self, dates: pd.Index) -> FutureRows:
        """Place the rows among some future dates of the history's own grain."""
        period = dates.get_indexer(self._dates)[self._date_codes]
        finest = self._sales.frequency.grain
        if self._has_grains and finest is not None:
            coded = read_grains(self.frame, "grain", default=finest.word)
            lengths = [distinct_grains([label])[0].length for label in coded.values]
            period[np.array([length != finest.length for length in lengths])[coded.codes]] = -1
        try:
            is_later = np.asarray(self._dates > self._sales.dates[-1])[self._date_codes]
        except TypeError:
            raise ValueError(
                "The dates of future are not of the history's kind. Convert them, and mind their "
                "time zone."
            ) from None
        given_keys = [key for key in self._sales.schema.keys if key not in self._missing_keys]
        return FutureRows(self.frame, period, is_later, self._nodes, given_keys, self._missing_keys)

    def placed(self, by_measure: Mapping[str, Mapping[str, Array]], finest: str) -> Placed:
        """Return the rows with a value in some columns, which are by measure and by argument."""
        unset = np.full(len(self.frame), np.nan)
        columns = {
            argument: np.column_stack([given.get(argument, unset) for given in by_measure.values()])
            for argument in LIMITS
            if any(argument in given for given in by_measure.values())
        }
        rows, measure = np.nonzero(~np.isnan(list(columns.values())).all(axis=0))
        grains = self._grains(_NO_GRAIN)
        grains = np.where(grains == _NO_GRAIN, self._written_grains(finest), grains)
        return Placed(
            self._rows.take(rows),
            self._nodes_of_limits()[rows],
            self._dates[self._date_codes[rows]],
            grains[rows],
            np.array(list(by_measure), dtype=object)[measure],
            {argument: values[rows, measure] for argument, values in columns.items()},
        )

    def by_date(self, name: str, finest: str, nodes: Array) -> pd.DataFrame:
        """Return a column's rows of the grain `finest`, with shape (dates, `nodes`)."""
        given = numbers_of(self.frame, name, "the forecasts")
        row_nodes = np.zeros(len(given), dtype=int) if self._nodes is None else self._nodes
        column = pd.Index(nodes).get_indexer(row_nodes)
        is_used = column >= 0
        if self._has_grains:
            grains = read_grains(self.frame, "grain", default=finest)
            is_used &= np.asarray(grains.values == finest)[grains.codes]
        date_codes, period = np.unique(self._date_codes[is_used], return_inverse=True)
        values = np.full((len(date_codes), len(nodes)), np.nan)
        values[period, column[is_used]] = given[is_used]
        return pd.DataFrame(values, self._dates[date_codes])

    @property
    def _has_grains(self) -> bool:
        taken = [*self._sales.schema.keys, *self._sales.regressors]
        return self.has_column("grain") and "grain" not in taken

    def _nodes_of_limits(self) -> Array:
        self._refuse_misnamed_keys()
        if self._nodes is None:
            return np.full(len(self.frame), self._sales.total_node)
        return self._nodes

    def _grains(self, finest: str) -> Array:
        if not self._has_grains:
            return np.full(len(self.frame), finest, dtype=object)
        coded = read_grains(self.frame, "grain", default=finest)
        return coded.values.to_numpy()[coded.codes]

    def _written_grains(self, finest: str) -> Array:
        """Return `finest` for each row, unless its date is a longer period, such as "2025Q1"."""
        times = self.frame.get_column(self._sales.schema.time)
        if times.dtype.is_temporal():
            return np.full(len(times), finest, dtype=object)
        codes, cells = encode(times)
        own = self._sales.frequency.grain
        labels = np.full(len(cells), finest, dtype=object)
        for place, kind in enumerate(map(period_kind, label_texts(cells))):
            if own and kind in _WRITTEN_GRAINS and Grain.of(kind).length > own.length:
                labels[place] = kind
        return labels[codes]

    def _refuse_misnamed_keys(self) -> None:
        """Refuse a key under another name. Left unread, its limits would apply to a total."""
        schema = self._sales.schema
        known = {*schema.keys, schema.time, "grain"}
        others = [column for column in self.frame.columns if column not in known]
        for column, key in product(others, self._missing_keys):
            if self._stands_for(column, key):
                raise ValueError(
                    f"future has no column {key!r}, and its column {column!r} seems to name the "
                    f"series. Give the keys as the history does, in {listed(schema.keys)}; or "
                    f"drop {column!r}."
                )

    def _stands_for(self, column: str, key: str) -> bool:
        """Tell whether a column has a key's name in another case, or that key's values."""
        if str(column).strip().casefold() == str(key).casefold():
            return True
        if self.frame[column].dtype.is_numeric():
            return False
        series = self._sales.series
        values = pd.Index(self.frame[column].drop_nulls().to_numpy()).astype(str)
        is_label = np.zeros(len(values), dtype=bool)
        keys = series.labels.keys
        if keys is not None and key in keys.columns:
            is_label |= values.isin(keys.values[keys.columns.index(key)].astype(str))
        if self._nodes is None:  # With no keys at all, whole names count too.
            is_label |= values.isin(series.labels.index.delete(self._sales.total_node))
        return bool(is_label.any())


def future_regressors(
    future: Future | None, names: list[str], history: SettledSales, dates: pd.Index
) -> dict[str, Array]:
    """Return each regressor that the models need, with shape (dates, bottom series)."""
    sales = history.sales
    regressors = {}
    for name in names:
        past = history.regressor(name)
        is_static = never_changes(past)
        values = np.full((len(dates), sales.series.n_bottom), np.nan)
        stray_key = None
        if future is not None and future.has_column(name):
            rows = future.rows_on(dates)
            given = _read_column(rows, name, sales, dates)
            values = _at_the_bottom(rows, given, name, sales, dates)
            stray_key = _stray_key(rows, given)
            if _null_means_off(history, name):
                is_row = np.where(rows.period >= 0, 0.0, np.nan)
                values = np.fmax(values, _at_the_bottom(rows, is_row, name, sales, dates))
        elif not is_static:
            raise _error(
                f"The models use the column {name!r} as a regressor. Pass its future values, as in "
                "predict(h, future); or leave it out with regressors=.",
                name,
            )
        if is_static and stray_key is None:
            values = np.where(np.isnan(values), np.fmax.reduce(past), values)
        # A series that never had a value, such as an item with no price, needs none now.
        is_needed = ~history.is_closed_bottom & ~np.isnan(past).all(axis=0)
        _require_complete(np.isnan(values) & is_needed, name, sales, dates, stray_key)
        regressors[name] = values
    return regressors


def _null_means_off(history: SettledSales, name: str) -> bool:
    """Tell whether a flag's rows were null in the history too, as a left join leaves them."""
    sales = history.sales
    if name in sales.category_values or history.blank_of(name) is None:
        return False
    return bool((np.isnan(sales.bottom_regressor(name)) & sales.has_row).any())


def _read_column(rows: FutureRows, name: str, sales: Sales, dates: pd.Index) -> Array:
    """Return each row's number or code. It is NaN if there is none, or the date is another."""
    if name not in sales.category_values:
        return np.where(rows.period >= 0, read_numbers(rows.frame, name, "a regressor"), np.nan)
    known = sales.category_values[name]
    codes, values = read_categories(rows.frame, name, known)
    codes[rows.period < 0] = np.nan
    if NO_CATEGORY in values[len(known) :]:
        codes[codes == values.index(NO_CATEGORY)] = np.nan
    is_new = (codes >= len(known)) & ~rows.is_stray
    if is_new.any():
        row = int(is_new.argmax())
        raise _error(
            f"future has the value {values[int(codes[row])]!r} of {name!r} on "
            f"{shown(dates[rows.period[row]])}, and the history has only {listed(sorted(known))}. "
            "The models know nothing of it: use one of those.",
            name,
        )
    return codes


def _at_the_bottom(
    rows: FutureRows, given: Array, name: str, sales: Sales, dates: pd.Index
) -> Array:
    """Return shape (dates, bottom series). With keys left out, a row holds for all its parts."""
    series = sales.series
    nodes = rows.nodes
    if nodes is None:
        nodes = np.full(len(given), sales.total_node)
    used = np.flatnonzero(~np.isnan(given) & (nodes >= 0))
    cells = (rows.period[used], nodes[used])
    by_node = np.full((len(dates), series.n_nodes), np.nan)
    by_node[cells] = given[used]
    differs = by_node[cells] != given[used]
    if differs.any():
        row = used[differs.argmax()]
        date = shown(dates[rows.period[row]])
        if rows.missing_keys:
            raise _error(
                f"future has several values of {name!r} for one date, {date}, and no keys to tell "
                f"them apart. Add the history's columns {listed(rows.missing_keys)}.",
                name,
            )
        raise _error(
            f"future has several values of {name!r} for {series.names[nodes[row]]!r} on {date}. "
            "Keep one.",
            name,
        )
    if rows.nodes is None:
        return np.repeat(by_node[:, [sales.total_node]], series.n_bottom, axis=1)
    if not rows.missing_keys:
        return by_node[:, series.bottom]
    # The finest rows come last, so that they overrule those of their sums.
    values = np.full((len(dates), series.n_bottom), np.nan)
    parts = series.constraints.summing.tocsr()
    for node in sorted(set(nodes[used]), key=lambda node: -parts[[node]].nnz):
        is_given = ~np.isnan(by_node[:, node])
        values[np.ix_(is_given, parts[[node]].indices)] = by_node[is_given, node, None]
    return values


def _stray_key(rows: FutureRows, given: Array) -> str | None:
    """Return the keys of the first row that has a value, and belongs to no series."""
    is_stray = rows.is_stray & ~np.isnan(given)
    if not is_stray.any():
        return None
    keys = rows.frame[rows.given_keys].row(int(is_stray.argmax()))
    return "/".join(f"{name}={key}" for name, key in zip(rows.given_keys, keys, strict=True))


def _require_complete(
    is_missing: Array, name: str, sales: Sales, dates: pd.Index, stray_key: str | None
) -> None:
    if not is_missing.any():
        return
    period = int(is_missing.any(axis=1).argmax())
    lacking = sales.bottom_names(is_missing[period])
    advice = "Give a value for each bottom series and date, or leave out the keys to mean all."
    if stray_key is not None:
        advice = f"Its rows for {stray_key!r} are those of no series: check the spelling."
    elif is_missing.all():
        advice = f"Check its dates. {advice}"
    raise _error(
        f"future has no value of {name!r} for {listed(lacking)} on {shown(dates[period])}. "
        + advice,
        name,
        series=lacking,
        date=dates[period],
    )


def _error(text: str, name: str, **facts: object) -> InputError:
    return InputError(text, kind="future_regressor", subject=name, override="regressors", **facts)
