"""Scores of a long table's forecasts by level, each column against its own actuals."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from reconcile._engine import GridProblem, learn_clock
from reconcile._engine.backtests import (
    Scored,
    level_labels,
    mean_losses,
    read_metrics,
    score_table,
)
from reconcile._messages import advice, listed, require_choice, setting
from reconcile._reading import (
    MEAN,
    NamedRatios,
    Rows,
    Schema,
    as_frame,
    as_list,
    base_intervals,
    dates_to_sample,
    find_quantiles,
    is_interval,
    numbers_of,
    numeric_columns,
    quantile_intervals,
    quantiles_beside,
    quotient,
    rate_evidence,
)
from reconcile._reading.time import steps_ahead
from reconcile._typing import AnyFrame, Frame, Names
from reconcile.hierarchy import CrossSectionalHierarchy, Hierarchy, formula_keys, group_ids
from reconcile.linalg import Array, map_rows
from reconcile.metrics import mean_of, relative_logs
from reconcile.tables._distributions import implied_means
from reconcile.tables._options import TableOptions, Target, target_of

_GROUPINGS = ("level", "grain", "horizon")


def read_scored(frame: AnyFrame, name: str, forecast: Array, metrics: Collection[str]) -> Scored:
    """Return a model's forecasts, with as much of its spread as the `metrics` need."""
    if "coverage" not in metrics and "pinball" not in metrics:
        return Scored(forecast)
    intervals = base_intervals(name, frame.columns)
    columns = None
    if not intervals:
        columns = quantiles_beside(name, frame.columns)
        intervals = quantile_intervals(name, frame.columns)
    scored = Scored(forecast)
    if intervals:
        lower, upper = (numbers_of(frame, end, "the interval") for end in intervals[-1].ends)
        scored = Scored(forecast, lower, upper, intervals[-1].coverage)
    if columns is None:
        return scored
    values = [numbers_of(frame, column, "the quantiles") for column in columns.names]
    return scored._replace(quantiles=dict(zip(columns.probabilities, values, strict=True)))


class Measures:
    """Pairs the columns of a `frame` with their actuals, as `target` and `ratios` say."""

    def __init__(self, frame: AnyFrame, target: Target, ratios: NamedRatios | None) -> None:
        if target is None:
            raise ValueError("Scores need actuals. Name their column in " + setting("target") + ".")
        self._frame = frame
        self._target = target
        options = TableOptions(target=target, ratios=ratios)
        self._targets = options.targets
        self._ratios = options.ratio_parts
        self._named = list(self._targets | self._ratios)

    def first_actuals(self) -> Array:
        """Return the actuals of a measure that adds up."""
        amounts = [name for name in self._targets if name not in self._ratios]
        return self._actuals(amounts[0] if amounts else "")

    def named_forecasts(self) -> list[str]:
        """Return the forecasts that the dicts name, each followed by its reconciled columns."""
        columns = self._frame.columns
        names = []
        for model in self._named:
            parts = self._ratios.get(model, [model])
            if model in columns or all(map(self._has, parts)):
                names.append(model)
            reconciled = [name for name in columns if name != model and self._model(name) == model]
            names += [name for name in reconciled if not is_interval(name, columns)]
        if self._named and not names:
            raise ValueError(f"The table has none of the forecasts {listed(self._named)}.")
        return names

    def forecasts(self, name: str) -> Array:
        """Return a column, or a ratio or a mean of quantiles that is none."""
        if name in self._ratios and name not in self._frame.columns:
            return quotient(*map(self.forecasts, self._ratios[name]))
        quantiles = quantiles_beside(name, self._frame.columns)
        if quantiles is not None and name not in self._frame.columns:
            return implied_means(self._frame, quantiles)
        return numbers_of(self._frame, name, "the forecasts")

    def gathered(
        self, names: list[str], bases: list[str]
    ) -> Iterator[tuple[Array, list[str], str | None]]:
        """Yield each measure's actuals, its columns among `names`, and its one among `bases`."""
        by_measure: dict[str, list[str]] = {}
        for name in names:
            by_measure.setdefault(self._measure(self._model(name)), []).append(name)
        for measure, members in by_measure.items():
            own_bases = [name for name in bases if name in members]
            if bases and len(own_bases) != 1:
                raise ValueError(
                    f"base= must name one column for each measure, but has {len(own_bases)} for "
                    f"{measure!r}. Name one of {listed(members)}."
                )
            yield self._actuals(self._model(members[0])), members, next(iter(own_bases), None)

    def _has(self, name: str) -> bool:
        columns = self._frame.columns
        return name in columns or quantiles_beside(name, columns) is not None

    def _model(self, column: str) -> str:
        """Return the named forecast that a column such as "units_f/shr" was made from."""
        if column in self._named:
            return column
        sources = [model for model in self._named if str(column).startswith(f"{model}/")]
        return max(sources, key=lambda model: len(str(model)), default=column)

    def _measure(self, model: str) -> str:
        """Return the name of a model's actuals. For a ratio with no column of them, its own."""
        if model in self._ratios and model not in self._targets:
            return model
        target = target_of(model, self._target)
        assert target is not None
        return target

    def _actuals(self, model: str) -> Array:
        if model in self._ratios and model not in self._targets:
            return quotient(*map(self._actuals, self._ratios[model]))
        return numbers_of(self._frame, self._measure(model), setting("target"))


def evaluate(
    table: Frame,
    *,
    structure: str | Hierarchy | None,
    models: Names | None = None,
    base: Names | None = None,
    metrics: Names = "rmse",
    by: Names | None = "level",
    time: str = "ds",
    target: Target = "y",
    id: str = "unique_id",
    markers: Names | None = None,
    grain: str | None = None,
    order: str | None = None,
    origin: str | None = "cutoff",
    ratios: NamedRatios | None = None,
) -> pd.DataFrame:
    """Score a long table: a row for each level and metric, and a column for each model.

    Errors are pooled over the rows that have an actual and every model's forecast.

    Parameters
    ----------
    table : pandas or polars frame
        A row for each series and date, with the actuals and each model's forecasts.
    structure, time, target, id, markers, grain, order, origin, ratios
        As in `TableReconciler`. A column named "grain" is found by itself. With several
        targets, a column such as `units_f/shr` has the actuals of `units_f`. A ratio that the table
        lacks, among the forecasts or the actuals, is the quotient of its two measures.
    models : str or list of str, optional
        The columns to score. The default is every other numeric column, except intervals and
        prices. Quantiles such as P10, P50 and P90 are scored as one model, `mean`. If the table
        has no such column, it is the mean that the quantiles imply.
    base : str or list of str, optional
        A column of forecasts to compare with. Each error is divided by that column's, so that below
        1 is a gain. Bias and coverage are not divided. With several targets, name one column for
        each.
    metrics : str or list of str
        Any of "rmse", "mse", "mae", "bias", "coverage" and "pinball". Bias is forecast minus
        actual. For a model with intervals, such as `f-lo-80` and `f-hi-80`, coverage is the share
        of actuals within the widest one, and the pinball loss is taken at its two ends. For a model
        with only quantiles, the pinball loss is the mean over all of them, and coverage is that of
        the widest pair with equal tails: P5 to P95, if the table has P5, P10, P90 and P95.
        With no such pair it is NaN. Pinball losses at different probabilities cannot be compared.
    by : str or list of str or None
        The groups that get a row of their own: any of "level", "grain" and "horizon".

    Returns
    -------
    DataFrame
        The columns in `by`, the `metric`, and a column of scores for each model.

    Examples
    --------
    >>> table = pd.DataFrame({"shop": [None, "A", "B"], "ds": 1, "y": [9, 4, 5], "f": [12, 4, 7]})
    >>> evaluate(table, structure="shop", metrics="mae")
       level metric    f
    0  total    mae  3.0
    1   shop    mae  1.0
    """
    frame = as_frame(table)
    metric_names = read_metrics(metrics)
    for name in as_list(by):
        require_choice("by", name, _GROUPINGS)
    if grain is None and order is None:
        keys = formula_keys(structure) if isinstance(structure, str) else []
        if "grain" in frame.columns and "grain" not in keys:
            grain = "grain"
        elif "grain" in as_list(by):
            raise ValueError(
                "by='grain' needs the column of grains in grain=, or of orders in order=."
            )
    time_columns = {"time": time, "grain": grain, "order": order, "origin": origin}
    schema = Schema.of(structure, frame.columns, id=id, markers=markers, **time_columns)
    measures = Measures(frame, target, ratios)
    schema, rows = schema.settle(frame, measures.first_actuals())
    series = schema.cross_section(rows)
    nodes = schema.nodes(rows.keys, series)[rows.series]

    names = as_list(models) or measures.named_forecasts()
    wants_intervals = "coverage" in metric_names or "pinball" in metric_names
    if not names:
        free = numeric_columns(table, frame, {*schema.keys, *schema.time_columns, target, id})
        names = _find_models(frame, free, rows, nodes, series, wants_intervals)
    scored = {
        name: read_scored(frame, name, measures.forecasts(name), metric_names)
        for name in [*as_list(base), *names]
    }
    groupings: dict[str, Any] = {}
    for name in as_list(by):
        if name == "level":
            groupings[name] = level_labels(series, nodes)
        elif name == "grain":
            groupings[name] = _kind_labels(rows)
        else:
            groupings[name] = _steps(schema, rows)
    tables = []
    for actual, members, own_base in measures.gathered(list(scored), as_list(base)):
        of_measure = {name: scored[name] for name in members}
        tables.append(score_table(metric_names, of_measure, actual, groupings, own_base))
    labels = [*groupings, "metric"]
    return pd.concat([table.set_index(labels) for table in tables], axis=1).reset_index()


def mean_skill(
    problems: Iterable[tuple[Hashable, GridProblem]], actuals: Mapping[str, Array]
) -> float:
    """Return 1 − AvgRelMSE against the base, as a mean over groups and outputs.

    `actuals` are by model. A node is a series at one slot of the cycle, or on a calendar at one
    grain.
    """
    parts = defaultdict(list)
    for key, problem in problems:
        parts[key, problem.output].append(_scored_rows(problem, actuals[problem.model]))
    all_squares = []
    for frames in parts.values():
        rows = pd.concat(frames, ignore_index=True)
        models = {name: Scored(rows[name].to_numpy()) for name in ("result", "base")}
        nodes = [rows["series"].to_numpy(), rows["slot"].to_numpy()]
        all_squares.append(mean_losses("mse", models, rows["actual"].to_numpy(), nodes).to_numpy())
    skills = [1 - np.exp(mean_of(relative_logs(*squares.T))) for squares in all_squares]
    return float(np.mean(skills))


def _scored_rows(problem: GridProblem, actual: Array) -> pd.DataFrame:
    grid = problem.grid
    series, slot = np.divmod(grid.cell % grid.shape[1], problem.fitted.hierarchy_.grid.width)
    times = grid.rows.times
    if not times.has_orders:
        slot = times.kinds().values[times.kinds().codes]
    columns = {
        "series": series,
        "slot": slot,
        "result": problem.unchecked_forecasts(),
        "base": problem.inputs.base[grid.rows.position],
        "actual": _with_sums(problem, actual),
    }
    return pd.DataFrame(columns)


def _with_sums(problem: GridProblem, actual: Array) -> Array:
    """Return the actuals of a problem's rows. Null sums are added up, as they are in `fit`."""
    grid = problem.grid
    given = actual[grid.rows.position]
    if not np.isnan(given).any():
        return given
    to_come = grid.still_to_come(actual)
    if problem.held_at_zero is not None:
        to_come[problem.held_at_zero & np.isnan(to_come)] = 0.0
    summed = map_rows(problem.fitted.hierarchy_.constraints.sum_up, to_come)
    is_sum = np.zeros(grid.shape, dtype=bool)
    is_sum[:, problem.fitted.hierarchy_.constraints.upper] = True
    return np.where(np.isnan(given) & grid.long(is_sum), grid.whole(summed), given)


def _find_models(
    frame: AnyFrame,
    free: list[str],
    rows: Rows,
    nodes: Array,
    series: CrossSectionalHierarchy,
    wants_intervals: bool,
) -> list[str]:
    """Return the models among the `free` columns of numbers: no interval, quantile or price.

    Beside point forecasts, quantiles with no column of means are one model only for intervals.
    """
    for name in [name for name in free if str(name).partition("/")[0].endswith(MEAN)]:
        if (quantiles := quantiles_beside(name, free)) is not None:
            free = [other for other in free if other not in quantiles.names]
    names = [name for name in free if not is_interval(name, frame.columns)]
    found = find_quantiles(name for name in free if not is_interval(name, free))
    in_distributions = {name for quantiles in found for name in quantiles.names}
    if not names and not found:
        raise ValueError(
            "The table has no numeric column of forecasts. Add one"
            + advice(", or name it in ", setting("models"))
            + "."
        )
    times = rows.times
    period = group_ids(np.array([times.date.codes, times.kinds().codes, times.origins().codes]))
    periods = dates_to_sample(series.constraints, np.arange(period.max() + 1))
    sampled = np.flatnonzero(np.isin(period, periods))
    cells = (np.searchsorted(periods, period[sampled]), nodes[sampled])
    models = []
    for name in names:
        sample = np.full((len(periods), series.n_nodes), np.nan)
        sample[cells] = numbers_of(frame, name, "the forecasts")[sampled]
        if not rate_evidence(series.constraints, sample).is_rate:
            models.append(name)
    points = [name for name in models if name not in in_distributions]
    if found and (wants_intervals or not points):
        return points + [quantiles.mean for quantiles in found]
    return models or names


def _kind_labels(rows: Rows) -> pd.Categorical:
    """Return each row's grain or order. The finest, which has the most rows, comes first."""
    kinds = rows.times.kinds()
    finest_first = kinds.values[np.argsort(-np.bincount(kinds.codes), kind="stable")]
    return pd.Categorical.from_codes(kinds.codes, kinds.values).reorder_categories(finest_first)


def _steps(schema: Schema, rows: Rows) -> Array:
    rows.times.date.require_order()
    with suppress(ValueError):  # Orders may have no cadence.
        return learn_clock(schema, rows, None).steps(rows.times)
    return steps_ahead(rows.times, None)
