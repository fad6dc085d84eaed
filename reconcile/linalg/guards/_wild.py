"""Finds the few forecasts that account for a row's disagreement, and takes it out of them.

Under a diagonal W, let t be a node's adjustment over that adjustment's own deviation. If one
forecast is wild, no node has a larger t, and t² − t'² is twice the log-likelihood by which it beats
another suspect. Suspects that tie, as those inside one sum do, share the blame by their variances.
"""

from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array, Mask, chunks, reciprocal, row_squares, unit_columns
from reconcile.linalg.routes._projection import Projection

WILD = 5.0  # Deviations.
# To blame one node takes more: t is the largest of many, and its deviation is an estimate.
_BLAMED = 10.0
_PROBES = 48
_MOST_EVENTS = 20
_ALWAYS_TRIED = 3  # Several wild forecasts make each other look typical.
_AT_ONCE, _REFINEMENTS = 16, 4
_PROBE_ERROR = 0.6  # A node whose estimated t is below this share of the best cannot beat it.


class Blame(NamedTuple):
    """What to take off a row's forecasts, and the nodes among which no culprit could be told."""

    excess: Array
    undecided: Mask


class Suspects:
    """Judges rows that have forecasts at the same nodes, given the projection for a diagonal W."""

    def __init__(self, projection: Projection, variances: Array, known: Array) -> None:
        self._projection, self._variances, self._known = projection, variances, known
        rng, squares = np.random.default_rng(0), np.zeros(len(known))
        for part in chunks(_PROBES, len(known) // 8, least=2):
            noise = rng.standard_normal((len(known), max(part.stop - part.start, 2)))
            probes = self._adjustments(np.sqrt(variances)[:, None] * noise)
            squares += row_squares(probes[:, : part.stop - part.start])
        self._spread = np.sqrt(squares / _PROBES)
        self._spread[self._spread < 1e-9 * np.sqrt(variances)] = 0.0  # In no constraint.
        # Nodes whose adjustments are always in proportion need one exact solve among them.
        prints = np.abs(probes[:, :2] * reciprocal(self._spread)[:, None]).round(6)
        self._kind = np.unique(prints[:, 0] + 1j * prints[:, 1], return_inverse=True)[1]
        self._is_exact = self._spread == 0

    def blame(self, gaps: Array, limit: Array, movable: Array) -> Blame:
        """Explain a row until no adjustment exceeds `limit`. Nodes not `movable` lose any tie."""
        first = left = self._adjustments(gaps[:, None])[:, 0]
        directions, effects = np.zeros((2, len(gaps), 0))
        sizes: list[float] = []
        amounts: Array = np.zeros(0)
        # Most of the constraints must be sound, or nothing says that the others are wild.
        most = min(_MOST_EVENTS, max(len(self._projection.constraints.upper) // 2, 1))
        while len(sizes) < most and np.any(np.abs(left) > limit):
            scores = self._scores(left)
            if len(sizes) >= _ALWAYS_TRIED and scores.max() <= _BLAMED * self._typical(left):
                break
            tied = scores**2 >= (1 - 1e-6) * scores.max() ** 2 - WILD**2
            tied &= self._is_exact & (movable if (tied & movable).any() else True)
            direction = (left * tied / scores.max())[:, None]
            sizes.append(scores.max())
            directions = np.hstack([directions, direction])
            effects = np.hstack([effects, self._adjustments(direction)])
            weighted = effects.T / self._variances
            amounts = np.linalg.lstsq(weighted @ effects, weighted @ first)[0]
            left = first - effects @ amounts
        # As if each culprit's variance had grown with the square of its t.
        amounts *= np.maximum(1 - (_BLAMED * self._typical(left) / np.array(sizes)) ** 2, 0.0)
        is_shared = np.count_nonzero(directions, axis=0) > 1
        # Small series that start to sell disagree by much for them, and by little for the rest.
        matters = np.abs(directions * amounts).sum(axis=0) > WILD * np.sqrt(self._variances.max())
        return Blame(directions @ amounts, directions[:, is_shared & matters].any(axis=1))

    def _adjustments(self, columns: Array) -> Array:
        return (columns - self._projection.apply(columns)) * self._known[:, None]

    def _typical(self, adjustments: Array) -> float:
        varies = self._spread > 0
        return typical_size(adjustments[varies] / self._spread[varies]).item()

    def _scores(self, adjustments: Array) -> Array:
        """Return each node's t, or 0 for one that is out of the running."""
        for _ in range(_REFINEMENTS):
            scores = np.abs(adjustments) * reciprocal(self._spread)
            best = scores[self._is_exact].max(initial=0.0)
            doubtful = np.flatnonzero(~self._is_exact & (scores >= _PROBE_ERROR * best))
            if not len(doubtful):
                break
            doubtful = doubtful[np.unique(self._kind[doubtful], return_index=True)[1]]
            self._make_exact(doubtful[np.argsort(-scores[doubtful])[:_AT_ONCE]])
        return np.abs(adjustments) * reciprocal(self._spread) * self._is_exact

    def _make_exact(self, nodes: Array) -> None:
        effects = self._adjustments(unit_columns(len(self._known), nodes))
        exact = self._variances[nodes] * np.sqrt((1 / self._variances) @ effects**2)
        factors = np.zeros(self._kind.max() + 1)
        factors[self._kind[nodes]] = exact / self._spread[nodes]
        chosen = factors[self._kind] > 0
        self._spread[chosen] *= factors[self._kind[chosen]]
        self._is_exact |= chosen


def typical_size(scores: Array) -> Array:
    """Return a robust deviation of the last axis, or 1 if that is more."""
    return np.maximum(np.median(np.abs(scores), axis=-1, keepdims=True) / 0.6745, 1.0)
