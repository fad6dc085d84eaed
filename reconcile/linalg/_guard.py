"""Takes out of the base forecasts the part of their disagreement that the history cannot judge.

Correlations are a regression on the gaps, which extrapolates a gap that is thousands of deviations
out to every series. Let M_D be the projection for the variances alone, and call a = y − M_D y the
*adjustments*. Then M y = M_D y + (M − M_D) a, and the guard clips a in the last term. It does so by
changing y, so that any reconciler, with any limits, can follow.

Before that, it looks for the few wild forecasts that account for a row's disagreement. Under a
diagonal W, a node's *score* t is the size of its adjustment, over the standard deviation of that
adjustment. If one forecast is wild, no node has a larger t, and t² − t'² is twice the
log-likelihood by which it beats another suspect. Suspects that tie, as those inside one sum do,
share the blame by their variances.

Tables here have shape (rows, nodes).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import (
    ROUNDING,
    SOLVER_ROUNDING,
    Array,
    Box,
    Mask,
    chunks,
    equal_rows,
    has_gaps,
    reciprocal,
    row_squares,
    unit_columns,
)
from reconcile.linalg._solver import Solver
from reconcile.linalg.matrices._plain import DiagonalMatrix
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


class Guarded(NamedTuple):
    """The rows to reconcile in place of the caller's.

    `undecided` has shape (nodes,). It marks nodes of which one is wild, but we cannot tell which.
    """

    rows: Array
    undecided: Array


class Guard:
    """Knows how far forecasts disagreed in the past. Reconcilers make it with `learn`.

    Parameters
    ----------
    diagonal : Solver
        The problem with the variances alone, whose projection is M_D.
    usual, largest : array of shape (nodes,)
        The root mean square of each node's past adjustments, and the largest of them in size.
    fixed_limit : array of shape (nodes,), optional
        Where to clip adjustments in every row, in place of the limit that `guarded` describes.

    Attributes
    ----------
    deviations : array of shape (nodes,)
        The standard deviations of the base errors.
    """

    def __init__(
        self, diagonal: Solver, usual: Array, largest: Array, fixed_limit: Array | None = None
    ) -> None:
        self.diagonal = diagonal
        self.deviations = np.sqrt(diagonal.covariance.diagonal())
        self._usual = usual
        self._largest = largest
        self._fixed_limit = fixed_limit

    @staticmethod
    def learn(diagonal: Solver, past: Array) -> "Guard":
        """Learn from residuals, which may be a Dask array.

        A missing residual counts as zero, but a row with none at all is left out.
        """
        squares = np.zeros(past.shape[1])
        largest = np.zeros(past.shape[1])
        n_rows = 0
        for chunk in chunks(*past.shape):
            columns = np.asarray(past[chunk]).T.copy()
            if has_gaps(columns):
                columns = np.nan_to_num(columns[:, ~np.isnan(columns).all(axis=0)])
            if not columns.size:
                continue
            columns -= diagonal.projection.apply(columns)
            squares += row_squares(columns)
            largest = np.maximum(largest, np.abs(columns, out=columns).max(axis=1))
            n_rows += columns.shape[1]
        return Guard(diagonal, np.sqrt(squares / max(n_rows, 1)), largest)

    def rescaled(self, diagonal: Solver, reach: float | None) -> "Guard":
        """Return the guard for rows whose errors have the variances of `diagonal`.

        With `reach`, adjustments are clipped at that multiple of their past size, however large
        the new variances are.
        """
        factors = np.sqrt(diagonal.covariance.diagonal()) * reciprocal(self.deviations)
        fixed_limit = None
        if reach is not None:
            fixed_limit = reach * self._usual
        return Guard(diagonal, self._usual * factors, self._largest * factors, fixed_limit)

    def guarded(self, rows: Array, *, clips: bool = True) -> Guarded:
        """Tame wild forecasts, and then clip. A row that needs neither stays exactly as it is.

        An adjustment is clipped at `WILD` times its usual size. That limit is wider in a row where
        most adjustments are large, and is never below the largest in the history.
        """
        adjustments = self._adjustments(rows)
        limit = np.maximum(WILD * self.deviations, self._largest * (1 + ROUNDING))
        wild_rows = _rows_beyond(adjustments, np.where(limit > 0, limit, np.inf))
        undecided = np.zeros(rows.shape[1], dtype=bool)
        if len(wild_rows):
            rows = rows.copy()
            rows[wild_rows], undecided = self._tamed(rows[wild_rows], limit)
            adjustments[wild_rows] = self._adjustments(rows[wild_rows])
        if clips:
            rows = self._clipped(rows, adjustments)
        return Guarded(rows, undecided)

    def towards(self, rows: Array, box: Box, within: Callable[[Array], Array]) -> Array:
        """Move rows most of the way into a box that is far from them, by the variances alone.

        A limit is news about an error, and correlations would spread that too. `within` takes the
        positions of some rows, and returns their bounded projection under the variances alone.
        """
        centre = self.diagonal.project(rows)
        limit = WILD * self.deviations
        is_far = ((centre < box.lower - limit) | (centre > box.upper + limit)).any(axis=1)
        far_rows = np.flatnonzero(is_far)
        if not len(far_rows):
            return rows
        shifts = np.nan_to_num(centre[far_rows] - within(far_rows))
        rows = rows.copy()
        rows[far_rows] -= self.diagonal.project(_excess(shifts, limit))
        return rows

    def _adjustments(self, rows: Array) -> Array:
        """Return y − M_D y for each row, with 0 where there is no forecast."""
        adjustments = rows - self.diagonal.project(rows)
        if has_gaps(rows):
            np.nan_to_num(adjustments, copy=False)
        return adjustments

    def _clipped(self, rows: Array, adjustments: Array) -> Array:
        """Take out of the rows what their adjustments have beyond the limit."""
        rounding = np.where(self.deviations > 0, ROUNDING * self.deviations, np.inf)
        if self._fixed_limit is None:
            limit = np.maximum(WILD * self._usual, self._largest) + rounding
        else:
            limit = self._fixed_limit + rounding
        beyond = _rows_beyond(adjustments, limit)
        if not len(beyond):
            return rows

        adjustments = adjustments[beyond]
        was_adjusted = self._usual > rounding
        if self._fixed_limit is None and was_adjusted.any():
            size_of_row = _typical_size(adjustments[:, was_adjusted] / self._usual[was_adjusted])
            limit = np.maximum(limit, WILD * self._usual * size_of_row)
        excess = _excess(adjustments, limit)
        excess[np.isnan(rows[beyond])] = np.nan
        rows = rows.copy()
        rows[beyond] -= self._adjustments(excess)
        return rows

    def _tamed(self, rows: Array, limit: Array) -> Guarded:
        """Take each row's disagreement out of the forecasts that are to blame for it, in place."""
        constraints = self.diagonal.constraints
        solver = self.diagonal
        variances = self.deviations**2
        has_erred = self.deviations > 0
        if not has_erred.all():  # A series that never erred can have a wild forecast too.
            variances = np.where(has_erred, variances, variances[has_erred].min())
            solver = Solver(constraints, DiagonalMatrix(variances))
        limit = np.maximum(limit, WILD * np.sqrt(variances))

        known_by_row = ~np.isnan(rows)
        undecided = np.zeros(len(limit), dtype=bool)
        for group in equal_rows(known_by_row):
            known = known_by_row[group[0]]
            suspects = Suspects(solver.projection_for(known), variances, known)
            for row in group:
                # Without the part that adds up, small nodes lose no digits to large forecasts.
                values = np.nan_to_num(rows[row])
                gaps = values - constraints.sum_up(values[:, None])[:, 0]
                blame = suspects.blame(gaps, limit, has_erred)
                rows[row] -= blame.excess
                undecided |= blame.undecided
        return Guarded(rows, undecided)


def _rows_beyond(values: Array, limit: Array) -> Array:
    """Return the positions of the rows in which some value is larger in size than its limit."""
    return np.flatnonzero((np.abs(values) > limit).any(axis=1))


def _excess(values: Array, limit: Array) -> Array:
    """Return the part of each value that lies beyond ±limit."""
    return values - np.clip(values, -limit, limit)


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
        return _BLAMED * _typical_size(adjustments[varies] / self._spread[varies]).item()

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


def _typical_size(scores: Array) -> Array:
    """Return a robust standard deviation along the last axis, or 1 if that is more.

    That axis is kept, with length 1.
    """
    median = np.median(np.abs(scores), axis=-1, keepdims=True)
    return np.maximum(median / _MEDIAN_ABSOLUTE_NORMAL, 1.0)
