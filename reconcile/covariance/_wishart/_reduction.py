"""Model reduction for one order: Wald tests propose, and likelihood-ratio tests confirm.

A Wald test needs only the present fit, so it can weigh many restrictions cheaply. It is
approximate, so each batch that it proposes is refitted and tested again.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from reconcile.covariance._wishart._layout import DIAGONAL, ZERO, Layout
from reconcile.covariance._wishart._likelihood import Likelihood
from reconcile.linalg import Array, Mask, inverse_cholesky

# A rejected batch is cut to this share, and tried again. Its last restrictions are the most
# doubtful, and to drop them one at a time would cost a fit for each.
_SHARE_RETRIED = 0.75


class _Restriction(NamedTuple):
    """Sets the parameter of this number equal to another one, or to zero if `target` is ZERO."""

    parameter: int
    target: int


class _Model(NamedTuple):
    """A layout at the maximum of its likelihood. `_fit` makes it.

    Attributes
    ----------
    likelihood : Likelihood
    values : array of shape (parameters,)
    deviance : float
        −2 times the log-likelihood.
    """

    likelihood: Likelihood
    values: Array
    deviance: float

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    def parameter_covariance(self, n_rows: int) -> Array:
        """Return the inverse of the information matrix, of shape (parameters, parameters)."""
        inverse = inverse_cholesky(n_rows * self.likelihood.hessian(self.values))
        return inverse.T @ inverse


def reduced(layout: Layout, moments: Array, n_rows: int, significance: float) -> Layout:
    """Return the layout that is left once the tests allow no further restriction.

    It first zeroes the weakest parameters as a set; then it zeroes or merges them one by one.
    `moments` are those of `Likelihood`, from `n_rows` rows.
    """
    model = _fit(layout, moments, n_rows)
    restrictions = _weakest_set(model, n_rows, significance)
    model = _confirmed(model, restrictions, moments, n_rows, significance)
    while True:
        restrictions = _one_by_one(model, n_rows, significance)
        smaller = _confirmed(model, restrictions, moments, n_rows, significance)
        if smaller is model:
            return model.layout
        model = smaller


def _fit(layout: Layout, moments: Array, n_rows: int, start: Array | None = None) -> _Model:
    likelihood = Likelihood(layout, moments)
    values = likelihood.maximum(start)
    return _Model(likelihood, values, deviance=2 * n_rows * likelihood.loss(values))


def _weakest_set(model: _Model, n_rows: int, significance: float) -> list[_Restriction]:
    """Propose zeros, weakest parameter first, for as long as their joint Wald test allows."""
    covariance = model.parameter_covariance(n_rows)
    testable = np.flatnonzero(model.layout.kinds != DIAGONAL)
    if not len(testable):
        return []
    single_statistics = model.values**2 / covariance.diagonal()
    weakest_first = testable[np.argsort(single_statistics[testable])]

    # One Cholesky factor gives the joint statistic of the first k parameters, for every k.
    inverse = inverse_cholesky(covariance[weakest_first][:, weakest_first])
    joint_statistics = np.cumsum((inverse @ model.values[weakest_first]) ** 2)
    critical_values = chdtri(np.arange(1, len(weakest_first) + 1), significance)
    is_accepted = np.logical_and.accumulate(joint_statistics <= critical_values)
    return [_Restriction(parameter, ZERO) for parameter in weakest_first[is_accepted]]


def _one_by_one(model: _Model, n_rows: int, significance: float) -> list[_Restriction]:
    """Propose the least significant zero or equality, again and again, until none is left.

    After each, the estimates and their covariance are conditioned on it, which saves a refit.
    """
    # A last parameter that is known to be zero turns each zero into one more equality.
    parameters = np.append(np.arange(len(model.values)), ZERO)
    values = np.append(model.values, 0.0)
    covariance = np.pad(model.parameter_covariance(n_rows), (0, 1))
    is_candidate = _candidate_pairs(model.layout.kinds)
    critical_value = chdtri(1, significance)

    restrictions = []
    while is_candidate.any():
        # The Wald statistic of a pair is the square of its difference, over that one's variance.
        variances = covariance.diagonal()[:, None] + covariance.diagonal() - 2 * covariance
        statistics = np.full(variances.shape, np.inf)
        is_testable = is_candidate & (variances > 0)
        np.divide((values[:, None] - values) ** 2, variances, out=statistics, where=is_testable)
        i, j = np.unravel_index(statistics.argmin(), statistics.shape)
        if statistics[i, j] > critical_value:
            break
        restrictions.append(_Restriction(int(parameters[i]), int(parameters[j])))

        # Condition on values[i] = values[j], as for any normal vector.
        with_difference = covariance[i] - covariance[j]
        values = values - with_difference * (values[i] - values[j]) / variances[i, j]
        covariance = covariance - np.outer(with_difference, with_difference / variances[i, j])

        is_kept = np.arange(len(parameters)) != i
        parameters = parameters[is_kept]
        values = values[is_kept]
        covariance = covariance[is_kept][:, is_kept]
        is_candidate = is_candidate[is_kept][:, is_kept]
    return restrictions


def _candidate_pairs(kinds: Array) -> Mask:
    """Tell which parameters may be made equal: two of one kind, or one off U's diagonal and zero.

    The result is upper triangular, with a row and a column for each parameter and a last for zero.
    """
    n_parameters = len(kinds)
    is_candidate = np.zeros((n_parameters + 1, n_parameters + 1), dtype=bool)
    is_candidate[:-1, :-1] = np.triu(kinds[:, None] == kinds, 1)
    is_candidate[:-1, -1] = kinds != DIAGONAL
    return is_candidate


def _confirmed(
    model: _Model,
    restrictions: list[_Restriction],
    moments: Array,
    n_rows: int,
    significance: float,
) -> _Model:
    """Refit with the restrictions, dropping the later ones until a likelihood-ratio test agrees.

    If it agrees to none, the result is `model` itself.
    """
    root, loadings = model.layout.matrices(model.values)
    while restrictions:
        labels = np.arange(model.layout.n_parameters)
        for parameter, target in restrictions:
            labels[labels == parameter] = target
        layout = model.layout.merged(labels)
        smaller = _fit(layout, moments, n_rows, start=layout.values(root, loadings))
        if smaller.deviance - model.deviance <= chdtri(len(restrictions), significance):
            return smaller
        restrictions = restrictions[: int(_SHARE_RETRIED * len(restrictions))]
    return model
