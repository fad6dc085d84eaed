"""Proper scores for draws of shape (draws, rows, nodes). Lower is better."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from sklearn.metrics import pairwise_distances_chunked

from reconcile._typing import TableLike
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, SingularError, chunks, inverse_roots, require_memory
from reconcile.metrics._breakdown import ROUNDING, Breakdown, Grouping, mean_of

_ADDS_UP = 1e-6  # Relative; allows for draws that were stored as float32.


def crps(actual: TableLike, draws: TableLike, **breakdown: Unpack[Grouping]) -> Any:
    """Return the mean continuous ranked probability score, E|X − y| − E|X − X'| / 2.

    Draws have shape (draws, rows, nodes), with nodes in the order of the columns of `actual`.
    Missing cells are left out. Other arguments are as in `avg_rel_mse`.

    >>> crps([[0]], draws=[[[1]], [[3]]])
    1.5
    """
    groups = Breakdown(actual, **breakdown)
    values = groups.stack(draws, "draws")
    cells, count = np.empty(groups.actual.shape), len(values)
    spread = (2 * np.arange(count) + 1 - count) / count**2
    for part in chunks(values.shape[2], count * len(cells)):
        misses = np.sort(values[..., part] - groups.actual[:, part], axis=0)
        cells[:, part] = np.abs(misses).mean(axis=0) - np.tensordot(spread, misses, axes=1)
    return groups.mean("crps", cells)


def energy_score(actual: TableLike, draws: TableLike, **breakdown: Unpack[Grouping]) -> Any:
    """Return the mean over rows of E‖X − y‖ − E‖X − X'‖ / 2. Arguments are as in `crps`."""

    def score(observed: Array, own: Array) -> float:
        blocks = pairwise_distances_chunked(own - own.mean(axis=0), working_memory=64)
        spread = sum(block.sum() for block in blocks) / len(own) ** 2
        return float(np.linalg.norm(own - observed, axis=1).mean() - spread / 2)

    return _jointly("energy_score", score, Breakdown(actual, **breakdown), draws)


def variogram_score(
    actual: TableLike, draws: TableLike, *, power: float = 0.5, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the mean over rows of Σ_ij (|y_i − y_j|^power − E|X_i − X_j|^power)².

    It is more sensitive to wrong correlations than the energy score, and costs nodes² per draw.
    Other arguments are as in `crps`.
    """
    if not power > 0:
        raise ValueError(f"power must be positive; got {power!r}.")

    def score(observed: Array, own: Array) -> float:
        size = len(observed)
        require_memory(4 * size**2, f"The variogram of {size:,} nodes", "Select some with levels=.")
        gaps = -(np.abs(observed[:, None] - observed) ** power)
        for part in chunks(len(own), size**2, least=1):
            gaps += np.sum(np.abs(own[part, :, None] - own[part, None]) ** power, axis=0) / len(own)
        return float(np.sum(gaps**2))

    return _jointly("variogram_score", score, Breakdown(actual, **breakdown), draws)


def log_score(
    actual: TableLike, draws: TableLike, *, hierarchy: Hierarchy, **breakdown: Any
) -> Any:
    """Return the mean of −log density of the bottom nodes, under a Gaussian fitted to the draws.

    Draws that do not add up are refused. Coherent forecasts have a density only on the subspace
    where things add up, so the log score is improper between them and incoherent ones
    (Gamakumara). Other arguments are as in `crps`; levels without a bottom node score NaN.
    """
    groups = Breakdown(actual, hierarchy, **breakdown)
    flat = groups.stack(draws, "draws").reshape(-1, hierarchy.n_nodes)
    if hierarchy.incoherence(flat) > _ADDS_UP * np.fmax.reduce(np.abs(flat), axis=None):
        raise ValueError(
            "These draws do not add up, and the log score cannot compare incoherent forecasts "
            "with coherent ones. Use energy_score, variogram_score or crps."
        )
    groups.actual = np.where(
        np.isin(np.arange(hierarchy.n_nodes), hierarchy.bottom), groups.actual, np.nan
    )

    def score(observed: Array, own: Array) -> float:
        try:
            is_constant = np.ptp(own, axis=0) <= ROUNDING * np.abs(own[0])
            if len(own) <= len(observed) or is_constant.any():
                raise SingularError
            covariance = np.atleast_2d(np.cov(own.T))
            whiten = inverse_roots(covariance, covariance.diagonal())
        except SingularError:
            raise ValueError(
                f"{len(own)} draws give no density on {len(observed)} bottom nodes: they are too "
                "few, or do not vary in every direction. Use energy_score."
            ) from None
        distance = np.sum((whiten @ (observed - own.mean(axis=0))) ** 2)
        return float(
            (distance + len(observed) * np.log(2 * np.pi)) / 2 - np.log(whiten.diagonal()).sum()
        )

    return _jointly("log_score", score, groups, draws)


def _jointly(
    name: str, score: Callable[[Array, Array], float], groups: Breakdown, draws: TableLike
) -> Any:
    """Score each row on the nodes that it has, and take the mean."""
    values = groups.stack(draws, "draws")
    present = ~(np.isnan(groups.actual) | np.isnan(values.min(axis=0)))

    def of_group(rows: Array | slice, nodes: Array | slice) -> float:
        nodes, scores = np.arange(values.shape[2])[nodes], []
        for row in np.arange(len(present))[rows]:
            if len(at := nodes[present[row, nodes]]):
                scores.append(score(groups.actual[row, at], values[:, row, at]))
        return mean_of(np.array(scores))

    return groups.result(name, of_group)
