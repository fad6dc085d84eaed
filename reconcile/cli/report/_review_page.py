"""The report of `score`."""

import numpy as np

from reconcile.cli.report._pictures import (
    ACTUAL,
    BEFORE_PLAN,
    RESULT,
    YEAR_BEFORE,
    Line,
    chart,
    recent_positions,
)
from reconcile.cli.report._rendering import (
    HEADER_OF_FORECAST,
    Table,
    metric_table,
    number,
    rendered,
    share,
)
from reconcile.cli.results import LAST_YEAR, Review, known_actuals
from reconcile.forecasting import STATISTICAL

_MOST_MISSES = 15
_TITLE_OF_METRIC = {"wape": "Error (WAPE)", "bias": "Bias", "coverage": "Coverage"}


def review_page(review: Review, notes: list[str]) -> bytes:
    """Return the HTML file for a review, with the `notes` of its command."""
    scores = review.scores
    tables = {_TITLE_OF_METRIC[metric]: metric_table(scores, metric) for metric in scores.by_metric}
    tables["The largest misses"] = _misses_table(review)
    return rendered(
        "review.html", notes, headlines=review.headlines(), picture=_picture(review), tables=tables
    )


def _picture(review: Review) -> str | None:
    """Draw the total, if the file has one forecast of it for each period."""
    scores = review.scores
    rows = np.flatnonzero(scores.levels == "total")
    rows = rows[np.argsort(review.position[rows])]
    positions = review.position[rows]
    if not len(rows) or len(set(positions)) < len(rows):
        return None
    past = recent_positions(positions[-1] + 1, positions[-1] + 1 - positions[0])
    actuals = known_actuals(review.history, past)[review.history.sales.total_node]
    lines = [Line("Actual", ACTUAL, past, actuals)]
    looks = {LAST_YEAR: YEAR_BEFORE, STATISTICAL: BEFORE_PLAN, scores.main: RESULT}
    for name, look in looks.items():
        if name in scores.forecasts and not np.isnan(scores.forecasts[name].forecast).all():
            label = HEADER_OF_FORECAST.get(name, name)
            lines.append(Line(label, look, positions, scores.forecasts[name].forecast[rows]))
    main = scores.forecasts[scores.main]
    if main.lower is not None and main.upper is not None:
        label = f"{100 * main.coverage:g}% interval"
        lines.append(Line(label, RESULT, positions, main.lower[rows], main.upper[rows]))
    return chart(lines, review.calendar)


def _misses_table(review: Review) -> Table:
    misses = review.largest_misses(_MOST_MISSES)
    header = ["Series", "Period", "Actual", "Forecast", "Miss", "%"]
    if STATISTICAL in misses:
        header.append(HEADER_OF_FORECAST[STATISTICAL])
    rows = []
    for miss in misses.to_dict("records"):
        row = [miss["series"], miss["period"], number(miss["actual"]), number(miss["forecast"])]
        row += [number(miss["miss"], "+"), share(miss["miss, %"] / 100, "+")]
        if STATISTICAL in miss:
            row.append(number(miss[STATISTICAL]))
        rows.append(row)
    return Table(header, rows, "" if rows else "There were none.", n_labels=2)
