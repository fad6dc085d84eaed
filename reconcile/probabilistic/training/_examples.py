"""The draws and actuals from which the weights are learnt."""

import numpy as np

from reconcile._validation import History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, StructuredMatrix, equal_rows, has_gaps, symmetric_roots


class Examples:
    """Past rows, each with actuals and a source of base draws. `ScoreOptimalReconciler` makes it.

    The draws are those of the `history`. If it has none, they are the base forecasts plus errors
    that are resampled from its first `n_train` rows.

    A missing error is drawn given the row's others, under `covariance`. Gaps then hold no
    evidence for other weights than MinT's.

    Attributes
    ----------
    base, actual : arrays of shape (rows, nodes)
        They have no gaps. If the history has only residuals, the actuals are zero.
    """

    def __init__(
        self,
        history: History,
        n_train: int,
        covariance: StructuredMatrix,
        hierarchy: Hierarchy,
        n_samples: int,
        rng: np.random.Generator,
    ) -> None:
        residuals = history.required_residuals("ScoreOptimalReconciler")
        errors = _completed_errors(residuals, covariance, rng)
        self._draws = history.draws
        self._n_samples = n_samples
        self._pool = errors[:n_train]
        self.actual = _completed_actuals(history, errors, hierarchy)
        self.base = self.actual - errors

    def centre(self) -> None:
        """Centre the errors that are resampled, so that draws keep the base forecasts' bias."""
        self._pool = self._pool - self._pool.mean(axis=0)

    def draw(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the (draws, rows, nodes) base draws and the (rows, nodes) actuals of some rows."""
        if self._draws is None:
            picks = rng.integers(len(self._pool), size=(self._n_samples, len(rows)))
            draws = self.base[rows] + self._pool[picks]
        else:
            picks = rng.permutation(len(self._draws))[: self._n_samples]
            draws = self._draws[np.ix_(picks, rows)]
            draws = np.where(np.isnan(draws), self.base[rows], draws)
        return draws, self.actual[rows]


def _completed_errors(
    errors: Array, covariance: StructuredMatrix, rng: np.random.Generator
) -> Array:
    """Fill the gaps of (rows, nodes) errors with Gaussian draws, given each row's other errors.

    With the precision P, the errors in the gaps g have the covariance V = (P_gg)⁻¹ and the mean
    −V P_gk e_k, where k are the known nodes.
    """
    if not has_gaps(errors):
        return errors
    is_missing = np.isnan(errors)
    deviations = np.sqrt(covariance.diagonal())
    precision = np.linalg.inv(covariance.to_dense() / np.outer(deviations, deviations))
    standardized = np.nan_to_num(errors / deviations)
    for rows in equal_rows(is_missing):
        gaps = is_missing[rows[0]]
        if not gaps.any():
            continue
        gap_covariance = np.linalg.inv(precision[np.ix_(gaps, gaps)])
        normal = rng.standard_normal((len(rows), len(gap_covariance)))
        noise = normal @ symmetric_roots(gap_covariance).T
        means = -(standardized[rows] @ precision[:, gaps] @ gap_covariance)
        standardized[np.ix_(rows, gaps)] = means + noise
    return np.where(is_missing, standardized * deviations, errors)


def _completed_actuals(history: History, errors: Array, hierarchy: Hierarchy) -> Array:
    """Return (rows, nodes) actuals with no gaps, given `errors` that have none.

    A missing bottom actual is its forecast plus its error, and a missing sum is that of its parts.
    """
    if history.X is None or history.y is None:
        return np.zeros(errors.shape)
    is_missing = np.isnan(history.y)
    actuals = np.nan_to_num(np.where(is_missing, history.X + errors, history.y))
    summed = hierarchy.constraints.sum_up(actuals.T).T
    return np.where(is_missing, summed, actuals)
