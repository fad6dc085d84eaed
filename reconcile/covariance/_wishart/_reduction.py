"""Model reduction for one order: Wald tests propose, and likelihood-ratio tests confirm."""

import numpy as np
from scipy.special import chdtri

from reconcile.covariance._wishart._layout import DIAGONAL, Layout
from reconcile.covariance._wishart._likelihood import Likelihood
from reconcile.linalg import Array, inverse_cholesky

# Sets the first parameter equal to the second, or to zero if that is −1.
_Restriction = tuple[int, int]


def reduced(layout: Layout, moments: Array, n_rows: int, significance: float) -> Layout:
    """First zero the weakest parameters as a set; then zero or merge them one by one."""
    model = _Model(layout, moments, n_rows, None)
    model = model.confirmed(model.weakest_set(significance), significance)
    while (smaller := model.confirmed(model.one_by_one(significance), significance)) is not model:
        model = smaller
    return model.layout


class _Model:
    def __init__(self, layout: Layout, moments: Array, n_rows: int, start: Array | None) -> None:
        self.layout, self._moments, self._n_rows = layout, moments, n_rows
        self._likelihood = Likelihood(layout, moments)
        self._values = self._likelihood.maximum(start)
        self._deviance = 2 * n_rows * self._likelihood.loss(self._values)

    def _covariance(self) -> Array:
        inverse = inverse_cholesky(self._n_rows * self._likelihood.hessian(self._values))
        return inverse.T @ inverse

    def weakest_set(self, significance: float) -> list[_Restriction]:
        """Grow a set of zeros, weakest first. One Cholesky factor gives every joint statistic."""
        covariance, testable = self._covariance(), np.flatnonzero(self.layout.kinds != DIAGONAL)
        if not len(testable):
            return []
        order = testable[np.argsort((self._values**2 / covariance.diagonal())[testable])]
        joint = np.cumsum(
            (inverse_cholesky(covariance[order][:, order]) @ self._values[order]) ** 2
        )
        accepted = np.cumprod(joint <= chdtri(np.arange(1, len(order) + 1), significance))
        return [(parameter, -1) for parameter in order[: accepted.sum()]]

    def one_by_one(self, significance: float) -> list[_Restriction]:
        """Take the least significant restriction, and update the estimates rather than refit."""
        # A last parameter that is known to be zero makes a zero one more equality.
        values, covariance = np.append(self._values, 0.0), np.pad(self._covariance(), (0, 1))
        kinds, alive = np.append(self.layout.kinds, -1), np.arange(len(values))
        comparable = np.triu(kinds[:, None] == kinds, 1)
        comparable[:-1, -1] = kinds[:-1] != DIAGONAL
        restrictions, limit = [], chdtri(1, significance)
        while comparable.any():
            variances = covariance.diagonal()[:, None] + covariance.diagonal() - 2 * covariance
            statistics = np.full(variances.shape, np.inf)
            valid = comparable & (variances > 0)
            np.divide((values[:, None] - values) ** 2, variances, out=statistics, where=valid)
            i, j = np.unravel_index(statistics.argmin(), statistics.shape)
            if statistics[i, j] > limit:
                break
            restrictions.append((int(alive[i]), -1 if j == len(alive) - 1 else int(alive[j])))
            gain = covariance[i] - covariance[j]
            values = values - gain * (values[i] - values[j]) / variances[i, j]
            covariance = covariance - np.outer(gain, gain / variances[i, j])
            kept = np.arange(len(alive)) != i
            values, alive = values[kept], alive[kept]
            covariance, comparable = covariance[kept][:, kept], comparable[kept][:, kept]
        return restrictions

    def confirmed(self, restrictions: list[_Restriction], significance: float) -> "_Model":
        """Refit with the restrictions, dropping the later ones until the likelihood agrees."""
        while restrictions:
            target = np.arange(self.layout.count)
            for parameter, other in restrictions:
                target[target == parameter] = other
            layout = self.layout.merged(target)
            start = layout.values(*self.layout.matrices(self._values))
            smaller = _Model(layout, self._moments, self._n_rows, start)
            if smaller._deviance - self._deviance <= chdtri(len(restrictions), significance):
                return smaller
            restrictions = restrictions[: 3 * len(restrictions) // 4]
        return self
