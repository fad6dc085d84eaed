"""The meaning of a long table's columns, settled once and used for every later table."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from math import lcm
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import label_texts
from reconcile._messages import advice, listed, require_choice, setting, warn
from reconcile._reading._long_frames import as_list, column_of, numbers_of, numeric_columns
from reconcile._reading._series import (
    Rows,
    cross_section_of,
    find_codes,
    hierarchy_of,
    nodes_by_name,
    recoded_as,
    single_series,
)
from reconcile._reading._sums_or_means import Amounts, unmarked_totals
from reconcile._reading._totals import Totals, read_totals
from reconcile._reading.time import Clock, Coded, RowTimes, Spelling, grain_label, read_time_column
from reconcile._typing import AnyFrame, Names
from reconcile.exceptions import AssumptionWarning, ReconcileWarning
from reconcile.hierarchy import (
    NULL,
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    CyclicHierarchy,
    Hierarchy,
    KeyCodes,
    Level,
    TemporalHierarchy,
    encode,
    encode_keys,
    first_rows,
    group_ids,
    parse_formula,
)
from reconcile.linalg import Array

# Months of 28 to 31 days, and days of 23 to 25 hours, have orders of 20 or more within 15%.
_LEAST_UNEVEN_ORDER = 20
_UNEVEN_RATIO = 1.15


@dataclass(frozen=True)
class Schema:
    """Which columns of a table say where a row belongs, and how they are spelt.

    `Schema.of` makes it from the user's arguments, and `settle` adds what the first table shows.
    After that, `read` takes any table in the same way.

    Attributes
    ----------
    keys : list of str
        The key columns; or the column of names, for a `given` hierarchy; or none, for one series.
    levels : list of tuples of str, or None
        The levels of the formula, if there is one.
    given : Hierarchy or None
        The user's own hierarchy.
    by : list of str
        The columns that split the table into separate hierarchies.
    time, order, grain, end, origin : str or None
        The columns of `RowTimes`.
    period, aggregation, dated_by
        As in `TableReconciler`.
    totals : Totals
    spelling : Spelling
    roles : dict
        What each column of the first table is for, as in `TableReconciler.roles_`.
    """

    keys: list[str]
    time: str
    levels: list[Level] | None = None
    given: Hierarchy | None = None
    by: list[str] = field(default_factory=list)
    order: str | None = None
    grain: str | None = None
    end: str | None = None
    origin: str | None = None
    period: int | None = None
    aggregation: str = "sum"
    dated_by: str = "auto"
    totals: Totals = field(default_factory=Totals)
    spelling: Spelling = field(default_factory=Spelling)
    roles: Mapping[Any, str] = field(default_factory=dict)

    @staticmethod
    def of(
        structure: str | Hierarchy | None,
        columns: list[str],
        *,
        id: str = "unique_id",
        by: Names | None = None,
        markers: Names | None = None,
        **time_settings: Any,
    ) -> "Schema":
        """Check the user's arguments, for a table with these columns."""
        schema = Schema([], by=as_list(by), totals=totals_marked_by(markers), **time_settings)
        _check_settings(schema, structure)
        if isinstance(structure, str):
            levels = parse_formula(structure, [name for name in columns if isinstance(name, str)])
            schema = replace(schema, keys=list(levels[-1]), levels=levels)
        elif isinstance(structure, CrossSectionalHierarchy | CrossTemporalHierarchy):
            schema = replace(schema, keys=[id], given=structure)
        else:
            schema = replace(schema, given=structure)
        if schema.origin in (*schema.keys, schema.time):
            return replace(schema, origin=None)
        return schema

    @property
    def is_calendar(self) -> bool:
        return self.grain is not None or self.end is not None

    @property
    def time_columns(self) -> list[str]:
        names = (self.time, self.order, self.grain, self.end, self.origin)
        return [name for name in names if name is not None]

    @property
    def clock(self) -> Clock:
        """A clock that has the user's settings, and has seen no dates yet."""
        if self.is_calendar:
            return Clock("calendar", self.dated_by)
        if self.order is not None:
            return Clock("cycles", self.dated_by)
        return Clock()

    def require_sums_along_time(self) -> None:
        """Raise unless a column says what adds up along time, for a structure that needs one."""
        if self.order is None and not self.is_calendar:
            raise ValueError(
                "This structure is temporal, so name the column of aggregation orders in "
                + setting("order")
                + advice(", or of grains in ", setting("grain"))
                + "."
            )

    def settle(
        self, frame: AnyFrame, amounts: Array | None = None, *, is_history: bool = False
    ) -> tuple["Schema", Rows]:
        """Read the first table. Return this schema with all that it settles, and its rows.

        `amounts` is a column of its numbers, which can show that a "Total" is only a name, or that
        a name is a total's. If the table `is_history`, they are the actuals of bottom series.
        """
        series, keys, groups = self._read_series(frame)
        times, spelling = self._read_times(frame)
        rows = Rows(np.arange(len(frame)), series, keys, times, groups)
        if self.levels is None:
            return replace(self, spelling=spelling), rows
        evidence = None
        if amounts is not None:
            evidence = self._evidence(frame, amounts, series, times.date, is_history)
        keys, totals, assumed = read_totals(keys, self.levels, self.totals, groups, evidence)
        rows = rows._replace(keys=keys)
        for assumption in assumed:
            warn(assumption)
        if evidence and (doubt := unmarked_totals(rows, self.levels, evidence)):
            warn(doubt)
        return replace(self, totals=totals, spelling=spelling), rows

    def totals_of_history(self, frame: AnyFrame, actuals: Array) -> Totals:
        """Return the totals that `settle` would find, without reading the dates."""
        assert self.levels is not None
        series, keys, groups = self._read_series(frame)
        date = Coded(*encode(frame.get_column(self.time)))
        evidence = self._evidence(frame, actuals, series, date, is_history=True)
        return read_totals(keys, self.levels, self.totals, groups, evidence).settled

    def read(self, frame: AnyFrame) -> Rows:
        """Read a later table as the first was read."""
        return self.settle(frame)[1]

    def hierarchy(self, rows: Rows) -> Hierarchy:
        """Return what adds up among one group's rows. On a calendar, that is across series."""
        if isinstance(self.given, CyclicHierarchy):
            return self.given
        series = self.cross_section(rows)
        if self.order is None:
            return series
        temporal = self._temporal_hierarchy(rows.times.kinds().values.tolist())
        if not self.keys:
            return temporal
        return CrossTemporalHierarchy(series, temporal)

    def cross_section(self, rows: Rows) -> CrossSectionalHierarchy:
        """Return the hierarchy of the series that some rows have, or the user's own."""
        if self.levels is not None:
            return hierarchy_of(rows.keys, self.levels)
        if self.given is not None:
            return cross_section_of(self.given)
        return single_series()

    def nodes(self, keys: KeyCodes, hierarchy: Hierarchy) -> Array:
        """Return the place of each series in the cross-section of `hierarchy`, or −1."""
        if not self.keys:
            return np.zeros(keys.codes.shape[1], dtype=np.intp)
        series = cross_section_of(hierarchy)
        if self.levels is None:
            return nodes_by_name(keys, series)
        known = series.labels.keys
        assert known is not None
        if keys.values is not known.values:
            keys = recoded_as(keys, known)
        return find_codes(keys.codes, known.codes)

    def _evidence(
        self, frame: AnyFrame, values: Array, series: Array, date: Coded, is_history: bool
    ) -> Amounts:
        others = partial(_other_numbers, frame, [*self.keys, *self.by, *self.time_columns])
        return Amounts(values, series, date, np.arange(series.max() + 1), is_history, others)

    def _read_series(self, frame: AnyFrame) -> tuple[Array, KeyCodes, KeyCodes | None]:
        """Return each row's series, and the keys and the group of each series."""
        columns = {name: column_of(frame, name, "the keys") for name in self.keys}
        columns |= {name: column_of(frame, name, setting("by")) for name in self.by}
        if not columns:
            return np.zeros(len(frame), dtype=np.intp), unnamed_series(1), None
        of_rows = encode_keys(columns, list(columns))
        series = group_ids(of_rows.codes)
        of_series = of_rows.take(first_rows(series))
        keys = _select(of_series, self.keys) or unnamed_series(of_series.codes.shape[1])
        return series, keys, _select(of_series, self.by)

    def _read_times(self, frame: AnyFrame) -> tuple[RowTimes, Spelling]:
        date, spelling = read_time_column(
            column_of(frame, self.time, setting("time")), self.spelling
        )
        kind = None
        end = None
        origin = None
        if self.grain is not None:
            kind = read_grains(frame, self.grain)
        if self.order is not None:
            kind = _read_orders(frame, self.order)
        if self.end is not None:
            end, spelling = read_time_column(column_of(frame, self.end, setting("end")), spelling)
        if self.origin is not None and self.origin in frame.columns:
            origin, _ = read_time_column(frame.get_column(self.origin), spelling)
        return RowTimes(date, kind, end, origin), spelling

    def _temporal_hierarchy(self, orders: list[int]) -> TemporalHierarchy:
        if self.period is not None:
            return TemporalHierarchy(self.period, orders, aggregation=self.aggregation)
        for shorter, longer in pairwise(orders):
            if shorter >= _LEAST_UNEVEN_ORDER and longer < _UNEVEN_RATIO * shorter:
                raise ValueError(
                    f"The orders {listed(orders)} are periods of unequal length, as months are, or "
                    "days when the clock changes. Those make no fixed cycle: name a column of "
                    "grains in " + setting("grain") + "."
                )
        return TemporalHierarchy(lcm(*orders), orders, aggregation=self.aggregation)


def totals_marked_by(markers: Names | None) -> Totals:
    """Read the argument `markers`. Given at all, it is the only thing that marks a total."""
    if markers is None:
        return Totals()
    return Totals(frozenset(label_texts(as_list(markers))), reads_subtotals=False)


def unnamed_series(count: int) -> KeyCodes:
    """Return the keys of series in a table that has no key column."""
    return KeyCodes(["series"], [pd.array([""])], np.full((1, count), NULL, dtype=np.int32))


def read_grains(frame: AnyFrame, name: str, default: str | None = None) -> Coded:
    """Read a column of grains. A null is an error, unless there is a `default`."""
    codes, values = encode(column_of(frame, name, setting("grain")))
    labels = [grain_label(text) for text in label_texts(values)]
    if (codes == NULL).any():
        if default is None:
            row = np.argmax(codes == NULL)
            raise ValueError(f"Column {name!r} has no grain in row {row}. Fill it in.")
        labels.append(default)
    ranks, sorted_labels = pd.factorize(pd.Index(labels, dtype=object), sort=True)
    return Coded(ranks.astype(np.int32)[codes], sorted_labels)


def _check_settings(schema: Schema, structure: object) -> None:
    require_choice("dated_by", schema.dated_by, ("auto", "start", "end"))
    if schema.is_calendar and (schema.order is not None or isinstance(structure, CyclicHierarchy)):
        cycles = setting("order") + " for fixed cycles"
        raise ValueError(
            "Pass " + cycles + ", or " + setting("grain") + " for a calendar, but not both."
        )
    if schema.order is None and schema.aggregation != "sum":
        raise ValueError(
            f"aggregation={schema.aggregation!r} is for fixed cycles along time, with order=. "
            "Across series, and on a calendar, there are only sums."
        )
    if isinstance(structure, CyclicHierarchy):
        schema.require_sums_along_time()
    if not isinstance(structure, str | Hierarchy | None):
        raise TypeError(
            f"structure must be a formula such as 'state/store', or a hierarchy; got {structure!r}."
        )


def _read_orders(frame: AnyFrame, name: str) -> Coded:
    numbers = numbers_of(frame, name, setting("order"))
    codes, orders = pd.factorize(numbers, sort=True, use_na_sentinel=False)
    if not np.all(orders >= 1) or (orders % 1).any():
        raise ValueError(
            f"Column {name!r} must give each row's number of finest periods: 1 for a month, 3 for "
            "a quarter, and so on."
        )
    return Coded(codes, pd.Index(orders.astype(np.int64)))


def _select(keys: KeyCodes, names: list[str]) -> KeyCodes | None:
    """Return some of the key columns, or None for none."""
    if not names:
        return None
    positions = [keys.columns.index(name) for name in names]
    values = [keys.values[position] for position in positions]
    return KeyCodes(list(names), values, keys.codes[positions])


def _other_numbers(frame: AnyFrame, taken: list[str]) -> Iterator[Array]:
    for name in numeric_columns(frame.to_native(), frame, leaving_out=taken):
        values = numbers_of(frame, name, "the totals", is_limit=True)
        yield np.where(np.isinf(values), np.nan, values)


class Assumption(NamedTuple):
    """One row of `assumptions_`. The fields are those of the warning, as plain text."""

    kind: str
    subject: str
    text: str
    override: str


def assumptions_among(warnings: Iterable[ReconcileWarning]) -> list[Assumption]:
    """Return the readings of the data among some warnings, whether or not they were shown."""
    return [
        Assumption(warning.kind, _as_text(warning.subject), str(warning), warning.override or "")
        for warning in warnings
        if isinstance(warning, AssumptionWarning)
    ]


def assumptions_frame(assumptions: list[Assumption]) -> pd.DataFrame:
    """Return the frame that users see. It is not stored, as pandas' pickles vary by version."""
    return pd.DataFrame(assumptions, columns=list(Assumption._fields), dtype=object)


def _as_text(subject: object) -> str:
    if isinstance(subject, list | tuple):
        return ", ".join(map(str, subject))
    return "" if subject is None else str(subject)
