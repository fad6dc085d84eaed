"""Finds the few forecasts that account for a row's disagreement, and takes it out of them.

Under a diagonal W, a node's *score* t is the size of its adjustment, over the standard deviation of
that adjustment. If one forecast is wild, no node has a larger t, and t² − t'² is twice the
log-likelihood by which it beats another suspect. Suspects that tie, as those inside one sum do,
share the blame by their variances.
"""

from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import (
    ROUNDING,
    SOLVER_ROUNDING,
    Array,
    Mask,
    chunks,
    reciprocal,
    row_squares,
    unit_columns,
)
from reconcile.linalg.routes._projection import Projection

# A Gaussian error is this many deviations out less than once in a million times.
WILD = 5.0
# To blame one node takes more: its score is the largest of many, and its deviation is an estimate.
_BLAMED = 10.0
_MOST_CULPRITS = 20  # In one row. Each costs several solves.
_ALWAYS_TRIED = 3  # Culprits. Several wild forecasts make each other look typical.
_MEDIAN_ABSOLUTE_NORMAL = 0.6745  # The median of |z|, for a standard normal z.

# The exact deviation of an adjustment costs a solve for each node. So all are first estimated from
# random errors, which with this many draws is off by about a tenth.
_PROBES = 48
_CONTENDER_SHARE = 0.6  # A node whose estimated score is below this share of the best cannot win.
# These bound the solves that one culprit costs.
_REFINEMENTS = 4
_SOLVES_PER_REFINEMENT = 16
_FINGERPRINT_DECIMALS = 6  # Enough to tell nodes apart, and few enough to hide rounding error.


class Blame(NamedTuple):
    """What `Suspects.blame` finds in one row. Both fields have shape (nodes,).

    `excess` is what to take off the forecasts. `undecided` marks nodes that share the blame for a
    large amount, because no culprit could be told among them.
    """

    excess: Array
    undecided: Mask


class Suspects:
    """Judges rows that have forecasts of the same nodes. `Guard` makes one for each such group.

    Parameters
    ----------
    projection : Projection
        M_D, for the known nodes.
    variances : array of shape (nodes,)
        The diagonal of W. All are positive.
    known : boolean array of shape (nodes,)
    """

    def __init__(self, projection: Projection, variances: Array, known: Array) -> None:
        self._projection = projection
        self._variances = variances
        self._known = known

        # The deviation of each node's adjustment. It is an estimate, except where `_is_exact`.
        self._spread, two_draws = self._probe()
        is_in_no_sum = self._spread < ROUNDING * np.sqrt(variances)
        self._spread[is_in_no_sum] = 0.0
        self._is_exact = self._spread == 0

        # Nodes whose adjustments are always in proportion have the same scores in every draw.
        # They form a family, which needs only one exact solve.
        scores = np.abs(two_draws * reciprocal(self._spread)[:, None]).round(_FINGERPRINT_DECIMALS)
        _, self._family = np.unique(scores[:, 0] + 1j * scores[:, 1], return_inverse=True)

    def _probe(self) -> tuple[Array, Array]:
        """Estimate each adjustment's deviation. Also return two draws, of shape (nodes, 2)."""
        n_nodes = len(self._known)
        rng = np.random.default_rng(0)
        squares = np.zeros(n_nodes)
        for chunk in chunks(_PROBES, n_nodes // 8, least=2):  # Larger chunks make fewer solves.
            count = chunk.stop - chunk.start
            errors = rng.standard_normal((n_nodes, max(count, 2)))
            errors *= np.sqrt(self._variances)[:, None]
            draws = self._adjustments(errors)
            squares += row_squares(draws[:, :count])
        return np.sqrt(squares / _PROBES), draws[:, :2]

    def blame(self, gaps: Array, limit: Array, has_erred: Array) -> Blame:
        """Pick culprits in one row, until they explain every adjustment beyond `limit`.

        `gaps` is the row less any values that add up. Nodes outside the mask `has_erred` lose any
        tie. All three have shape (nodes,).
        """
        adjustments = self._adjustments(gaps[:, None])[:, 0]
        unexplained = adjustments
        # A column for each culprit: how it spreads over tied nodes, and the adjustments it causes.
        directions = np.zeros((len(gaps), 0))
        effects = np.zeros((len(gaps), 0))
        amounts: Array = np.zeros(0)
        culprit_scores: list[float] = []

        # Most of the constraints must be sound, or nothing says that the others are wild.
        half_of_constraints = max(len(self._projection.constraints.upper) // 2, 1)
        for n_culprits in range(min(_MOST_CULPRITS, half_of_constraints)):
            if not np.any(np.abs(unexplained) > limit):
                break
            scores = self._scores(unexplained)
            best = scores.max()
            if n_culprits >= _ALWAYS_TRIED and best <= self._score_to_blame(unexplained):
                break
            direction = (unexplained * self._tied_for_best(scores, has_erred) / best)[:, None]
            culprit_scores.append(best)
            directions = np.hstack([directions, direction])
            effects = np.hstack([effects, self._adjustments(direction)])
            # Fit the amounts of all culprits together, by weighted least squares.
            weighted = effects.T / self._variances
            amounts = np.linalg.lstsq(weighted @ effects, weighted @ adjustments)[0]
            unexplained = adjustments - effects @ amounts

        # Take off as much as if each culprit's variance had grown with the square of its score.
        share_kept = (self._score_to_blame(unexplained) / np.array(culprit_scores)) ** 2
        amounts *= np.maximum(1 - share_kept, 0.0)
        return Blame(directions @ amounts, self._undecided(directions, amounts))

    def _tied_for_best(self, scores: Array, has_erred: Array) -> Array:
        """Mark the nodes that the best does not beat by a wide margin."""
        is_tied = scores**2 >= (1 - SOLVER_ROUNDING) * scores.max() ** 2 - WILD**2
        if (is_tied & has_erred).any():
            is_tied &= has_erred
        return is_tied & self._is_exact

    def _undecided(self, directions: Array, amounts: Array) -> Mask:
        """Mark the nodes that share the blame for an amount that matters."""
        is_shared = np.count_nonzero(directions, axis=0) > 1
        # Small series that start to sell disagree by much for them, and by little for the rest.
        matters = np.abs(directions * amounts).sum(axis=0) > WILD * np.sqrt(self._variances.max())
        return directions[:, is_shared & matters].any(axis=1)

    def _adjustments(self, columns: Array) -> Array:
        """Return y − M_D y for (nodes, k) columns, with 0 at the nodes that are not known."""
        return (columns - self._projection.apply(columns)) * self._known[:, None]

    def _score_to_blame(self, adjustments: Array) -> float:
        """Return the score that a culprit must exceed. It is higher if most scores are high."""
        varies = self._spread > 0
        return _BLAMED * typical_size(adjustments[varies] / self._spread[varies]).item()

    def _scores(self, adjustments: Array) -> Array:
        """Return the exact score of each node that could be the best. Others may get 0."""
        for _ in range(_REFINEMENTS):
            scores = np.abs(adjustments) * reciprocal(self._spread)
            best = scores[self._is_exact].max(initial=0.0)
            contenders = np.flatnonzero(~self._is_exact & (scores >= _CONTENDER_SHARE * best))
            if not len(contenders):
                break
            _, first_of_family = np.unique(self._family[contenders], return_index=True)
            contenders = contenders[first_of_family]
            highest_first = contenders[np.argsort(-scores[contenders])]
            self._make_exact(highest_first[:_SOLVES_PER_REFINEMENT])
        return np.abs(adjustments) * reciprocal(self._spread) * self._is_exact

    def _make_exact(self, nodes: Array) -> None:
        """Replace the estimated spread by the exact one, in the families of `nodes`."""
        effects = self._adjustments(unit_columns(len(self._known), nodes))
        exact = self._variances[nodes] * np.sqrt((1 / self._variances) @ effects**2)
        correction = np.zeros(self._family.max() + 1)
        correction[self._family[nodes]] = exact / self._spread[nodes]
        is_corrected = correction[self._family] > 0
        self._spread[is_corrected] *= correction[self._family[is_corrected]]
        self._is_exact |= is_corrected


def typical_size(scores: Array) -> Array:
    """Return a robust standard deviation along the last axis, or 1 if that is more.

    That axis is kept, with length 1.
    """
    median = np.median(np.abs(scores), axis=-1, keepdims=True)
    return np.maximum(median / _MEDIAN_ABSOLUTE_NORMAL, 1.0)
