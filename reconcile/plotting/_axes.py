"""What the figures share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GAIN, LOSS, MUTED = "#0072b2", "#d55e00", "#777777"  # Distinct to colour-blind readers too.
_LONGEST_LABEL = 44


def axes(ax: Axes | None, height: float = 4.0, width: float = 7.5) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def height_for(n_labels: int) -> float:
    return min(1.3 + 0.26 * n_labels, 20.0)


def plain(text: object, longest: int = _LONGEST_LABEL) -> str:
    """Shorten a user's label from the left, and keep matplotlib from reading it as a formula."""
    text = " ".join(str(text).split())
    text = text if len(text) <= longest else "…" + text[1 - longest :]
    return text.replace("$", r"\$")


def label_rows(ax: Axes, labels: Iterable[Any]) -> None:
    """Name the rows 0, 1, ... from the top down."""
    texts = [plain(label) for label in labels]
    ax.set_yticks(range(len(texts)), texts)
    ax.set_ylim(len(texts) - 0.5, -0.5)
