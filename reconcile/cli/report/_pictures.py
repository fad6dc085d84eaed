"""The reports' pictures, as data addresses. Their labels are text, so the browser finds a font."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from reconcile._reading.time import Calendar
from reconcile.cli.report._rendering import number
from reconcile.linalg import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A chart has twice as many periods of history as ahead, within these limits.
_LEAST_PAST = 24
_MOST_PAST = 400
_MOST_DOTS = 18  # A longer line needs none.
_DATE_LABELS = 6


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
