"""Reads the table that `fit` is given, and settles what each of its columns is for."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from reconcile._engine import Group, PlacedHistory, fit_groups, in_group
from reconcile._messages import RecordedAssumption, listed, warn
from reconcile._schema import (
    NIXTLA_END,
    Rows,
    Schema,
    as_frame,
    as_list,
    is_interval,
    model_candidates,
    numbers_of,
    numeric_columns,
)
from reconcile._typing import AnyFrame, Frame
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array
from reconcile.tables._options import TableOptions


class PastTable(NamedTuple):
    """A table of past actuals and forecasts, once it is read.

    Attributes
    ----------
    schema : Schema
        With all that the table has settled.
    models : list of str
    rows : Rows
    actuals : array of shape (rows,), or None
    forecasts : dict of arrays of shape (rows,)
        The columns of those models that the table has.
    placed : dict of PlacedHistory, by group
    """

    schema: Schema
    models: list[str]
    rows: Rows
    actuals: Array | None
    forecasts: dict[str, Array]
    placed: dict[Hashable, PlacedHistory]

    def take(self, rows: Array) -> "PastTable":
        """Keep some rows. They are read as the whole table was."""
        kept = self.rows.take(rows)
        return self._replace(rows=kept, placed=_place(self.schema, kept, self.actuals, self.placed))

    def fit(self, options: TableOptions) -> dict[Hashable, Group]:
        """Return each group, fitted."""
        outputs = options.outputs(self.models)
        groups = {}
        for key, placed in self.placed.items():
            past = placed.past(self.models, self.forecasts, options.combine)
            groups[key] = Group(self.schema, placed.clock, past, outputs, options.combine)
        return fit_groups(groups, options.n_jobs)


def read_past_table(table: Frame, schema: Schema, options: TableOptions) -> PastTable:
    """Settle a table's keys, totals, dates and models."""
    frame = as_frame(table)
    candidates = as_list(options.models)
    if not candidates:
        candidates = model_candidates(free_columns(table, frame, schema, options), frame.columns)
    actuals = None
    if options.target is not None:
        actuals = numbers_of(frame, options.target, "target=")
    forecasts = {
        name: numbers_of(frame, name, "the forecasts")
        for name in candidates
        if name in frame.columns
    }
    amounts = next(iter(forecasts.values()), None) if actuals is None else actuals
    schema, rows = schema.settle(frame, amounts)
    placed = _place(schema, rows, actuals, {})

    models = candidates
    if options.models is None:
        models = _without_prices(forecasts, placed)
        text = f"The forecasts are in {listed(models)}."
        warn(RecordedAssumption(text, kind="models", subject=models, override="models"))
    if rows.times.origin is not None:
        text = f"{schema.origin!r} tells apart the origins that the forecasts were made from."
        warn(RecordedAssumption(text, kind="origin", subject=schema.origin, override="origin"))
    options.require_free_name(models)
    schema = replace(schema, roles=_roles(frame, schema, options, models))
    return PastTable(schema, models, rows, actuals, forecasts, placed)


def free_columns(table: Frame, frame: AnyFrame, schema: Schema, options: TableOptions) -> list[str]:
    """Return the columns of numbers that no argument names, but for Nixtla's intervals."""
    named = _named_roles(schema, options)
    return [
        name
        for name in numeric_columns(table, frame, leaving_out=named)
        if not NIXTLA_END.fullmatch(str(name))
    ]


def _place(
    schema: Schema, rows: Rows, actuals: Array | None, whole: Mapping[Hashable, PlacedHistory]
) -> dict[Hashable, PlacedHistory]:
    """Place each group's rows, by the clock that it has in the `whole` table if it is there."""
    placed = {}
    for key, group_rows in rows.by_group():
        clock = whole[key].clock if key in whole else None
        with in_group(key):
            placed[key] = PlacedHistory(schema, group_rows, actuals, clock)
    return placed


def _without_prices(
    candidates: dict[str, Array], placed: Mapping[Hashable, PlacedHistory]
) -> list[str]:
    """Return the candidates that add up by their nature. If none does, all are models."""
    names = list(candidates)
    if len(names) < 2:
        return names
    largest = max(placed.values(), key=lambda group: group.hierarchy.n_nodes)
    prices = [name for name, column in candidates.items() if largest.is_price(column)]
    if prices in ([], names):
        return names
    text = (
        f"The totals of {listed(prices)} lie among their parts, as prices do, so they are left as "
        "they are. If they are forecasts, name them in models=."
    )
    warn(AssumptionWarning(text, kind="prices", subject=prices, override="models"))
    return [name for name in names if name not in prices]


def _named_roles(schema: Schema, options: TableOptions) -> dict[Any, str]:
    """Return the role of each column that an argument names."""
    interval_ends = [end for named in (options.intervals or {}).values() for end in named[:2]]
    columns_by_role: dict[str, list[Any]] = {
        "interval": interval_ends,
        "limit": list(options.limits.values()),
        "actual": [options.target],
        "time": schema.time_columns,
        "key": [*schema.keys, *schema.by, options.id],
    }
    return {name: role for role, names in columns_by_role.items() for name in names}


def _roles(
    frame: AnyFrame, schema: Schema, options: TableOptions, models: list[str]
) -> dict[Any, str]:
    known = _named_roles(schema, options) | dict.fromkeys(models, "model")
    roles = {}
    for name in frame.columns:
        if name in known:
            roles[name] = known[name]
        elif is_interval(name, frame.columns):
            roles[name] = "interval"
        else:
            roles[name] = "other"
    return roles
