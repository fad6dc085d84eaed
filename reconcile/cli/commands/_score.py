"""`reconcile score`: compares a saved forecast with the actuals that have come in."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._engine.backtests import Scored, level_labels
from reconcile._messages import listed, shown, warn
from reconcile._reading import hierarchy_above
from reconcile._reading.time import Cadence, Calendar, as_timestamps, infer_freq
from reconcile.cli._notes import Notes
from reconcile.cli._options import Reading, Writing
from reconcile.cli._progress import working_on
from reconcile.cli._wording import percentage, series_labels
from reconcile.cli.commands._delivery import write_results
from reconcile.cli.commands._sales_file import SalesFile, read_sales_file
from reconcile.cli.commands._saved_forecast import SavedForecast, read_saved_forecast
from reconcile.cli.files import (
    KnownKeys,
    check_destinations,
    note_plan_not_met,
    note_typing_over_forecast,
    refuse_to_lose_plan,
)
from reconcile.cli.report import review_page
from reconcile.cli.results import LAST_YEAR, Review, Scores, known_actuals
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import (
    FORECAST,
    STATISTICAL,
    ForecastOptions,
    Sales,
    SettledSales,
    read_sales,
    settle_for_scores,
)
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    KeyCodes,
    encode_keys,
    first_rows,
    group_ids,
)
from reconcile.linalg import Array, Mask

_PRINTED_MISSES = 5
_LISTED_MISSES = 200


def review_of(saved: SavedForecast, file: SalesFile, file_name: str, absent: str) -> Review:
    """Score the periods that have actuals by now. `absent` is the value of `--absent`."""
    history = _history(file, saved, absent)
    sales = history.sales
    calendar = Calendar(sales.dates, len(sales.dates), sales.frequency)
    position = _positions(saved, sales, calendar, file_name, absent)
    rows = np.flatnonzero(position >= 0)
    position = position[rows]
    series, node = _series_of(saved, sales, KnownKeys.of(sales, file.reading))
    _require_single_rows(saved, series, node)
    node = node[rows]
    node_of_actuals = _matched_nodes(series, sales, saved.name, file_name, absent)
    is_unknown = _lack_actuals(series, node_of_actuals) & (absent == "unknown")

    def actuals_at(positions: Array) -> Array:
        distinct, place = np.unique(positions, return_inverse=True)
        values = known_actuals(history, distinct)[node_of_actuals[node], place]
        values[node_of_actuals[node] < 0] = 0.0
        return np.where(is_unknown[node], np.nan, values)

    forecasts = {name: _rows_of(scored, rows) for name, scored in saved.forecasts.items()}
    actual = actuals_at(position)
    unplanned = (
        forecasts.get(STATISTICAL) or forecasts.get(FORECAST) or next(iter(forecasts.values()))
    )
    is_blank = _blank_rows(history, node_of_actuals[node], position) & (unplanned.forecast > 0)
    actual[_with_sums_above(is_blank, series, node, position)] = np.nan
    before = calendar.year_before(position)
    last_year = np.full(len(rows), np.nan)
    if (before >= 0).all():
        # A series that the file lacks may count as unsold now, but its last year is unknown.
        last_year = np.where(node_of_actuals[node] < 0, np.nan, actuals_at(before))
    forecasts.setdefault(LAST_YEAR, Scored(last_year))

    scores = Scores(level_labels(series, node), actual, forecasts)
    if np.isnan(scores.forecasts[scores.main].forecast + actual).all():
        raise ValueError(
            f"No row of {saved.name} has both a forecast, and an actual in {file_name}."
        )
    is_lacking = node_of_actuals[series.bottom] < 0
    has_last_year = (before >= 0).all() and LAST_YEAR not in saved.forecasts
    if has_last_year and is_lacking.any() and absent != "unknown":
        dates = pd.DataFrame({"time": saved.times, "origin": saved.origins}).iloc[rows]
        date = dates.groupby(["time", "origin"], dropna=False).ngroup().to_numpy()
        forecast = _without_parts(forecasts[scores.main].forecast, series, node, date, is_lacking)
        shared_last_year = _shared_actuals(history, series, node_of_actuals, node, before)
        shared = Scores(
            scores.levels,
            _shared_actuals(history, series, node_of_actuals, node, position),
            {scores.main: Scored(forecast), LAST_YEAR: Scored(shared_last_year)},
        )
        scores = replace(scores, of_shared_series=shared)
    quantiles = {
        name: values[rows] for name, values in saved.quantiles.get(scores.main, {}).items()
    }
    return Review(scores, series, history, calendar, node, position, quantiles)


def _blank_rows(history: SettledSales, node_of_actuals: Array, position: Array) -> Mask:
    """Mark the rows of bottom series whose cell in the actuals is blank.

    A history takes blanks before a series' first value for the time before its launch. But a short
    export may begin with the blanks of a series that, by its statistical forecast, was selling.
    """
    sales = history.sales
    is_blank = np.zeros((len(sales.dates), sales.series.n_nodes + 1), dtype=bool)  # One for −1.
    is_blank[:, sales.series.bottom] = sales.has_row & np.isnan(history.bottom())
    return is_blank[position, node_of_actuals]


def _with_sums_above(
    is_marked: Mask, series: CrossSectionalHierarchy, node: Array, position: Array
) -> Mask:
    """Mark some rows of bottom series, and the rows of their sums in the same period."""
    periods, period = np.unique(position, return_inverse=True)
    by_node = np.zeros((series.n_nodes, len(periods)))
    by_node[node[is_marked], period[is_marked]] = 1.0
    return (abs(series.constraints.summing) @ by_node[series.bottom])[node, period] > 0


def _without_parts(
    forecast: Array, series: CrossSectionalHierarchy, node: Array, date: Array, is_left_out: Array
) -> Array:
    """Take the forecasts of some bottom series out of every row that includes them.

    `forecast`, `node` and the numbered `date` have shape (rows,), and `is_left_out` (bottom,).
    """
    by_node = np.full((series.n_nodes, date.max() + 1), np.nan)
    by_node[node, date] = forecast
    parts = np.where(is_left_out[:, None], by_node[series.bottom], 0.0)
    return forecast - (series.constraints.summing @ parts)[node, date]


def _shared_actuals(
    history: SettledSales,
    series: CrossSectionalHierarchy,
    node_of_actuals: Array,
    node: Array,
    positions: Array,
) -> Array:
    """Sum each row's actuals over the series that both files have. With none, it is NaN."""
    distinct, place = np.unique(positions, return_inverse=True)
    matched = node_of_actuals[series.bottom]
    is_shared = matched >= 0
    parts = np.where(is_shared[:, None], known_actuals(history, distinct)[matched], 0.0)
    summing = series.constraints.summing
    has_parts = summing @ is_shared > 0
    return np.where(has_parts[node], (summing @ parts)[node, place], np.nan)


def _history(file: SalesFile, saved: SavedForecast, absent: str) -> SettledSales:
    """Read the actuals as a history. If they have one date, the forecast's dates give the step."""
    freq: str | int | None = None
    dates = pd.Index(file.table[file.reading.time].unique())
    if len(dates) == 1:
        dates = as_timestamps(pd.Index(saved.times.unique())).sort_values()
        freq = "D" if isinstance(dates, pd.DatetimeIndex) else 1
        if len(dates) > 1:
            freq = infer_freq(dates, may_be_sparse=True)
    options = ForecastOptions(freq=freq, target=file.target, absent=absent)
    return settle_for_scores(read_sales(file.table, file.schema, options), options)


def _positions(
    saved: SavedForecast, sales: Sales, calendar: Calendar, file_name: str, absent: str
) -> Array:
    """Return each row's place among the actuals' dates, or −1 if it has no actuals yet."""
    codes, distinct = pd.factorize(saved.times, sort=True)
    dates = sales.like_dates(pd.Index(distinct))
    grain = calendar.grain
    if grain is None or not isinstance(dates, pd.DatetimeIndex):
        places = sales.dates.get_indexer(dates)
    else:
        if len(dates) > 1 and Cadence.of(dates).grain.length > 1.5 * grain.length:
            raise ValueError(
                f"{saved.name} is by {Cadence.of(dates).grain.word}, but {file_name} is by "
                f"{calendar.unit}. Sum the actuals up to the periods of the forecast."
            )
        places = _as_periods(sales.dates, calendar).get_indexer(_as_periods(dates, calendar))
        found = places[places >= 0]
        is_within = np.asarray((dates >= sales.dates[0]) & (dates <= sales.dates[-1]))
        if len(set(found)) < len(found) or (len(found) and (places[is_within] < 0).any()):
            raise ValueError(
                f"{file_name} is by {calendar.unit}, but {saved.name} has shorter periods. Pass "
                "actuals for the periods of the forecast."
            )
    has_values = np.asarray(~np.isnan(sales.bottom).all(axis=1))
    if absent == "zero":
        has_values |= ~sales.has_row.any(axis=1)
    places[~has_values[places]] = -1
    if (places < 0).all():
        raise ValueError(
            f"There is nothing to score: {saved.name} runs from {shown(dates[0])} to "
            f"{shown(dates[-1])}, and has no period of {file_name}, which runs from "
            f"{shown(sales.dates[0])} to {shown(sales.dates[-1])}. Pass later sales in --actuals."
        )
    return places[codes]


def _as_periods(dates: pd.DatetimeIndex, calendar: Calendar) -> pd.Index:
    """Drop what only says how a period is dated: a month's day, or a day's time."""
    assert calendar.grain is not None
    if calendar.grain.is_subdaily:
        return dates
    if calendar.grain.months:
        return 12 * dates.year + dates.month
    return dates.tz_localize(None).normalize()


def _series_of(
    saved: SavedForecast, sales: Sales, known: KnownKeys
) -> tuple[CrossSectionalHierarchy, Array]:
    """Return the forecast's own hierarchy, and each row's node."""
    schema = sales.schema
    keys = encode_keys(dict(known.respelt(saved.keys).items()), schema.keys)
    series_of_row = group_ids(keys.codes)
    distinct = keys.take(first_rows(series_of_row))
    series = hierarchy_above(distinct, known.levels)
    nodes = schema.nodes(distinct, series)
    if (nodes < 0).any():
        labels = series_labels(distinct.take(nodes < 0))
        raise ValueError(f"{saved.name}: --structure has no level for {listed(labels)}. Check it.")
    return series, nodes[series_of_row]


def _require_single_rows(
    saved: SavedForecast, series: CrossSectionalHierarchy, node: Array
) -> None:
    places = pd.DataFrame({"node": node, "time": saved.times, "origin": saved.origins})
    is_repeat = places.duplicated().to_numpy()
    if is_repeat.any():
        row = int(is_repeat.argmax())
        (label,) = series_labels(_keys(series).take(node[[row]]))
        raise ValueError(
            f"{saved.name} repeats {label!r} at {shown(saved.times.iloc[row])}. Keep one row, or "
            "name every key column in --structure."
        )


def _matched_nodes(
    series: CrossSectionalHierarchy, sales: Sales, forecast_name: str, file_name: str, absent: str
) -> Array:
    """Return the actuals' node for each of the forecast's, or −1. Name what only one file has."""
    nodes = sales.schema.nodes(_keys(series), sales.series)
    lacking = series.bottom[nodes[series.bottom] < 0]
    labels = series_labels(_keys(series).take(lacking))
    if len(lacking) == series.n_bottom:
        raise ValueError(
            f"{file_name} has none of the series of {forecast_name}, such as {listed(labels, 3)}. "
            "Check that the keys are spelt alike."
        )
    if len(lacking) and absent == "auto":
        text = (
            f"{file_name} has no {listed(labels, 3)}, which count as having sold nothing. "
            "--absent unknown leaves them and their totals out."
        )
        warn(AssumptionWarning(text, kind="not_in_actuals", subject=labels, override="absent"))
    summing = sales.series.constraints.summing.tocsr()
    matched = nodes[series.bottom]
    is_forecast = np.asarray(summing[matched[matched >= 0]].sum(axis=0)).ravel() > 0
    if not is_forecast.all():
        labels = series_labels(_keys(sales.series).take(sales.series.bottom[~is_forecast]))
        text = f"{forecast_name} has no {listed(labels, 3)}, whose sales count only in the totals."
        warn(AssumptionWarning(text, kind="not_in_forecast", subject=labels))
    return nodes


def _lack_actuals(series: CrossSectionalHierarchy, node_of_actuals: Array) -> Array:
    """Mark the forecast's nodes that have a part which the actuals lack."""
    return series.constraints.summing @ (node_of_actuals[series.bottom] < 0) > 0


def _rows_of(scored: Scored, rows: Array) -> Scored:
    if scored.lower is None or scored.upper is None:
        return Scored(scored.forecast[rows])
    return Scored(scored.forecast[rows], scored.lower[rows], scored.upper[rows], scored.coverage)


def _keys(series: CrossSectionalHierarchy) -> KeyCodes:
    assert series.labels.keys is not None
    return series.labels.keys


def score_file(
    reading: Reading,
    path: Path,
    reading_of_actuals: Reading,
    actuals: Path,
    absent: str,
    writing: Writing,
    notes: Notes,
) -> None:
    """Write the scores of the forecast at `path`, and print a summary to standard error."""
    check_destinations([writing.output, writing.report], [path, actuals])
    refuse_to_lose_plan(writing.output)
    sales = read_sales_file(reading_of_actuals, actuals, "--actuals-sheet")
    with working_on("Scoring"):
        review = review_of(read_saved_forecast(reading, path), sales, actuals.name, absent)
        note_plan_not_met(path)
        note_typing_over_forecast(path, reading.sheet)
        report = None
        if writing.report is not None:
            report = review_page(review, notes.for_report())
    sheets = {"largest misses": review.largest_misses(_LISTED_MISSES)}
    write_results(review.scores.table(), sheets, report, writing, title="scores")
    print(_summary(review, has_table=writing.output is not None), file=sys.stderr)


def _summary(review: Review, *, has_table: bool) -> str:
    """The table is left out where the same figures go to standard output."""
    lines = review.headlines()
    if has_table:
        table = review.scores.table()
        with pd.option_context("display.max_colwidth", None):
            lines += ["", table.to_string(index=False, float_format=percentage, na_rep=""), ""]
    misses = review.misses_in_words(_PRINTED_MISSES)
    if misses:
        lines += ["The largest misses:", *(f"  {miss}" for miss in misses)]
    return "\n".join(lines)
