"""A model's quantiles in, and those of coherent draws out."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import ndtr
from sklearn.base import BaseEstimator

from reconcile._frames import Table
from reconcile._messages import require_count
from reconcile._steps import STD, Batch, History, Option, on_dates_of
from reconcile._typing import OptionValue, Seed, Splitter, TableLike
from reconcile.exceptions import InputError
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.metrics import avg_rel_mse
from reconcile.probabilistic._error_table import usual_deviations
from reconcile.probabilistic._wrapper import DrawingWrapper, IntervalDriver
from reconcile.probabilistic.quantiles._forecast import QuantileForecast
from reconcile.probabilistic.quantiles._joint import memory_for_joint_law
from reconcile.probabilistic.quantiles._past import QuantilePast
from reconcile.probabilistic.quantiles._reading import (
    are_quantiles,
    quantile_moments,
    read_quantiles,
)
from reconcile.probabilistic.quantiles._weighting import (
    default_reconciler,
    reconciler_for_quantiles,
)
from reconcile.reconcilers import (
    HorizonWiseReconciler,
    Reconciler,
    WindowPlan,
    as_reconciler,
    fit_inner,
)

# How a batch carries the quantiles, as (rows, quantiles, nodes), and their (1, probabilities).
# Users pass them as `base`, so no capabilities list these.
_QUANTILES = Option("quantiles")
_PROBABILITIES = Option("probabilities")
_GAUSSIAN_SCORES = np.array([-1.0, 1.0])  # Two quantiles are enough to give a Gaussian law.


class QuantileReconciler(DrawingWrapper):
    """Reconciles a model's quantiles. The result has a mean and draws that add up.

    Pass `base` as a mapping from probability to table, as in `{0.1: low, 0.5: median, 0.9: high}`.
    Each table has shape (rows, nodes). `transform` then returns the mean, and `predict_quantiles`,
    `predict_interval` and `sample` the distribution. Quantiles that cross are sorted, with a
    warning. A plain table is read as the means of Gaussian distributions. Their standard deviations
    come from `std`, or else from the residuals.

    Each node's quantiles are joined linearly in normal scores, which gives the node a whole
    distribution, or law. `reconciler` makes the means of those laws add up. Each bottom law is
    moved to its new mean, in a way that keeps its skew and any mass at zero. The bottom nodes are
    then drawn together and summed. Their correlations start from those of the past, and are
    adjusted until each sum varies as much as its own quantiles say. A series with no negative
    quantile or past actual stays non-negative.

    `fit(None, past_actuals)` is enough. With residuals, or past forecasts too, the means use the
    errors' correlations, and the intervals narrow by as much as reconciling has cut the errors.

    Parameters
    ----------
    reconciler : reconciler, optional
        It reconciles the means, with the laws' deviations as its `std`, and every draw obeys its
        limits. By default it is MinT, with each forecast weighted by its own variance.
    hierarchy : Hierarchy, optional
        It is needed only if `reconciler` has none.
    cv : int, splitter or None
        The blocks of past errors to hold out in turn. None keeps the model's own widths.
    n_samples : int, optional
        The number of draws behind the quantiles of sums. By default it falls from 4,000, on up to
        1,000 nodes, to 400 from 10,000 nodes. With a limit on a sum it is at most 1,000.
    random_state : int, Generator or None
        Seeds those draws.

    Attributes
    ----------
    reconciler_ : reconciler
        The fitted reconciler of the means.

    Examples
    --------
    >>> import numpy as np
    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> sales = total.aggregate(np.random.default_rng(0).normal(50, 8, (60, 2)))
    >>> base = {0.1: [95, 40, 40], 0.5: [110, 50, 50], 0.9: [125, 60, 60]}
    >>> model = QuantileReconciler(hierarchy=total).fit(None, sales)
    >>> model.transform(base).round(1)
    array([104.7,  52.4,  52.4])
    >>> model.predict_quantiles(base, [0.1, 0.9])[:, 0].round()
    array([[ 89.,  42.,  42.],
           [120.,  62.,  62.]])
    """

    n_samples: int | None  # type: ignore[assignment]
    _past: QuantilePast
    _usual: Array | None = None  # The deviation of each node's residuals, if there were any.

    def __init__(
        self,
        reconciler: BaseEstimator | None = None,
        *,
        hierarchy: Hierarchy | None = None,
        cv: Splitter | None = 5,
        n_samples: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.reconciler = reconciler
        self.hierarchy = hierarchy
        self.cv = cv
        self.n_samples = n_samples
        self.random_state = random_state

    def score(self, X: TableLike, y: TableLike | None = None, **options: OptionValue) -> float:
        """Return 1 − AvgRelMSE against the base forecasts, or against the means of quantiles."""
        if not are_quantiles(X):
            return super().score(X, y, **options)
        if y is None:
            raise ValueError("Quantiles are scored against actuals. Pass them as y.")
        table, batch = self._read(X, options)
        actual = self._columns.read(on_dates_of(table.source, y, "y"), "y").values
        return 1 - float(avg_rel_mse(actual, self.driver.run(batch), batch.values))

    def _calibrate(self, history: History) -> None:
        if self.n_samples is not None:
            require_count("n_samples", self.n_samples)
        residuals = history.residuals
        reconciler = reconciler_for_quantiles(self.reconciler, has_errors=residuals is not None)
        if not reconciler.capabilities().adds_up:
            raise ValueError(
                "QuantileReconciler sums draws of the bottom nodes, so it needs a reconciler that "
                "makes the whole hierarchy add up. Drop along=."
            )
        self.reconciler_ = fit_inner(reconciler, history, self._columns)
        self._past = QuantilePast.learn(history, self.hierarchy_, self.reconciler_, self.cv)
        self._usual = None
        if residuals is not None:
            self._usual = usual_deviations(residuals, self.hierarchy_)

    def _read(self, base: TableLike, options: Mapping[str, OptionValue]) -> tuple[Table, Batch]:
        if not are_quantiles(base):
            return super()._read(base, options)
        if options.get(STD.name) is not None:
            raise TypeError("The quantiles in base give the spread already. Drop std.")
        driver = self.driver
        by_probability = cast(Mapping[float, TableLike], base)
        table, probabilities, values = read_quantiles(by_probability, driver.columns)
        means, deviations = quantile_moments(values, probabilities)
        batch = driver.read_batch(means, options, table.source)
        carried = {
            STD.name: deviations,
            _QUANTILES.name: values.swapaxes(0, 1),
            _PROBABILITIES.name: probabilities[None],
        }
        return table, replace(batch, options=batch.options | carried)

    def _transform(self, X: TableLike, options: Mapping[str, OptionValue]) -> TableLike:
        table, batch = self._read(X, options)
        driver = self.driver
        return driver.restore(table, self._forecasts(driver, batch))

    def reconcile(self, batch: Batch) -> Array:
        is_by_step = isinstance(self.reconciler_, HorizonWiseReconciler)
        if is_by_step or _QUANTILES.name not in batch.options:
            return super().reconcile(batch)
        forecast, point = self._reconciled_means(batch)
        return forecast.mean(
            point, kept=self._kept(), n_samples=self.n_samples, random_state=self.random_state
        )

    @property
    def driver(self) -> "QuantileDriver":
        return QuantileDriver(self)

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        forecast, point = self._reconciled_means(batch)
        _, quantiles = forecast.reconciled(
            point,
            probabilities,
            kept=self._kept(),
            n_samples=self.n_samples,
            random_state=self.random_state,
        )
        return quantiles

    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        forecast, point = self._reconciled_means(batch)
        return forecast.draws(point, count, rng, self._kept())

    def _memory_for_work(self, batch: Batch, count: int) -> int:
        has_limits = self._range(batch) is not None
        return memory_for_joint_law(self.hierarchy_, count, has_limits=has_limits)

    def _reconciled_means(self, batch: Batch) -> tuple[QuantileForecast, Array]:
        """Return the batch's laws, and their means after the reconciler."""
        hierarchy = self.hierarchy_
        inner = self.reconciler_.driver
        quantiles = batch.get(_QUANTILES)
        if quantiles is None:
            values = batch.values + _GAUSSIAN_SCORES[:, None, None] * self._std(batch)
            probabilities = ndtr(_GAUSSIAN_SCORES)
            forecast = QuantileForecast(
                values, probabilities, hierarchy, self._past, self._range(batch)
            )
            return forecast, inner.run(batch)

        values = np.broadcast_to(quantiles, (len(batch.values), *quantiles.shape[1:]))
        (probabilities,) = batch.options[_PROBABILITIES.name]
        forecast = QuantileForecast(
            values.swapaxes(0, 1), probabilities, hierarchy, self._past, self._range(batch)
        )
        # Options have an item for each of the caller's rows, of which the batch may hold only some.
        std = np.full((batch.n_rows, hierarchy.n_nodes), np.nan)
        std[batch.row] = forecast.deviations
        means = replace(batch, values=forecast.means, options=batch.options | {STD.name: std})
        return forecast, inner.run(means)

    def _std(self, batch: Batch) -> Array:
        """Return the deviations of forecasts that came without quantiles."""
        std = batch.get(STD)
        if std is None:
            std = np.full((1, batch.values.shape[1]), np.nan)
        if self._usual is not None:
            return np.where(np.isnan(std), self._usual, std)
        if np.isnan(std).all():
            raise InputError(
                "Nothing shows the spread of these forecasts. Pass their quantiles as base, as in "
                "{0.1: low, 0.5: median, 0.9: high}; or pass std; or fit on residuals.",
                kind="needs_quantiles",
            )
        return std

    def _kept(self) -> Array:
        """Return the positions of the nodes that the reconciler keeps as they are."""
        immutable = [limits.immutable for limits in filter(None, self.driver.final_limits())]
        return np.concatenate([np.zeros(0, dtype=np.intp), *immutable])


class QuantileDriver(IntervalDriver):
    """Answers for a wrapper that has a default reconciler, and may have a hierarchy of its own."""

    step: QuantileReconciler

    def given_members(self) -> list[Reconciler]:
        if self.step.reconciler is None:
            return [default_reconciler(has_errors=False)]
        return [as_reconciler(self.step.reconciler)]

    def given_hierarchy(self) -> Hierarchy | None:
        if self.step.hierarchy is not None:
            return self.step.hierarchy
        return super().given_hierarchy()

    def set_hierarchy(self, hierarchy: Hierarchy) -> None:
        self.step.hierarchy = hierarchy

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        has_errors = finest.residuals is not None
        wrapper = copy(self.step)
        wrapper.reconciler = reconciler_for_quantiles(self.step.reconciler, has_errors=has_errors)
        wrapper.hierarchy = None
        return IntervalDriver.window_plan(wrapper.driver, finest, series)
