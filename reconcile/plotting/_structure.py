"""Figures of a hierarchy and of its errors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reconcile._steps import Columns, require_hierarchy
from reconcile._typing import TableLike
from reconcile.covariance import CovarianceEstimator, SampleCovariance
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Mask, reciprocal
from reconcile.plotting._axes import GAIN, MUTED, axes, display_text, height_for, label_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PIXELS = 800  # Nodes along a side of the image. The figure could not show more.
_LABEL_SPACING = 0.03  # The least distance between two labels, as a share of the axis.
_MOST_BOXES = 12  # In a row. More would leave no room for their names.
_CHARACTERS_IN_ROW = 110  # What fits across the figure. The boxes of a row share them.


def plot_correlation(
    errors: TableLike | CovarianceEstimator, *, hierarchy: Hierarchy, ax: Axes | None = None
) -> Axes:
    """Draw the correlations between the nodes' errors as a heat map, level by level.

    Above 800 nodes, an evenly spaced sample of each level is shown.

    Parameters
    ----------
    errors : array or frame of shape (rows, nodes), or CovarianceEstimator
        Past errors, or an estimator that has been fitted to them.
    hierarchy : Hierarchy
        The hierarchy whose nodes are the columns.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
    """
    columns = Columns(require_hierarchy(hierarchy, "plot_correlation"))
    shown_by_level = _sample_of_each_level(hierarchy)
    nodes = np.concatenate(list(shown_by_level.values()))
    covariance = _covariance_among(nodes, errors, columns)
    scale = reciprocal(np.sqrt(covariance.diagonal()))
    correlation = covariance * np.outer(scale, scale)

    ax = axes(ax, height=6.0)
    image = ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.7)
    sizes = np.array([len(shown) for shown in shown_by_level.values()])
    _mark_levels(ax, list(shown_by_level), sizes)
    return ax


def _sample_of_each_level(hierarchy: Hierarchy) -> dict[str, Array]:
    """Return evenly spaced nodes of each level: the same share of each, and at least one."""
    share = min(1.0, _MOST_PIXELS / hierarchy.n_nodes)
    samples = {}
    for level, nodes in hierarchy.labels.levels.items():
        n_shown = int(np.ceil(share * len(nodes)))
        samples[level] = nodes[np.linspace(0, len(nodes) - 1, n_shown).astype(int)]
    return samples


def _covariance_among(
    nodes: Array, errors: TableLike | CovarianceEstimator, columns: Columns
) -> Array:
    """Return the dense covariance of these nodes, in their order."""
    if not isinstance(errors, CovarianceEstimator):
        residuals = columns.learn(errors, "residuals")
        return SampleCovariance().fit(residuals[:, nodes]).covariance_
    is_shown = np.isin(np.arange(columns.hierarchy.n_nodes), nodes)
    in_node_order = errors.operator_.take(is_shown).to_dense()
    ranks = np.argsort(np.argsort(nodes))
    return in_node_order[np.ix_(ranks, ranks)]


def _mark_levels(ax: Axes, names: list[str], sizes: Array) -> None:
    """Draw lines between the levels of the image, and name those that there is room for."""
    ends = np.cumsum(sizes) - 0.5  # A pixel reaches half a unit beyond its position.
    for end in ends[:-1]:
        ax.axhline(end, color="black", linewidth=0.4)
        ax.axvline(end, color="black", linewidth=0.4)

    middles = ends - sizes / 2
    least_distance = _LABEL_SPACING * sizes.sum()
    ticks: list[float] = []
    labels = []
    for level in np.argsort(-sizes, kind="stable"):  # The largest levels choose first.
        if all(abs(middles[level] - tick) >= least_distance for tick in ticks):
            ticks.append(middles[level])
            labels.append(display_text(names[level]))
    ax.set_yticks(ticks, labels, fontsize="small")
    ax.set_xticks([])


def plot_hierarchy(hierarchy: Hierarchy, *, ax: Axes | None = None) -> Axes:
    """Draw the levels as rows of boxes, each linked to the smallest sums that it is part of.

    A level shows its first 12 nodes, and counts the rest.

    Parameters
    ----------
    hierarchy : Hierarchy
        The hierarchy to draw.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
    """
    levels = require_hierarchy(hierarchy, "plot_hierarchy").labels.levels
    ax = axes(ax, height=height_for(3 * len(levels)), width=10.0)
    rows = [level_nodes[:_MOST_BOXES] for level_nodes in levels.values()]
    row_sizes = [len(row) for row in rows]
    nodes = np.concatenate(rows)
    x = np.concatenate([(np.arange(size) + 0.5) / size for size in row_sizes])
    y = np.repeat(np.arange(len(rows)), row_sizes)

    for link in np.argwhere(_is_parent(hierarchy, nodes, depths=y)):
        ax.plot(x[link], y[link], color=MUTED, linewidth=0.6, zorder=1)
    frame = {"boxstyle": "round", "facecolor": "white", "edgecolor": GAIN}
    for box, node in enumerate(nodes):
        longest = _CHARACTERS_IN_ROW // row_sizes[y[box]]
        text = "\n".join(display_text(line, longest) for line in _box_lines(hierarchy, node))
        ax.text(x[box], y[box], text, ha="center", va="center", fontsize=7, bbox=frame)
    for row, level_nodes in enumerate(levels.values()):
        n_hidden = len(level_nodes) - _MOST_BOXES
        if n_hidden > 0:
            ax.text(1.0, row, f" +{n_hidden:,} more", va="center", fontsize=8, color=MUTED)

    label_rows(ax, levels)
    ax.set(xlim=(0, 1), xticks=[])
    ax.tick_params(left=False)
    ax.spines[:].set_visible(False)
    return ax


def _is_parent(hierarchy: Hierarchy, nodes: Array, depths: Array) -> Mask:
    """Tell, for each pair (i, j) of `nodes`, whether i holds j with none of the others between.

    A node holds another if it is on a higher row, and sums all of the other's bottom nodes.
    """
    leaves = (hierarchy.constraints.summing[nodes] != 0).astype(float)
    n_shared_leaves = (leaves @ leaves.T).toarray()
    has_all_leaves = n_shared_leaves == n_shared_leaves.diagonal()
    holds = has_all_leaves & (depths[:, None] < depths)
    holds_through_another = holds @ holds
    return holds & ~holds_through_another


def _box_lines(hierarchy: Hierarchy, node: int) -> list[str]:
    """Return the lines of a node's box: its last two keys if it has keys, or else its name."""
    keys = hierarchy.labels.keys
    if keys is None:
        return [hierarchy.names[node]]
    lines = []
    for values, code in zip(keys.values, keys.codes[:, node], strict=True):
        if code >= 0:  # A negative code means that the node sums over this key.
            lines.append(str(values[code]))
    if not lines:
        return ["total"]
    return lines[-2:]
