"""One order's likelihood, its derivatives, and its maximum."""

import numpy as np

from reconcile.covariance._wishart._layout import CROSS, Layout
from reconcile.exceptions import ConvergenceError
from reconcile.linalg import Array, SingularError, inverse_cholesky, inverse_roots, require_memory

LARGEST_NEWTON = 1500  # Entries. Beyond this, many cheap alternations beat a few Hessians.
_FIRST_ALTERNATIONS = 10
_MAX_STEPS = 5000
_SETTLED = 1e-14  # In the loss, which has no units.


class Likelihood:
    """loss = (tr(U' R U) − log det U U') / 2, where R is the second moment of e − B u.

    `moments` is the second moment of [e, u]. The log-likelihood is −N times the loss.
    """

    def __init__(self, layout: Layout, moments: Array) -> None:
        self.layout, self._moments = layout, moments
        size = layout.size
        self._with_finer, self._finer = moments[:size, size:], moments[size:, size:]
        self._is_tied = layout.count < len(layout.rows)

    def loss(self, values: Array) -> float:
        root, loadings = self.layout.matrices(values)
        if root.diagonal().min() <= 0:
            return np.inf
        spread = np.sum(root * (self._residual(loadings) @ root))
        return float(spread / 2 - np.log(root.diagonal()).sum())

    def gradient(self, values: Array) -> Array:
        root, loadings = self.layout.matrices(values)
        by_root = self._residual(loadings) @ root - np.diag(1 / root.diagonal())
        by_loadings = root @ root.T @ (loadings @ self._finer - self._with_finer)
        entries = np.hstack([by_root, by_loadings])[self.layout.rows, self.layout.columns]
        return np.bincount(self.layout.parameter, entries)

    def hessian(self, values: Array) -> Array:
        layout, is_cross = self.layout, self.layout.is_cross
        require_memory(
            4 * len(is_cross) ** 2,
            f"The Hessian of {len(is_cross):,} parameters",
            "Use a smaller within_band or cross_reach.",
        )
        root, loadings = layout.matrices(values)
        i, j = layout.rows[~is_cross], layout.columns[~is_cross]
        a, b = layout.rows[is_cross], layout.columns[is_cross] - layout.size
        slope = loadings @ self._finer - self._with_finer
        in_root = self._residual(loadings)[i][:, i] * (j[:, None] == j)
        in_root[np.diag_indices(len(i))] += (i == j) / root.diagonal()[i] ** 2
        mixed = (i[:, None] == a) * (root.T @ slope)[j][:, b] + slope[i][:, b] * root.T[j][:, a]
        entries = np.block([[in_root, mixed], [mixed.T, self._in_loadings(root, a, b)]])
        if not self._is_tied:
            return entries
        incidence = layout.incidence()
        return incidence @ (incidence @ entries).T

    def maximum(self, start: Array | None = None) -> Array:
        """Alternate a few times, then take Newton steps, alternating wherever one fails."""
        layout = self.layout
        values = start
        if values is None:
            values = self._alternated(np.zeros((layout.size, layout.width - layout.size)))
            n_cross = layout.is_cross.sum()
            if not self._is_tied and n_cross in (0, self._with_finer.size):
                return values  # With none or all of B free, the two steps do not interact.
            for _ in range(_FIRST_ALTERNATIONS):
                values = self._alternated(layout.matrices(values)[1])
        loss = self.loss(values)
        for _ in range(_MAX_STEPS):
            stepped = self._newton(values, loss) if len(layout.rows) <= LARGEST_NEWTON else None
            values = self._fallback(values, loss) if stepped is None else stepped
            previous, loss = loss, self.loss(values)
            if previous - loss <= _SETTLED * (layout.size + abs(loss)):
                return values
        raise ConvergenceError(
            "The likelihood did not reach a maximum. Raise block_weight or diagonal_weight."
        )

    def _residual(self, loadings: Array) -> Array:
        combination = np.hstack([np.eye(self.layout.size), -loadings])
        return combination @ self._moments @ combination.T

    def _in_loadings(self, root: Array, rows: Array, columns: Array) -> Array:
        return (root @ root.T)[rows][:, rows] * self._finer[columns][:, columns]

    def _alternated(self, loadings: Array) -> Array:
        """Take the best U for these loadings, the best B for that, and U once more."""
        loadings = self._best_loadings(self._best_root(loadings))
        return self.layout.values(self._best_root(loadings), loadings)

    def _best_root(self, loadings: Array) -> Array:
        """Each column of U is a regression of one slot on earlier ones."""
        layout, residual = self.layout, self._residual(loadings)
        sizes, within = self._moments.diagonal()[: layout.size], ~layout.is_cross
        if 2 * within.sum() == layout.size * (layout.size + 1):
            return inverse_roots(residual, sizes).T
        free = np.zeros(residual.shape, dtype=bool)
        free[layout.columns[within], layout.rows[within]] = True
        # Columns with equally many free entries are solved together.
        root, counts = np.zeros(residual.shape), free.sum(axis=1)
        for count in np.unique(counts):
            columns = np.flatnonzero(counts == count)
            rows = np.nonzero(free[columns])[1].reshape(-1, count)
            blocks = residual[rows[:, :, None], rows[:, None, :]]
            root[rows, columns[:, None]] = inverse_roots(blocks, sizes[rows])[:, -1]
        return root

    def _best_loadings(self, root: Array) -> Array:
        """Generalised least squares."""
        layout, is_cross = self.layout, self.layout.is_cross
        loadings = np.zeros(self._with_finer.shape)
        if not is_cross.any():
            return loadings
        rows, columns = layout.rows[is_cross], layout.columns[is_cross] - layout.size
        parameter = layout.parameter[is_cross] - layout.parameter[is_cross].min()
        if parameter.max() + 1 == loadings.size:
            inverse = inverse_roots(self._finer, self._finer.diagonal())
            return self._with_finer @ inverse.T @ inverse
        normal = self._in_loadings(root, rows, columns)
        if self._is_tied:
            incidence = np.eye(parameter.max() + 1)[parameter]
            normal = incidence.T @ normal @ incidence
        rhs = np.bincount(parameter, (root @ root.T @ self._with_finer)[rows, columns])
        inverse = inverse_cholesky(normal)
        loadings[rows, columns] = (inverse.T @ (inverse @ rhs))[parameter]
        return loadings

    def _newton(self, values: Array, loss: float, free: Array | None = None) -> Array | None:
        """Return a damped Newton step in the `free` parameters, or None if it does not help."""
        at = np.arange(len(values)) if free is None else free
        try:
            inverse = inverse_cholesky(self.hessian(values)[at][:, at])
        except SingularError:
            return None
        step = np.zeros(len(values))
        step[at] = inverse.T @ (inverse @ self.gradient(values)[at])
        for length in 0.5 ** np.arange(4 if free is None else 40):
            if self.loss(values - length * step) <= loss + _SETTLED * (1 + abs(loss)):
                return values - length * step
        return None

    def _fallback(self, values: Array, loss: float) -> Array:
        """Alternate once. U and B each have a convex problem of their own."""
        layout = self.layout
        in_root = np.flatnonzero(layout.kinds != CROSS)
        if len(in_root) == (~layout.is_cross).sum():
            return self._alternated(layout.matrices(values)[1])
        stepped = self._newton(values, loss, in_root)  # Shared entries of U have no closed form.
        if stepped is None:
            raise SingularError
        root = layout.matrices(stepped)[0]
        return layout.values(root, self._best_loadings(root))
