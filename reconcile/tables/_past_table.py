"""Reads the table that `fit` is given, and settles which of its columns are models."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from reconcile._engine import Group, PastColumns, PlacedHistory, in_group
from reconcile._messages import RecordedAssumption, advice, listed, setting, warn
from reconcile._reading import (
    MEAN,
    NIXTLA_END,
    QuantileColumns,
    RateEvidence,
    Rows,
    Schema,
    as_frame,
    as_list,
    is_interval,
    model_candidates,
    named_like_quantiles,
    numbers_of,
    numeric_columns,
    object_to_summing,
    pooled_evidence,
    require_measures,
)
from reconcile._typing import AnyFrame, Frame
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array
from reconcile.tables._distributions import (
    distributions_among,
    implied_means,
    quantile_columns,
    quantiles_of_other_measures,
    ratio_quantiles,
    record_awaited_quantiles,
    record_distribution,
    warn_of_other_measures,
    warn_of_quantiles_as_models,
)
from reconcile.tables._options import TableOptions

_Placed: TypeAlias = Mapping[Hashable, PlacedHistory]
_OVERRULE = "name the forecasts in " + setting("models")


class ModelColumns:
    """The models of the table that `fit` sees: first by their names, and after `settle` for good.

    `free` are the columns of numbers that no argument names.

    Attributes
    ----------
    names : list of str
    distributions : list of str
        Those of `names` that are given as quantiles.
    quantiles : list of str
        The columns that hold those.
    forecasts : dict of arrays of shape (rows,)
        The columns of the models that the table has. For a distribution, its means.
    """

    def __init__(self, frame: AnyFrame, free: list[str], options: TableOptions) -> None:
        self._frame = frame
        self._options = options
        if not options.targets:
            means = [columns.mean for columns in quantile_columns(frame.columns, options)]
            require_measures(options.ratio_parts, free + means, "the columns of numbers")
        names = as_list(options.models) or list(options.targets) or _own_quantiles(free, options)
        if not names and (free or not self._may_come_later()):
            names = model_candidates(free, frame.columns)
        named_mean = None if options.named_quantiles is None else options.named_quantiles.mean
        if named_mean or not names:
            names = [*names, named_mean or MEAN]
        self.names = options.summed_among(names)
        self.distributions: list[str] = []
        self.quantiles: list[str] = []
        self.forecasts = {
            name: numbers_of(frame, name, "the forecasts")
            for name in self.names
            if name in frame.columns and name != named_mean
        }
        for columns in distributions_among(self.names, frame.columns, options).values():
            self._take_as_distribution(columns)
        for name in self.names:
            if self._awaits_quantiles(name):
                self.distributions.append(name)
                record_awaited_quantiles(name)
        if options.targets:
            _record_left_alone([name for name in free if name not in self.names + self.quantiles])

    def settle(self, actuals: Mapping[str, Array], placed: _Placed) -> None:
        """Judge the columns by their values, and refuse to sum a rate. `actuals` are by column."""
        if self._options.models is not None:
            return
        if not self._options.names_models and not self._options.names_quantiles:
            self._find_distributions(placed)
        amounts = self._options.measures_of_ratios
        evidence = {
            name: _evidence(column, placed)
            for name, column in self.forecasts.items()
            if name not in amounts
        }
        of_actuals = {name: _evidence(column, placed) for name, column in actuals.items()}
        if self._options.names_models:
            for model, target in self._options.targets_of(self.names).items():
                if model not in amounts:
                    found = evidence.get(model, RateEvidence())
                    _object({model: found}, {target: of_actuals[target]})
            return

        prices = [name for name, found in evidence.items() if found.is_rate]
        if prices == self.names or any(found.is_enough_for_error for found in of_actuals.values()):
            _object(evidence, of_actuals)
        elif prices:
            text = (
                f"The totals of {listed(prices)} lie among their parts, as prices do, so they are "
                "left as they are."
                + advice(
                    " If they are forecasts, name them in ",
                    setting("models"),
                    advice(", or in ", setting("ratios")),
                    ".",
                )
            )
            warn(AssumptionWarning(text, kind="prices", subject=prices, override="models"))
            self._drop(prices)
        if self._options.quantiles == "auto":
            self._warn_of_unread_quantiles(amounts)
        text = f"The forecasts are in {listed(self.names)}."
        warn(RecordedAssumption(text, kind="models", subject=self.names, override="models"))

    def _warn_of_unread_quantiles(self, amounts: list[str]) -> None:
        """Warn of models with names such as "lower" and "upper", which give no probability."""
        read = quantile_columns(self._frame.columns, self._options)
        known = {*amounts, *self.distributions}.union(*(columns.names for columns in read))
        names = named_like_quantiles(name for name in self.forecasts if name not in known)
        if names:
            names.sort(key=lambda name: np.nansum(self.forecasts[name]))
            warn_of_quantiles_as_models(names, np.linspace(0.1, 0.9, len(names)).round(2).tolist())

    def _may_come_later(self) -> bool:
        """Tell whether the table needs no point forecasts, since quantiles need only actuals."""
        options = self._options
        has_actuals = options.target is not None
        return options.names_quantiles or (has_actuals and options.quantiles is not None)

    def _awaits_quantiles(self, name: str) -> bool:
        """Tell whether a model has no past forecasts, and is named as a distribution's mean."""
        options = self._options
        if options.quantiles is None or options.models is not None:
            return False
        is_unread = name not in self.forecasts and name not in self.distributions
        return is_unread and str(name).rpartition("_")[2] == MEAN

    def _find_distributions(self, placed: _Placed) -> None:
        """Take columns named as quantiles for distributions, unless there is a point forecast."""
        found = [
            columns
            for columns in quantile_columns(self._frame.columns, self._options)
            if set(columns.names) <= set(self.names)
        ]
        if not found:
            return
        quantiles = {name for columns in found for name in columns.names}
        points = [
            name
            for name in self.names
            if name not in quantiles
            and not (name in self.forecasts and _evidence(self.forecasts[name], placed).is_rate)
        ]
        for columns in found:
            if points:
                warn_of_quantiles_as_models(columns.names, columns.probabilities)
            else:
                self._take_as_distribution(columns)

    def _drop(self, names: list[str]) -> None:
        self.names = [name for name in self.names if name not in names]
        for name in names:
            self.forecasts.pop(name, None)

    def _take_as_distribution(self, columns: QuantileColumns) -> None:
        self._drop(columns.names)
        if columns.mean not in self.names:
            self.names.append(columns.mean)
        self.distributions.append(columns.mean)
        self.quantiles += columns.names
        record_distribution(columns)
        if any(name in self._frame.columns for name in columns.names):
            self.forecasts[columns.mean] = implied_means(self._frame, columns)


def _own_quantiles(free: list[str], options: TableOptions) -> list[str]:
    """Return the target's quantiles, if the `free` columns hold only those and other measures."""
    others = quantiles_of_other_measures(free, options)
    if not others:
        return []
    (own,) = quantile_columns(free, options)
    of_others = {name for columns in others for name in columns.names}
    other_actuals = {columns.mean.removesuffix(f"_{MEAN}") for columns in others}
    if set(free) - of_others - other_actuals != set(own.names):
        return []
    warn_of_other_measures(others, options)
    return own.names


def _record_left_alone(names: list[str]) -> None:
    if names:
        text = f"{listed(names)} are neither measures nor ratios, so they are left as they are."
        warn(RecordedAssumption(text, kind="left_alone", subject=names, override="target"))


def _evidence(column: Array, placed: _Placed) -> RateEvidence:
    largest_first = sorted(placed.values(), key=lambda group: -group.hierarchy.n_nodes)
    return pooled_evidence(group.rate_evidence(column) for group in largest_first)


def _object(forecasts: dict[str, RateEvidence], actuals: dict[str, RateEvidence]) -> None:
    """Object to summing rates. Forecasts of actuals that add up may only be poor ones."""
    actuals_add_up = any(found.is_amount for found in actuals.values())
    sure_actuals = {name: found for name, found in actuals.items() if found.is_enough_for_error}
    object_to_summing(forecasts | sure_actuals, _OVERRULE, may_refuse=not actuals_add_up)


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

    def check(self, options: TableOptions) -> None:
        """Check each group. For quantiles that are still to come, bottom actuals are enough."""
        has_forecasts = any(name not in options.known for name in self.columns.forecasts)
        for key, placed in self.placed.items():
            with in_group(key):
                placed.check(needs_totals=has_forecasts or not self.distributions)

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
    past = PastTable(schema, rows, numbers, placed, tuple(columns.distributions))
    past.check(options)  # Only now, since a refusal to sum a rate gives the cause of any gap.
    return past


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
