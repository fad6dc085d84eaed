"""One series' model, fitted from the finest order up, and reduced order by order.

In the reduction, Wald tests propose and likelihood-ratio tests confirm. A Wald test needs only the
present fit, so it can weigh many restrictions cheaply. It is approximate, so each batch that it
proposes is refitted and tested again.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from reconcile.covariance._wishart._layout import DIAGONAL, ZERO, Layout, make_layout
from reconcile.covariance._wishart._likelihood import Likelihood
from reconcile.linalg import Array, Mask, inverse_cholesky, is_definite

# A rejected batch is cut to this share, and tried again. Its last restrictions are the most
# doubtful, and to drop them one at a time would cost a fit for each.
_SHARE_RETRIED = 0.75


class Settings(NamedTuple):
    """The parameters of `WishartCovariance` that the fit of one series depends on."""

    within_band: int | None
    cross_reach: int | str | None
    cross_order: bool
    block_weight: float
    diagonal_weight: float
    reduce: bool
    significance: float
    bonferroni: bool


class SeriesFit(NamedTuple):
    """The fitted model of one series. `fit_series` makes it.

    Attributes
    ----------
    slots : array of shape (n,)
        The positions of the slots that vary. The others have no part in the model.
    moments : array of shape (n, n)
        The second moments V that it was fitted to, divided by `unit`².
    unit : float
        The root of the slots' mean variance. Fitting in this unit makes the result independent of
        the units of the data.
    layouts : list of Layout
        One for each order, coarsest first.
    values : list of arrays
        The parameters of each layout.
    """

    slots: Array
    moments: Array
    unit: float
    layouts: list[Layout]
    values: list[Array]

    @property
    def n_parameters(self) -> int:
        return sum(len(values) for values in self.values)

    def orders(self) -> Iterator[tuple[int, Layout, Array]]:
        """Yield each order's first position in `slots`, its layout and its parameters."""
        for layout, values in zip(self.layouts, self.values, strict=True):
            yield len(self.slots) - layout.width, layout, values

    def matrices(self) -> tuple[Array, Array]:
        """Return the block-diagonal U of all orders, and I + B, which takes innovations to errors.

        Both have shape (n, n).
        """
        root = np.zeros(self.moments.shape)
        mixing = np.eye(len(self.slots))
        for start, layout, values in self.orders():
            stop = start + layout.size
            order_root, loadings = layout.matrices(values)
            root[start:stop, start:stop] = order_root
            mixing[start:stop, stop:] = loadings
        return root, mixing

    def covariance(self) -> Array:
        """Return Σ = (I + B) (U U')⁻¹ (I + B)' in the units of the data, of shape (n, n)."""
        root, mixing = self.matrices()
        factor = self.unit * mixing @ np.linalg.inv(root).T
        return factor @ factor.T

    def loss(self) -> float:
        """Return (tr Σ⁻¹V + log det Σ) / 2 in the units of the data."""
        root, mixing = self.matrices()
        whitening = root.T @ np.linalg.inv(mixing)
        trace = np.sum((whitening @ self.moments) * whitening)
        return float(trace / 2 - np.log(root.diagonal() / self.unit).sum())


def fit_series(
    moments: Array, orders: Array, starts: Array, n_rows: int, settings: Settings
) -> SeriesFit | None:
    """Fit the model to one series, or return None if none of its slots varies.

    It raises a SingularError if the likelihood has no maximum.

    Parameters
    ----------
    moments : array of shape (slots, slots)
        The second moments of the series' errors.
    orders, starts : arrays of shape (slots,)
        How many of the finest periods each slot covers, and the first of them.
    n_rows : int
        The degrees of freedom of `moments`.
    settings : Settings
    """
    slots = np.flatnonzero(moments.diagonal() > 0)
    if not len(slots):
        return None
    mean_variance = moments.diagonal()[slots].mean()
    moments = moments[np.ix_(slots, slots)] / mean_variance
    shrunk = _shrunk(moments, orders[slots], settings)
    layouts = _layouts(orders[slots], starts[slots], settings)
    if settings.reduce:
        # Shrinkage biases the tests, so they use the unshrunk moments wherever those have a fit.
        has_full_rank = n_rows > len(slots) and is_definite(moments)
        tested_moments = moments if has_full_rank else shrunk
        layouts = _reduced_layouts(layouts, tested_moments, n_rows, settings)
    layouts, values = fit_orders(layouts, shrunk)
    return SeriesFit(slots, shrunk, float(np.sqrt(mean_variance)), layouts, values)


def _shrunk(moments: Array, orders: Array, settings: Settings) -> Array:
    """Return the weighted mean of V, of its blocks by order, and of its diagonal."""
    is_across_orders = orders[:, None] != orders
    share_kept = np.full(moments.shape, 1.0 - settings.diagonal_weight)
    share_kept[is_across_orders] -= settings.block_weight
    np.fill_diagonal(share_kept, 1.0)
    return moments * share_kept


def _layouts(orders: Array, starts: Array, settings: Settings) -> list[Layout]:
    """Return the layout of each order, coarsest first."""
    first_slots = np.flatnonzero(np.diff(orders, prepend=0))
    return [
        make_layout(
            orders[first:],
            starts[first:],
            settings.within_band,
            settings.cross_reach,
            settings.cross_order,
        )
        for first in first_slots
    ]


def _reduced_layouts(
    layouts: list[Layout], moments: Array, n_rows: int, settings: Settings
) -> list[Layout]:
    """Return the layouts without the parameters that the tests find no need for."""
    significance = settings.significance
    if settings.bonferroni:
        significance = significance / sum(layout.n_parameters for layout in layouts)
    simplify = partial(reduced, n_rows=n_rows, significance=significance)
    layouts, _ = fit_orders(layouts, moments, simplify)
    return layouts


def fit_orders(
    layouts: list[Layout],
    moments: Array,
    simplify: Callable[[Layout, Array], Layout] | None = None,
) -> tuple[list[Layout], list[Array]]:
    """Fit each order to (slots, slots) moments, from the finest up, with the finer ones fixed.

    `simplify(layout, moments)` may first replace an order's layout. The result has the layouts
    that were fitted and their parameters, both coarsest first.
    """
    moments = moments.copy()
    fitted_layouts: list[Layout] = []
    fitted_values: list[Array] = []
    for layout in reversed(layouts):
        order_moments = moments[-layout.width :, -layout.width :]
        if simplify is not None:
            layout = simplify(layout, order_moments)
        values = Likelihood(layout, order_moments).maximum()
        to_innovations(moments, layout, values)
        fitted_layouts.insert(0, layout)
        fitted_values.insert(0, values)
    return fitted_layouts, fitted_values


def to_innovations(moments: Array, layout: Layout, values: Array) -> None:
    """Turn the moments of one order's errors e into those of its innovations e − B u, in place.

    `moments` has shape (slots, slots). The finer orders must be turned already.
    """
    _, loadings = layout.matrices(values)
    start = len(moments) - layout.width
    this_order = slice(start, start + layout.size)
    finer = slice(start + layout.size, None)
    moments[this_order] -= loadings @ moments[finer]
    moments[:, this_order] -= moments[:, finer] @ loadings.T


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
