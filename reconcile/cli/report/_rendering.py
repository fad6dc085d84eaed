"""What the pages are made of: templates, tables and pictures. Users' text is always escaped."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from reconcile._messages import counted
from reconcile._reading.time import Calendar
from reconcile.cli._wording import percentage, plain_number
from reconcile.cli.results import LAST_YEAR, Scores
from reconcile.forecasting import BASE, FORECAST, STATISTICAL
from reconcile.linalg import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEADER_OF_FORECAST = {
    FORECAST: "Forecast",
    STATISTICAL: "Without the plan",
    BASE: "Before reconciling",
    LAST_YEAR: "Same period last year",
}
REMARK_OF_METRIC = {
    "wape": "WAPE is the sum of a level's misses, high or low, over the sum of its actuals.",
    "bias": "Above zero, the forecast was too high.",
    "coverage": "The share of the actuals that lay within the widest interval.",
}
_MOST_NOTES = 100

# A chart has twice as many periods of history as ahead, within these limits.
_LEAST_PAST = 24
_MOST_PAST = 400
_MOST_DOTS = 18  # A longer line needs none.
_DATE_LABELS = 6


class Table(NamedTuple):
    """A `header`, `rows` that begin with `n_labels` cells of words, and a `remark` under them."""

    header: list[str]
    rows: list[list[str]]
    remark: str = ""
    n_labels: int = 1


def number(value: float, sign: str = "") -> str:
    """Write four digits, or the whole number if that has more. With `sign` "+", always sign it."""
    if np.isnan(value):
        return "–"
    return plain_number(value, sign).replace("-", "−")


def share(value: float, sign: str = "") -> str:
    """Write 0.031 as 3.1%."""
    if np.isnan(value):
        return "–"
    return percentage(value, sign).replace("-", "−")


def metric_table(scores: Scores, metric: str) -> Table:
    """Return one metric by level, for the forecasts that have it. The main one is first."""
    values = scores.by_metric[metric].dropna(axis=1, how="all")
    usual_order = [scores.main, STATISTICAL, LAST_YEAR, *values.columns]
    names = [name for name in dict.fromkeys(usual_order) if name in values]
    sign = "+" if metric == "bias" else ""
    rows = [
        [level, *(share(row[name], sign) for name in names)] for level, row in values.iterrows()
    ]
    header = ["Level", *(HEADER_OF_FORECAST.get(name, name) for name in names)]
    return Table(header, rows, REMARK_OF_METRIC[metric])


def rendered(template: str, notes: list[str], **values: object) -> bytes:
    """Return the page of a template in this folder, with its style and the command's `notes`."""
    from jinja2 import Environment, FunctionLoader

    environment = Environment(
        loader=FunctionLoader(resource), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": number, "counted": counted}
    page = environment.get_template(template).render(
        notes=notes[:_MOST_NOTES], style=resource("page.css"), **values
    )
    return page.encode()


def resource(name: str) -> str:
    """Return the text of a file in this folder."""
    return files(__package__).joinpath(name).read_text("utf-8")


class Look(NamedTuple):
    """How one kind of line is drawn. The colours are those of `page.css`."""

    colour: str
    dashes: str = "-"
    width: float = 2.0


ACTUAL = Look("#444444", width=1.5)
RESULT = Look("#0b57b0")
BEFORE_PLAN = Look("#b35900", "--", 1.5)
YEAR_BEFORE = Look("#999999", ":", 1.5)


class Line(NamedTuple):
    """Some `values` at `positions` in a calendar; or with `upper`, a band from those to these."""

    label: str
    look: Look
    positions: Array
    values: Array
    upper: Array | None = None


def picture(draw: Callable[["Axes"], object], width: float, height: float) -> str:
    """Return what `draw` puts on some axes. The size is in inches."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure((width, height), layout="constrained")
    svg = io.BytesIO()
    # A fixed salt, and no date, make the same report from the same files.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "reconcile", "text.parse_math": False}
    metadata = {"Date": None, "Creator": None}
    # matplotlib warns of each letter that its own font lacks.
    with warnings.catch_warnings(action="ignore"), rc_context(settings):
        draw(figure.subplots())
        figure.savefig(svg, format="svg", bbox_inches="tight", metadata=metadata)
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def recent_positions(stop: int, n_ahead: int) -> Array:
    """Return the periods of history to draw, up to the position `stop`."""
    count = int(np.clip(2 * n_ahead, _LEAST_PAST, _MOST_PAST))
    return np.arange(max(stop - count, 0), stop)


def chart(lines: list[Line], calendar: Calendar) -> str:
    """Draw lines over the periods of a calendar."""
    from matplotlib.ticker import MaxNLocator

    def date_label(position: float, _: float) -> str:
        if not 0 <= position < len(calendar.dates):
            return ""
        return calendar.name(int(position))

    def draw(ax: "Axes") -> None:
        for line in lines:
            _draw_line(ax, line)
        ax.xaxis.set_major_locator(MaxNLocator(_DATE_LABELS, integer=True, steps=[1, 2, 3, 6, 10]))
        ax.xaxis.set_major_formatter(date_label)
        ax.yaxis.set_major_formatter(lambda value, _: number(value + 0.0))
        ax.grid(axis="y", color="#e4e4e4")
        ax.set_axisbelow(True)
        ax.spines[["top", "right", "left"]].set_visible(False)
        ax.tick_params(axis="y", length=0)
        ax.margins(x=0.01)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(lines), frameon=False)

    return picture(draw, 9.3, 2.9)


def _draw_line(ax: "Axes", line: Line) -> None:
    look = line.look
    if line.upper is not None:
        ends = (line.values, line.upper)
        ax.fill_between(line.positions, *ends, color=look.colour, alpha=0.15, label=line.label)
        return
    marker = "o" if len(line.positions) <= _MOST_DOTS else ""
    style: Any = {"color": look.colour, "linestyle": look.dashes, "linewidth": look.width}
    ax.plot(line.positions, line.values, marker=marker, markersize=3, label=line.label, **style)
