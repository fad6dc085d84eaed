"""Figures of a hierarchy and of its errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from reconcile._validation import Columns, require_hierarchy
from reconcile.covariance import CovarianceEstimator, SampleCovariance
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, reciprocal
from reconcile.plotting._axes import GAIN, MUTED, axes, height_for, label_rows, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PIXELS = 800
_MOST_BOXES = 12
_LABEL_SPACING = 0.03  # As a share of the axis.


def plot_correlation(errors: Any, *, hierarchy: Hierarchy, ax: Axes | None = None) -> Axes:
    """Draw the correlations of residuals, or of a fitted covariance estimator, level by level.

    Above 800 nodes, an evenly spaced sample of each level is shown.
    """
    columns = Columns(require_hierarchy(hierarchy, "plot_correlation"))
    levels, share = hierarchy.labels.levels, min(1.0, _MOST_PIXELS / hierarchy.n_nodes)
    picks = [_spread(at, int(np.ceil(share * len(at)))) for at in levels.values()]
    nodes = np.concatenate(picks)
    if isinstance(errors, CovarianceEstimator):
        rank = np.argsort(np.argsort(nodes))
        covariance = errors.operator_.take(np.isin(np.arange(hierarchy.n_nodes), nodes)).to_dense()[
            rank
        ][:, rank]
    else:
        covariance = (
            SampleCovariance().fit(columns.learn(errors, "residuals")[:, nodes]).covariance_
        )
    scale, ax = reciprocal(np.sqrt(covariance.diagonal())), axes(ax, 6.0)
    image = ax.imshow(covariance * np.outer(scale, scale), cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.7)
    stops = np.cumsum([len(at) for at in picks]) - 0.5
    for line in (ax.axhline, ax.axvline):
        for stop in stops[:-1]:
            line(stop, color="black", linewidth=0.4)
    ticks: dict[float, str] = {}
    for name, stop, at in sorted(
        zip(levels, stops, picks, strict=True), key=lambda one: -len(one[2])
    ):
        middle = stop - len(at) / 2
        if all(abs(middle - other) >= _LABEL_SPACING * len(nodes) for other in ticks):
            ticks[middle] = plain(name)
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.set_xticks([])
    return ax


def plot_hierarchy(hierarchy: Hierarchy, *, ax: Axes | None = None) -> Axes:
    """Draw the levels as rows of boxes, each linked to the smallest sums that it is part of.

    A level shows its first 12 nodes, and counts the rest.
    """
    levels = require_hierarchy(hierarchy, "plot_hierarchy").labels.levels
    ax = axes(ax, height_for(3 * len(levels)), 10.0)
    shown = [at[:_MOST_BOXES] for at in levels.values()]
    nodes = np.concatenate(shown)
    depth = np.repeat(np.arange(len(shown)), [len(at) for at in shown])
    across = np.concatenate([(np.arange(len(at)) + 0.5) / len(at) for at in shown])
    members = (hierarchy.constraints.summing[nodes] != 0).astype(float)
    shared = (members @ members.T).toarray()
    holds = (shared == shared.diagonal()) & (depth[:, None] < depth)
    for parent, child in np.argwhere(holds & ~(holds @ holds)):
        ax.plot(
            across[[parent, child]], depth[[parent, child]], color=MUTED, linewidth=0.6, zorder=1
        )
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": GAIN}
    for name, x, y in zip(_short_names(hierarchy, nodes), across, depth.tolist(), strict=True):
        lines = [plain(line, 110 // len(shown[y])) for line in name]
        ax.text(x, y, "\n".join(lines), ha="center", va="center", fontsize=7, bbox=box)
    for row, at in enumerate(levels.values()):
        if len(at) > _MOST_BOXES:
            ax.text(
                1.0, row, f" +{len(at) - _MOST_BOXES:,} more", va="center", fontsize=8, color=MUTED
            )
    label_rows(ax, levels)
    ax.set(xlim=(0, 1), xticks=[])
    ax.tick_params(left=False)
    ax.spines[:].set_visible(False)
    return ax


def _spread(nodes: Array, count: int) -> Array:
    return nodes[np.linspace(0, len(nodes) - 1, count).astype(int)]


def _short_names(hierarchy: Hierarchy, nodes: Array) -> list[list[str]]:
    """Return the lines of each box: a keyed node's last two keys, or else its name."""
    keys = hierarchy.labels.keys
    if keys is None:
        return [[hierarchy.names[node]] for node in nodes]
    return [
        [str(values[code]) for values, code in zip(keys.values, codes, strict=True) if code >= 0][
            -2:
        ]
        or ["total"]
        for codes in keys.codes[:, nodes].T
    ]
