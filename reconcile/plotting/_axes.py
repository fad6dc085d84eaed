"""What the figures share: colours, axes, labels and legends.

matplotlib is slow to import, so this package imports it only inside its functions.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Blue and orange are distinct to colour-blind readers too.
GAIN = "#0072b2"
LOSS = "#d55e00"
MUTED = "#777777"

# The most characters of a label, so that long names leave room for the plot.
_LONGEST_LABEL = 44
LONGEST_IN_LEGEND = 30

# The height of a figure with a label for each row, in inches.
_MARGIN_HEIGHT = 1.3
_ROW_HEIGHT = 0.26
_LARGEST_HEIGHT = 20.0


def axes(ax: Axes | None, height: float = 4.0, width: float = 7.5) -> Axes:
    """Return the user's axes, or new ones of this size in inches, with no top or right frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def height_for(n_labels: int) -> float:
    """Return the height in inches of a figure with so many labelled rows."""
    return min(_MARGIN_HEIGHT + _ROW_HEIGHT * n_labels, _LARGEST_HEIGHT)


def display_text(label: object, longest: int = _LONGEST_LABEL) -> str:
    """Return a user's label on one line, which matplotlib does not read as a formula.

    A long one loses its start, since the end of a node's name tells it from its neighbours.
    """
    text = " ".join(str(label).split())
    if len(text) > longest:
        text = "…" + text[1 - longest :]
    return text.replace("$", r"\$")


def label_rows(ax: Axes, labels: Iterable[object]) -> None:
    """Name the rows 0, 1, ... from the top down."""
    texts = [display_text(label) for label in labels]
    ax.set_yticks(range(len(texts)), texts)
    ax.set_ylim(len(texts) - 0.5, -0.5)


def legend_beside(
    ax: Axes, handles: Iterable[Artist], labels: Iterable[str], **style: str | None
) -> None:
    """Put a legend to the right of the plot, where it hides no line."""
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **style)
