"""Reads the table that `fit` is given, and settles what each of its columns is for."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from reconcile._engine import Group, PastColumns, PlacedHistory, in_group
from reconcile._messages import RecordedAssumption, held_back, setting, warn
from reconcile._reading import (
    NIXTLA_END,
    Rows,
    Schema,
    as_frame,
    is_interval,
    numbers_of,
    numeric_columns,
)
from reconcile._typing import AnyFrame, Frame
from reconcile.linalg import Array
from reconcile.tables._distributions import ratio_quantiles
from reconcile.tables._model_columns import ModelColumns
from reconcile.tables._options import TableOptions


class PastTable(NamedTuple):
    """A table of past actuals and forecasts, once it is read.

    Attributes
    ----------
    schema : Schema
        With all that the table has settled.
    rows : Rows
    columns : PastColumns
    placed : dict of PlacedHistory, by group
    distributions : tuple of str
        The models that are given as quantiles. Their forecasts are those quantiles' means.
    """

    schema: Schema
    rows: Rows
    columns: PastColumns
    placed: dict[Hashable, PlacedHistory]
    distributions: tuple[str, ...]

    def take(self, rows: Array) -> "PastTable":
        """Keep some rows. They are read as the whole table was."""
        kept = self.rows.take(rows)
        placed = place_groups(self.schema, kept, self.columns.actuals, self.placed)
        return self._replace(rows=kept, placed=placed)

    def groups(self, options: TableOptions) -> dict[Hashable, Group]:
        """Return each group, not yet fitted."""
        outputs = options.outputs_to_learn(self.columns.models, self.distributions)
        groups = {}
        for key, placed in self.placed.items():
            groups[key] = Group(
                self.schema,
                placed.clock,
                placed.past(self.columns, options.combine),
                outputs,
                options.combine,
                distributions=self.distributions,
                joint=options.joint_ratios(),
            )
        return groups


def read_past_table(table: Frame, schema: Schema, options: TableOptions) -> PastTable:
    """Settle a table's keys, totals, dates and models."""
    frame = as_frame(table)
    columns = ModelColumns(frame, free_columns(table, frame, schema, options), options)
    actuals = read_actuals(frame, columns.names, options)
    first_actuals = next(iter(actuals.values()), None)
    amounts = next(iter((actuals or columns.forecasts).values()), None)
    schema, rows = schema.settle(frame, amounts)
    with placing(columns.forecasts, columns.distributions, options):
        placed = place_groups(schema, rows, first_actuals, {})
        columns.settle(actuals, placed)
    models = columns.names
    if rows.times.origin is not None:
        text = f"{schema.origin!r} tells apart the origins that the forecasts were made from."
        warn(RecordedAssumption(text, kind="origin", subject=schema.origin, override="origin"))
    options.require_free_name(models)
    options.require_known_limits(models)
    schema = replace(schema, roles=_roles(frame, schema, options, columns))
    forecasts = columns.forecasts | read_joint_ratios(frame, schema, options)
    numbers = PastColumns.of(models, forecasts, actuals, options.targets_of(models))
    return PastTable(schema, rows, numbers, placed, tuple(columns.distributions))


@contextmanager
def placing(
    forecasts: Collection[str], distributions: Collection[str], options: TableOptions
) -> Iterator[None]:
    """Put off what placing a history warns of, since a refusal to sum a rate gives its cause.

    For quantiles that are still to come, the actuals of the bottom series are enough.
    """
    needs_totals = not distributions or any(name not in options.known for name in forecasts)
    with held_back() as warnings:
        yield
    for warning in warnings:
        if warning.kind != "no_totals" or needs_totals:
            warn(warning)


def read_actuals(frame: AnyFrame, models: list[str], options: TableOptions) -> dict[str, Array]:
    """Return by name the columns of actuals that some models forecast."""
    names = dict.fromkeys(options.targets_of(models).values())
    return {name: numbers_of(frame, name, setting("target")) for name in names}


def read_joint_ratios(frame: AnyFrame, schema: Schema, options: TableOptions) -> dict[str, Array]:
    """Return by name the past forecasts of the ratios whose own forecasts have a say."""
    names = [ratio.name for ratio in options.joint_ratios().values()]
    if names and schema.is_calendar:
        raise ValueError(
            "A RatioReconciler has no meaning on a calendar, where no cycle repeats. Use "
            "MinTReconciler, which gives each ratio as a quotient; or order= for fixed cycles."
        )
    return {
        name: numbers_of(frame, name, setting("ratios")) for name in names if name in frame.columns
    }


def free_columns(table: Frame, frame: AnyFrame, schema: Schema, options: TableOptions) -> list[str]:
    """Return the columns of numbers that no argument names, but for intervals and ratios."""
    named = set(_named_roles(schema, options))
    for of_ratio in ratio_quantiles(frame.columns, options).values():
        named.update(of_ratio.names)
    return [
        name
        for name in numeric_columns(table, frame, leaving_out=named)
        if not NIXTLA_END.fullmatch(str(name))
    ]


def place_groups(
    schema: Schema, rows: Rows, actuals: Array | None, whole: Mapping[Hashable, PlacedHistory]
) -> dict[Hashable, PlacedHistory]:
    """Place each group's rows, by the clock that it has in the `whole` table if it is there."""
    placed = {}
    for key, group_rows in rows.by_group():
        clock = whole[key].clock if key in whole else None
        with in_group(key):
            placed[key] = PlacedHistory(schema, group_rows, actuals, clock)
    return placed


def _named_roles(schema: Schema, options: TableOptions) -> dict[Any, str]:
    """Return the role of each column that an argument names."""
    quantiles = options.named_quantiles
    columns_by_role: dict[str, list[Any]] = {
        "interval": options.interval_ends,
        "quantile": [] if quantiles is None else quantiles.names,
        "limit": options.limit_columns,
        "ratio": list(options.ratio_parts),
        "actual": list(options.targets.values()) or [options.target],
        "time": schema.time_columns,
        "key": [*schema.keys, *schema.by, options.id],
    }
    return {name: role for role, names in columns_by_role.items() for name in names}


def _roles(
    frame: AnyFrame, schema: Schema, options: TableOptions, columns: ModelColumns
) -> dict[Any, str]:
    known = _named_roles(schema, options) | dict.fromkeys(columns.names, "model")
    known |= dict.fromkeys(columns.quantiles, "quantile")
    roles = {}
    for name in frame.columns:
        if name in known:
            roles[name] = known[name]
        elif is_interval(name, frame.columns):
            roles[name] = "interval"
        else:
            roles[name] = "other"
    return roles
