"""One order's likelihood, its derivatives, and its maximum."""

import numpy as np

from reconcile.covariance._wishart._layout import CROSS, Layout
from reconcile.exceptions import ConvergenceError
from reconcile.linalg import Array, SingularError, inverse_cholesky, inverse_roots, require_memory

# These choose the way to the maximum.
LARGEST_NEWTON = 1500  # Entries. Beyond this, many cheap alternations beat a few Hessians.
_FIRST_ALTERNATIONS = 10  # Newton steps need a start near the maximum, where the loss is convex.
# A Newton step that does not help is halved, and tried again.
_FEW_TRIES = 4  # Where an alternation can take its place.
_MANY_TRIES = 40  # Where nothing can. The last is about 1e-12 of the first.

# The search ends when a step gains less than this share of the loss, which has no units. That is
# about as little as its rounding lets us see.
_SETTLED = 1e-14
# Alternation alone converges slowly. This is only there to end a search that has no maximum.
_MAX_STEPS = 5000


class Likelihood:
    """The likelihood of one order's errors e, given the innovations u of the finer orders.

    The log-likelihood of N rows is −N times

        loss = (tr(U' R U) − log det U U') / 2,

    where R is the second moment of e − B u. Methods take the parameters as `values`, of shape
    (parameters,).

    Parameters
    ----------
    layout : Layout
    moments : array of shape (layout.width, layout.width)
        The second moments of [e, u].
    """

    def __init__(self, layout: Layout, moments: Array) -> None:
        size = layout.size
        self.layout = layout
        self._moments = moments
        self._with_finer = moments[:size, size:]  # E[e u'], which has the shape of B.
        self._among_finer = moments[size:, size:]  # E[u u']
        self._has_ties = layout.n_parameters < len(layout.rows)

    def loss(self, values: Array) -> float:
        """Return the loss, which is infinite unless the diagonal of U is positive."""
        root, loadings = self.layout.matrices(values)
        if root.diagonal().min() <= 0:
            return np.inf
        trace = np.sum(root * (self._innovation_moments(loadings) @ root))
        return float(trace / 2 - np.log(root.diagonal()).sum())

    def gradient(self, values: Array) -> Array:
        """Return the first derivatives of the loss, of shape (parameters,)."""
        layout = self.layout
        root, loadings = layout.matrices(values)
        by_root = self._innovation_moments(loadings) @ root - np.diag(1 / root.diagonal())
        by_loadings = root @ root.T @ self._misfit(loadings)
        by_entry = np.hstack([by_root, by_loadings])[layout.rows, layout.columns]
        return np.bincount(layout.parameter, by_entry)

    def hessian(self, values: Array) -> Array:
        """Return the second derivatives of the loss, of shape (parameters, parameters)."""
        layout = self.layout
        n_entries = len(layout.rows)
        require_memory(
            4 * n_entries**2,
            f"The Hessian of {n_entries:,} parameters",
            "Use a smaller within_band or cross_reach.",
        )
        root, loadings = layout.matrices(values)
        in_root = self._hessian_in_root(root, loadings)
        mixed = self._hessian_mixed(root, loadings)
        by_entry = np.block([[in_root, mixed], [mixed.T, self._hessian_in_loadings(root)]])
        if not self._has_ties:
            return by_entry
        incidence = layout.incidence()
        return incidence @ (incidence @ by_entry).T

    def maximum(self, start: Array | None = None) -> Array:
        """Return the parameters with the highest likelihood.

        Without a `start`, it first alternates a few times between the best U and the best B. Then
        it takes Newton steps, and alternates wherever one of those fails.
        """
        if start is not None:
            return self._refined(start)
        values = self._alternated(np.zeros(self._with_finer.shape))
        n_cross = self.layout.is_cross.sum()
        if not self._has_ties and n_cross in (0, self._with_finer.size):
            return values  # With none or all of B free, the best B does not depend on U.
        for _ in range(_FIRST_ALTERNATIONS):
            _, loadings = self.layout.matrices(values)
            values = self._alternated(loadings)
        return self._refined(values)

    def _innovation_moments(self, loadings: Array) -> Array:
        """Return R, the second moments of e − B u, of shape (size, size)."""
        combination = np.hstack([np.eye(self.layout.size), -loadings])
        return combination @ self._moments @ combination.T

    def _misfit(self, loadings: Array) -> Array:
        """Return E[(B u − e) u'], which is zero where B is the plain regression of e on u."""
        return loadings @ self._among_finer - self._with_finer

    def _hessian_in_root(self, root: Array, loadings: Array) -> Array:
        """Return the second derivatives by two free entries of U.

        For U_ij and U_kl that is R_ik if j = l, plus 1 / U_ii² if both are U_ii.
        """
        rows, columns = self.layout.root_places()
        is_same_column = columns[:, None] == columns
        hessian = self._innovation_moments(loadings)[rows][:, rows] * is_same_column
        is_on_diagonal = rows == columns
        hessian[np.diag_indices(len(rows))] += is_on_diagonal / root.diagonal()[rows] ** 2
        return hessian

    def _hessian_mixed(self, root: Array, loadings: Array) -> Array:
        """Return the second derivatives by a free entry of U and one of B.

        For U_ij and B_ab that is [i = a] (U' M)_jb + M_ib U_aj, where M is the misfit.
        """
        i, j = self.layout.root_places()
        a, b = self.layout.loading_places()
        misfit = self._misfit(loadings)
        hessian = (i[:, None] == a) * (root.T @ misfit)[j][:, b]
        hessian += misfit[i][:, b] * root.T[j][:, a]
        return hessian

    def _hessian_in_loadings(self, root: Array) -> Array:
        """Return the second derivatives by two free entries of B.

        For B_ab and B_cd that is (U U')_ac E[u_b u_d].
        """
        rows, columns = self.layout.loading_places()
        precision = root @ root.T
        return precision[rows][:, rows] * self._among_finer[columns][:, columns]

    def _refined(self, values: Array) -> Array:
        """Improve the parameters until the loss settles."""
        loss = self.loss(values)
        for _ in range(_MAX_STEPS):
            values = self._improved(values, loss)
            previous_loss = loss
            loss = self.loss(values)
            if previous_loss - loss <= _SETTLED * (self.layout.size + abs(loss)):
                return values
        raise ConvergenceError(
            "The likelihood did not reach a maximum. Raise block_weight or diagonal_weight."
        )

    def _improved(self, values: Array, loss: float) -> Array:
        """Take a Newton step if that is cheap and helps, and else alternate once.

        Alternating is safe, because U and B each have a convex problem of their own.
        """
        layout = self.layout
        if len(layout.rows) <= LARGEST_NEWTON:
            stepped = self._newton_step(values, loss, np.arange(len(values)), _FEW_TRIES)
            if stepped is not None:
                return stepped

        root_parameters = np.flatnonzero(layout.kinds != CROSS)
        root_has_ties = len(root_parameters) < (~layout.is_cross).sum()
        if not root_has_ties:
            _, loadings = layout.matrices(values)
            return self._alternated(loadings)

        # Tied entries of U have no closed form, so U takes a Newton step by itself.
        stepped = self._newton_step(values, loss, root_parameters, _MANY_TRIES)
        if stepped is None:
            raise SingularError
        root, _ = layout.matrices(stepped)
        return layout.values(root, self._best_loadings(root))

    def _newton_step(self, values: Array, loss: float, free: Array, n_tries: int) -> Array | None:
        """Return the values after a Newton step in the parameters numbered `free`.

        The step is halved until it does not raise the loss. If that fails, the result is None.
        """
        try:
            inverse = inverse_cholesky(self.hessian(values)[free][:, free])
        except SingularError:
            return None
        step = np.zeros(len(values))
        step[free] = inverse.T @ (inverse @ self.gradient(values)[free])
        highest_allowed = loss + _SETTLED * (1 + abs(loss))
        for length in 0.5 ** np.arange(n_tries):
            stepped = values - length * step
            if self.loss(stepped) <= highest_allowed:
                return stepped
        return None

    def _alternated(self, loadings: Array) -> Array:
        """Take the best U for these loadings, the best B for that, and U once more."""
        root = self._best_root(loadings)
        loadings = self._best_loadings(root)
        root = self._best_root(loadings)
        return self.layout.values(root, loadings)

    def _best_root(self, loadings: Array) -> Array:
        """Return the best U for a given B. Each column regresses a slot on earlier ones."""
        size = self.layout.size
        moments = self._innovation_moments(loadings)
        error_variances = self._moments.diagonal()[:size]
        free_rows, free_columns = self.layout.root_places()
        is_all_free = len(free_rows) == size * (size + 1) // 2
        if is_all_free:
            return inverse_roots(moments, error_variances).T

        is_free_by_column = np.zeros((size, size), dtype=bool)
        is_free_by_column[free_columns, free_rows] = True
        n_free_by_column = is_free_by_column.sum(axis=1)
        root = np.zeros((size, size))
        # Columns with equally many free entries are solved together.
        for n_free in np.unique(n_free_by_column):
            columns = np.flatnonzero(n_free_by_column == n_free)
            _, flat_rows = np.nonzero(is_free_by_column[columns])
            rows = flat_rows.reshape(len(columns), n_free)
            blocks = moments[rows[:, :, None], rows[:, None, :]]
            # The last row of L⁻¹ is the regression of a block's last slot on its others.
            root[rows, columns[:, None]] = inverse_roots(blocks, error_variances[rows])[:, -1]
        return root

    def _best_loadings(self, root: Array) -> Array:
        """Return the best B for a given U, by generalised least squares."""
        layout = self.layout
        loadings = np.zeros(self._with_finer.shape)
        parameter = layout.parameter[layout.is_cross]
        if not len(parameter):
            return loadings
        parameter -= parameter.min()
        n_parameters = parameter.max() + 1
        if n_parameters == loadings.size:  # All of B is free, so ordinary least squares is best.
            inverse = inverse_roots(self._among_finer, self._among_finer.diagonal())
            return self._with_finer @ inverse.T @ inverse

        normal_matrix = self._hessian_in_loadings(root)
        if self._has_ties:
            incidence = np.eye(n_parameters)[parameter]
            normal_matrix = incidence.T @ normal_matrix @ incidence
        rows, columns = layout.loading_places()
        weighted_moments = root @ root.T @ self._with_finer
        right_side = np.bincount(parameter, weighted_moments[rows, columns])
        inverse = inverse_cholesky(normal_matrix)
        solution = inverse.T @ (inverse @ right_side)
        loadings[rows, columns] = solution[parameter]
        return loadings
