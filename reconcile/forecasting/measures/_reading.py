"""Reads a table into a history for each target, whose messages must say which one they concern."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import NamedTuple, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._messages import (
    RecordedAssumption,
    add_context,
    advice,
    held_back,
    listed,
    prefixed,
    setting,
    shown,
    warn,
)
from reconcile._reading import (
    NamedRatios,
    Ratio,
    Schema,
    as_frame,
    as_list,
    is_lazy,
    numbers_of,
    numeric_columns,
    quotient,
    read_ratios,
    require_measures,
    warn_of_other_units,
)
from reconcile._typing import Frame, Names
from reconcile.exceptions import AssumptionWarning, ReconcileWarning
from reconcile.forecasting._options import MEASURE, ForecastOptions
from reconcile.forecasting.history._joining import with_new_rows
from reconcile.forecasting.history._reading import read_sales
from reconcile.forecasting.history._sales import Sales

_Result = TypeVar("_Result")


class MeasureMessages:
    """Gathers the warnings of work on each measure. `measure_messages` makes it."""

    def __init__(self, is_listed: bool) -> None:
        self._is_listed = is_listed
        self._held: dict[str, list[ReconcileWarning]] = {}

    @contextmanager
    def about(self, measure: str) -> Iterator[None]:
        """Keep the warnings of some work, and begin its errors with a listed measure's name."""
        place = measure if self._is_listed else None
        with held_back() as held, prefixed(place, warnings_too=False):
            self._held[measure] = held
            yield

    def forget(self, measure: str, kind: str) -> None:
        """Drop the warnings of one kind, which another measure has made untrue."""
        self._held[measure] = [warning for warning in self._held[measure] if warning.kind != kind]

    def pass_on(self) -> None:
        """Give a warning that all measures share once, and begin any other with its measure."""
        given = [set(map(_identity, held)) for held in self._held.values()]
        shared = {}
        for measure, held in self._held.items():
            for warning in held:
                if not all(_identity(warning) in of_measure for of_measure in given):
                    warning = copy(warning)
                    add_context(warning, before=f"{measure}: ")
                    vars(warning)["measure"] = measure
                shared[_identity(warning)] = warning
        for warning in shared.values():
            warn(warning)


def _identity(warning: ReconcileWarning) -> tuple[type, str]:
    """The same words may be a warning for one measure, and only recorded for another."""
    return type(warning), str(warning)


@contextmanager
def measure_messages(*, is_listed: bool) -> Iterator[MeasureMessages]:
    """Pass the gathered warnings on at the end. `is_listed` is as in `FittedMeasures`."""
    messages = MeasureMessages(is_listed)
    yield messages
    messages.pass_on()


def for_each(
    measures: Iterable[str], work: Callable[[str], _Result], *, is_listed: bool
) -> dict[str, _Result]:
    """Do some work for each measure."""
    results = {}
    with measure_messages(is_listed=is_listed) as messages:
        for measure in measures:
            with messages.about(measure):
                results[measure] = work(measure)
    return results


class MeasureNames(NamedTuple):
    """The arguments `target` and `ratios`, checked. `MeasureNames.read` makes it."""

    targets: list[str]
    ratios: dict[str, Ratio]

    @staticmethod
    def read(target: Names, ratios: NamedRatios | None) -> "MeasureNames":
        targets = as_list(target)
        if isinstance(target, Mapping | set) or not targets or len(set(targets)) < len(targets):
            raise ValueError(
                f"target must be a column's name, or a list of distinct ones; got {target!r}."
            )
        names = MeasureNames(targets, read_ratios(ratios))
        both = [name for name in names.ratios if name in targets]
        if both:
            raise ValueError(
                f"{listed(both)} is in "
                + setting("target")
                + ", whose columns are summed, and in "
                + setting("ratios")
                + " too. Drop it from "
                + setting("target")
                + "."
            )
        require_measures(names.ratios, targets, "the columns in " + setting("target"))
        return names

    @property
    def all(self) -> list[str]:
        return [*self.targets, *self.ratios]


def read_measures(
    table: Frame, schema: Schema, names: MeasureNames, options: ForecastOptions, *, is_listed: bool
) -> dict[str, Sales]:
    """Read the first table. `is_listed` is as in `FittedMeasures`."""
    if is_listed and MEASURE in (*schema.keys, schema.time):
        raise ValueError(
            f"Several targets need the column {MEASURE!r} for themselves. Rename yours."
        )
    if not options.finds_regressors:
        taken = [name for name in as_list(options.regressors) if name in names.all]
        if taken:
            raise ValueError(
                f"regressors= names {listed(taken)}, which is forecast itself. Drop it. To plan "
                "with a known price, give that as an override."
            )

    def read(target: str) -> Sales:
        others = set(names.all) - {target, *schema.keys, schema.time}
        sales = read_sales(_without(table, others), schema, options.of(target))
        return replace(sales, form=sales.form._replace(is_lazy=is_lazy(table)))

    by_target = _aligned(names.targets, read, is_listed)
    if names.ratios:
        _report_ratio_columns(table, names)
    return by_target


def with_new_measures(
    by_target: Mapping[str, Sales], table: Frame, options: ForecastOptions, *, is_listed: bool
) -> dict[str, Sales]:
    """Add a later table's rows to each history."""

    def join(target: str) -> Sales:
        return with_new_rows(by_target[target], table, options.of(target))

    return _aligned(list(by_target), join, is_listed)


def _without(table: Frame, columns: set[str]) -> Frame:
    """Drop some columns, so that no model can take them for regressors."""
    if not columns:
        return table
    if isinstance(table, pd.DataFrame):  # Its index stays one, which has no regressors.
        return table[[name for name in table.columns if name not in columns]]
    frame = as_frame(table)
    return nw.to_native(frame.drop([name for name in frame.columns if name in columns]))


def _aligned(targets: list[str], read: Callable[[str], Sales], is_listed: bool) -> dict[str, Sales]:
    """Read each target's history, and run it up to the end of the longest."""
    by_target = {}
    with measure_messages(is_listed=is_listed) as messages:
        for target in targets:
            with messages.about(target):
                by_target[target] = read(target)
        longest_name = max(targets, key=lambda target: len(by_target[target].dates))
        longest = by_target[longest_name]
        late = [target for target in targets if len(by_target[target].dates) < len(longest.dates)]
        for target in late:
            messages.forget(target, "blank_end")
    for target, sales in by_target.items():
        if sales is not longest and sales.series.names != longest.series.names:
            raise ValueError(
                f"{target!r} and {longest_name!r} disagree on which rows are totals. "
                + advice(
                    "Name the keys that mark totals in ",
                    setting("markers"),
                    ", or pass ",
                    setting("markers", []),
                    " if none does.",
                )
            )
    for target in late:
        bottom = by_target[target].bottom
        n_missing = len(longest.dates) - len(bottom)
        bottom = np.pad(bottom, ((0, n_missing), (0, 0)), constant_values=np.nan)
        by_target[target] = replace(longest, bottom=bottom)
    if late:
        text = (
            f"{listed(late)} has no value yet at {shown(longest.dates[-1])}, where "
            f"{longest_name!r} ends. Its last periods are taken as unknown, and all forecasts "
            "begin after that date."
        )
        warn(AssumptionWarning(text, kind="blank_end", subject=late, override="target"))
    return by_target


def _report_ratio_columns(table: Frame, names: MeasureNames) -> None:
    """Say that a ratio's own column is not read, and warn if it is in other units."""
    frame = as_frame(table)
    numeric = numeric_columns(table, frame, leaving_out=())
    for name, ratio in names.ratios.items():
        if name not in numeric:
            continue
        given = numbers_of(frame, name, setting("ratios"), is_limit=True)
        computed = quotient(*(numbers_of(frame, part, setting("target")) for part in ratio))
        text = (
            f"{name!r} is {ratio.numerator!r} over {ratio.denominator!r}; its column is not used."
        )
        warn(RecordedAssumption(text, kind="ratio_column", subject=name, override="ratios"))
        warn_of_other_units(name, given, computed)
