"""Minimum-trace reconciliation.

`partial_fit` has three ways to add rows, of which the first that applies is taken:

1. The method learns nothing from the rows, so there is nothing to add to.
2. Its covariance is a diagonal, whose running sums take the new rows.
3. It is fitted again, on the rows that it kept and the new ones.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self, overload

import numpy as np
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if

from reconcile._frames import is_dask, require_no_infinity
from reconcile._messages import require_choice
from reconcile._steps import (
    STD,
    Batch,
    Capabilities,
    Causes,
    Columns,
    History,
    in_units,
    projection,
)
from reconcile._typing import Bound, Bounds, CovarianceLike, FrameT, NodeSelector, TableLike
from reconcile.covariance import (
    SHORT_NAMES,
    CovarianceEstimator,
    CovarianceSlots,
    DiagonalCovariance,
    KeptRows,
    fit_side,
    has_running_sums,
    make_covariance,
    n_rows_needed,
    side_constraints,
    with_more_rows,
)
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Constraints, Guard, Solver, StructuredMatrix
from reconcile.reconcilers._bounds import BOUNDS, FIXED
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._moves import largest_error
from reconcile.reconcilers._projector import Projector, Weights, checked_solver, guard_for
from reconcile.reconcilers._updatable import Updatable, UpdatableDriver
from reconcile.reconcilers._window_plan import WindowPlan, fitting_methods, refuse_overrides


class _Memory(NamedTuple):
    """The past rows that a reconciler keeps.

    Attributes
    ----------
    rows : KeptRows or History
        The residuals alone; or, for a subclass that may read more, a copy of all that it was given.
    most_rows : int or None
        How many of the latest rows were kept, if a half-life let the others go.
    """

    rows: KeptRows | History
    most_rows: int | None = None

    def suffices(self, n_rows: int | None) -> bool:
        """Tell whether it holds so many of the latest rows. None stands for all of them."""
        if self.most_rows is None:
            return True
        return n_rows is not None and n_rows <= self.most_rows

    def followed_by(self, later: History) -> History:
        """Return the kept rows, and then the `later` ones."""
        if isinstance(self.rows, KeptRows):
            return History(self.rows.followed_by(later.required_residuals("partial_fit")))
        if self.rows.residuals is None:
            return later
        return self.rows.followed_by(later)


def _matches_fit(reconciler: "MinTReconciler") -> bool:
    """Raise for a subclass with its own `fit`, whose work on the rows `partial_fit` would skip."""
    kind = type(reconciler)
    subclasses = [base for base in kind.__mro__ if issubclass(base, MinTReconciler)][:-1]
    if kind.fit is MinTReconciler.fit or any("partial_fit" in vars(base) for base in subclasses):
        return True
    raise AttributeError(
        f"{kind.__name__} overrides fit, which partial_fit would skip. Override partial_fit too, "
        "or override learn instead."
    )


class MinTReconciler(CovarianceSlots, Updatable):
    """Makes forecasts add up, and moves the least accurate ones most.

    This is the minimum trace method, MinT. `fit` learns the covariance W of the base forecasts'
    past errors, or residuals. `transform` returns the forecasts that add up and are nearest to the
    base forecasts, as measured by W. For the constraints C y = 0,

        reconciled = base − W C' (C W C')⁻¹ C base.

    Residuals and forecasts have shape (rows, nodes), where a node is a column of the hierarchy. One
    row of forecasts may have shape (nodes,). `partial_fit` adds rows of residuals as they arrive.

    Source: Wickramasuriya, Athanasopoulos and Hyndman, *Optimal forecast reconciliation for
    hierarchical and grouped time series through trace minimization*. Across series and time:
    Di Fonzo and Girolimetto, *Cross-temporal forecast reconciliation*.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    covariance : str, estimator or matrix, default "shr"
        How W is found. Pass a short name such as "ols", "wlsv" or "shr"; an estimator from
        `reconcile.covariance`; any estimator with `fit` and `covariance_`; or a matrix of shape
        (nodes, nodes).
    along : {None, "temporal", "cross_sectional"}, default None
        In a cross-temporal hierarchy, make the forecasts add up only along time, with a covariance
        for each series, or only across series, with a covariance for each temporal order.
    nonnegative : {False, True, "clip", "kann"}, default False
        How to avoid negative forecasts. True finds the exact optimum with no negative node. "clip"
        sets negative bottom values to zero and sums up again. "kann" projects the shortfall below
        zero and adds it back, until none is left.
    bounds : (lower, upper), optional
        Limits on the reconciled forecasts. Each is None, a number, an array of shape (nodes,), or a
        mapping from the name of a node or a level to a number.
    immutable : names of nodes or levels, or positions, optional
        Nodes that keep their base forecast.
    robust : bool, default False
        A launch, or one wild forecast, can make a sum and its parts disagree far more than they
        ever did in the history. If True, such a disagreement does not spread to unrelated series.
        Other rows get the usual answer.
    rescale : bool, default False
        If True, `transform` takes `std`, the standard deviation of each base forecast. For each
        row, W then keeps its correlations and takes those deviations. Many steps ahead this can do
        harm, which `AutoReconciler` guards against.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    covariance_estimator_ : CovarianceEstimator
        The fitted estimator of W.

    Examples
    --------
    T is A + B, but its forecast is 3 above theirs. "ols" trusts all three forecasts alike.

    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
    >>> MinTReconciler(total, "ols").fit().transform([12, 4, 5])
    array([11.,  5.,  6.])
    >>> MinTReconciler(total, "ols", immutable="T").fit().transform([12, 4, 5])
    array([12. ,  5.5,  6.5])

    Past errors show that the forecasts of T are the least accurate, so T moves most.

    >>> residuals = [[2, 1, -1], [-2, 1, 1]]
    >>> MinTReconciler(total, "wls").fit(residuals).transform([12, 4, 5]).round(6)
    array([10. ,  4.5,  5.5])
    """

    # If set, rows with a `std` have their adjustments clipped at this multiple of the usual size.
    _rescaled_reach: ClassVar[float | None] = None
    _limits: Limits
    _solver: Solver | None = None
    _memory: _Memory | None = None

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        covariance: CovarianceLike = "shr",
        *,
        along: str | None = None,
        nonnegative: bool | str = False,
        bounds: Bounds | None = None,
        immutable: NodeSelector | None = None,
        robust: bool = False,
        rescale: bool = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.covariance = covariance
        self.along = along
        self.nonnegative = nonnegative
        self.bounds = bounds
        self.immutable = immutable
        self.robust = robust
        self.rescale = rescale

    def _expects_small_bias(self) -> bool:
        return True

    @available_if(_matches_fit)
    def partial_fit(self, X: TableLike | None = None, y: TableLike | None = None) -> Self:
        """Add newer residuals X, or base forecasts X and actuals y, of shape (rows, nodes).

        The result is that of `fit` on all the rows so far. The first call is a `fit`, and a later
        `fit` starts anew. A call that raises an error changes nothing.
        """
        if not self.__sklearn_is_fitted__():
            return super().fit(X, y)
        return self._partial_fit(X, y)

    @overload  # type: ignore[override]
    def transform(
        self,
        X: FrameT,
        *,
        bounds: Bounds | None = None,
        fixed: Bound = None,
        std: TableLike | None = None,
    ) -> FrameT: ...
    @overload
    def transform(
        self,
        X: TableLike,
        *,
        bounds: Bounds | None = None,
        fixed: Bound = None,
        std: TableLike | None = None,
    ) -> Array: ...
    def transform(
        self,
        X: TableLike,
        *,
        bounds: Bounds | None = None,
        fixed: Bound = None,
        std: TableLike | None = None,
    ) -> TableLike:
        """Return the reconciled forecasts.

        Parameters
        ----------
        X : array or frame of shape (rows, nodes) or (nodes,)
            The base forecasts.
        bounds : (lower, upper), optional
            Limits for this call, which may differ by row. The constructor's limits hold as well.
        fixed : table like X, or mapping by node, optional
            Overrides: values that the result must take. A table has NaN everywhere else.
        std : table like X, optional
            The standard deviation of each base forecast. It needs `rescale=True`. Where it is NaN,
            the deviation that `fit` learnt is used.

        Returns
        -------
        array or frame
            Forecasts that add up, with the type and the shape of X.
        """
        if std is not None and not self.rescale:
            raise TypeError("This MinTReconciler does not take 'std'. Set rescale=True to use it.")
        return super().transform(X, bounds=bounds, fixed=fixed, std=std)

    def capabilities(self) -> Capabilities:
        estimator = self._described_covariance()
        may_need_residuals = estimator is None or estimator.needs_residuals
        takes_dask = estimator is not None and (estimator.takes_dask or not may_need_residuals)
        if self.along is not None and may_need_residuals:
            takes_dask = False  # Most covariances are then fitted part by part.
        bounded = bool(self.nonnegative) or self.bounds is not None
        options = [BOUNDS, FIXED]
        if self.rescale:
            options.append(STD)
        has_constant_weights = estimator is None or not estimator.follows_forecasts
        return projection(
            linear=has_constant_weights and not self.robust,
            guarded=has_constant_weights and bool(self.robust),
            keeps_coherent=has_constant_weights,
            bounded=bounded,
            adds_up=self.along is None,
            learns=self.robust or may_need_residuals,
            takes_dask=takes_dask,
            exempt=in_units("bounds", self.bounds is not None),
            options=options,
        )

    def learn(self, history: History) -> None:
        self._read_settings()
        if self.robust or not isinstance(self.covariance, DiagonalCovariance):
            # Running sums hold every row. All else must go by the rows that `partial_fit` keeps.
            history = self._remembered(history)
        estimator = fit_side(
            self.covariance, history, self._columns, self.along, weights_each_row=True
        )
        self._use(estimator, history)

    def _reads_dask(self) -> bool:
        """A covariance that cannot learn from one says so itself, and names those that can."""
        return True

    def _read_settings(self) -> None:
        """Do all of `learn` that comes before the fit of the covariance."""
        require_choice("robust", self.robust, (False, True))
        require_choice("rescale", self.rescale, (False, True))
        side_constraints(self.hierarchy_, self.along)  # It raises for a side that is not there.
        self._limits = Limits(self._columns, self.nonnegative, self.bounds, self.immutable)

    def _use(self, estimator: CovarianceEstimator, history: History) -> None:
        """Do all of `learn` that follows the fit of the covariance."""
        constraints = side_constraints(self.hierarchy_, self.along)
        self.covariance_estimator_ = estimator
        self._solver = checked_solver(Solver(constraints, estimator.operator_))
        self._guard = None
        if self.robust:
            self._guard = self._learn_guard(self._solver, history.residuals)
        self._pinned = _independent_among(self._limits.immutable, constraints)

    def reconcile(self, batch: Batch) -> Array:
        return self._projector().reconcile(batch)

    def reconcile_residuals(self, batch: Batch) -> Array:
        if self.covariance_estimator_.follows_forecasts:
            raise ValueError(
                "With covariance='size' the weights come from the forecasts, so the reconciled "
                "residuals do not follow from the base residuals. Use forecasts and actuals "
                "instead."
            )
        return self._projector().reconcile_residuals(batch)

    def apply_map(self, columns: Array) -> Array:
        return self._projector().apply_map(columns)

    @property
    def driver(self) -> "MinTDriver":
        return MinTDriver(self)

    def _has_users_learn(self) -> bool:
        """A subclass with a `learn` of its own must see every row."""
        return type(self).learn is not MinTReconciler.learn

    def _fit_history(self, history: History, columns: Columns) -> None:
        self._memory = None
        super()._fit_history(history, columns)

    def _learns_from_rows(self) -> bool:
        if self.robust or self._has_users_learn():
            return True
        return make_covariance(self.covariance).needs_residuals

    def _runs_on_sums(self) -> bool:
        """The guard of `robust` is learnt from the rows as the latest variances weight them."""
        if self.robust or self._has_users_learn():
            return False
        fitted = self.covariance_estimator_
        return has_running_sums(fitted, self.covariance, self._columns, self.along)

    def _n_rows_needed(self) -> int | None:
        if self._has_users_learn():
            return None
        return n_rows_needed(self.covariance)

    def _has_kept_enough(self) -> bool:
        if not self._learns_from_rows() or self._runs_on_sums():
            return True
        return self._memory is not None and self._memory.suffices(self._n_rows_needed())

    def _add_rows(self, history: History, columns: Columns) -> None:
        history = _in_memory(history)
        if not self._learns_from_rows():
            # The parameters may have changed.
            estimator = fit_side(
                self.covariance, History(), columns, self.along, weights_each_row=True
            )
        elif self._runs_on_sums():
            residuals = history.required_residuals("partial_fit")
            estimator = with_more_rows(self.covariance_estimator_, residuals, columns, self.along)
        else:
            assert self._memory is not None
            history.required_residuals("partial_fit")
            self._fit_and_keep(self._memory.followed_by(history), columns)
            return
        self._fitted_columns = columns
        self._memory = None
        self._read_settings()
        self._use(estimator, History())
        self._describe_features(columns)
        if history.residuals is not None:
            self._past_error = max(self._past_error or 0.0, largest_error(history.residuals))

    def _keep(self, history: History) -> None:
        if not self._learns_from_rows() or self._runs_on_sums() or is_dask(history.X):
            return
        if self._has_users_learn() or history.residuals is None:
            self._memory = _Memory(history.copy())
            return
        residuals = self._remembered(history).required_residuals("partial_fit")
        rows = KeptRows(residuals, self.covariance_estimator_, self.hierarchy_.grid)
        most_rows = self._n_rows_needed()
        if most_rows is not None and len(residuals) < most_rows:
            most_rows = None  # None has been let go yet.
        self._memory = _Memory(rows, most_rows)

    def _described_covariance(self) -> CovarianceEstimator | None:
        """Return an estimator with the covariance's flags, or None if it is not one of ours."""
        if self._solver is not None:
            return self.covariance_estimator_
        covariance = self.covariance
        if isinstance(covariance, str) and covariance.lower() in SHORT_NAMES:
            return make_covariance(covariance)
        if isinstance(covariance, CovarianceEstimator):
            return covariance
        return None

    def _projector(self) -> Projector:
        """Gather what was learnt into the object that does the arithmetic."""
        columns = self._columns
        assert self._solver is not None
        return Projector(
            columns=columns,
            estimator=self.covariance_estimator_,
            learnt=Weights(self._solver, self._guard),
            limits=self._limits,
            pinned=self._pinned,
            rescale=self.rescale,
            rescaled_reach=self._rescaled_reach,
        )

    def _learn_guard(self, solver: Solver, residuals: Array | None) -> Guard:
        """The guard needs variances in the units of the data. If W has none, it learns its own."""
        covariance = solver.covariance
        if not self.covariance_estimator_.has_units:
            if residuals is None:
                raise ValueError(
                    "robust=True compares each row with the history. Call fit(residuals), or use a "
                    "covariance in the units of the data."
                )
            covariance = fit_side("wlsv", History(residuals), self._columns).operator_
        return guard_for(solver, covariance, residuals)


def _in_memory(history: History) -> History:
    """Compute residuals that are a Dask array. New rows are few beside a whole history."""
    if not is_dask(history.X):
        return history
    residuals = np.asarray(history.X)
    require_no_infinity(residuals, "residuals")
    return History(residuals)


def _independent_among(nodes: Array, constraints: Constraints) -> Array:
    """Drop the nodes that the others determine, since a linear map cannot keep those as well."""
    if not len(nodes):
        return nodes
    is_among = np.isin(np.arange(constraints.n_nodes), nodes)
    return nodes[constraints.restrict(is_among).constraints.bottom]


class CautiousMinT(MinTReconciler):
    """MinT as `AutoReconciler` uses it, with a tighter guard on rows that have a `std`.

    Far ahead, the factors on W are large and unequal, and its correlations then read gaps that were
    tiny in the residuals as news. So they act only on gaps of about the size that the history
    shows.
    """

    _rescaled_reach = 2.5  # Half of the plain guard's reach, and not widened for the row.


class MinTDriver(UpdatableDriver):
    """Answers for MinT."""

    step: MinTReconciler
    has_guard = True

    # Whether a window must give the bottom series' finest periods a variance of zero.
    trusts_finest_bottom = False

    def weight_by_std(self) -> None:
        self.step.rescale = True

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        """It is its own only member, so a subclass's `reconcile` is used.

        A subclass's `learn` would see no history, since the covariance is learnt by grain.
        """
        mint = self.step
        if mint.along is not None:
            return super().window_plan(finest, series)
        refuse_overrides(mint, fitting_methods(type(mint)), fitting_methods(MinTReconciler))
        member = clone(mint)
        member.hierarchy = None
        return WindowPlan([member], [1.0], bounds=mint.bounds)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return self.step._projector().causes(batch, wanted, result)

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        return self.step._projector().spreads(batch, result)

    def guarded(self, rows: Array) -> Array:
        """Return the (rows, nodes) that another reconciler must start from to be as robust."""
        guard = self.step._projector().learnt.guard
        if guard is None:
            return rows
        return guard.guarded(rows).rows

    def base_covariance(self) -> StructuredMatrix | None:
        estimator = self.step.covariance_estimator_
        if not estimator.has_units:
            return None
        return estimator.operator_

    def fitted_estimator(self, short_name: str) -> CovarianceEstimator | None:
        mint = self.step
        is_same = isinstance(mint.covariance, str) and mint.covariance.lower() == short_name.lower()
        if is_same and mint.along is None:
            return mint.covariance_estimator_
        return None

    def variance_of(self, errors: StructuredMatrix) -> Array:
        projector = self.step._projector()
        solver = projector.learnt.solver
        if errors is solver.covariance and not len(projector.pinned):
            return solver.projection.variance()
        return super().variance_of(errors)

    def variance_with_std(self, std: Array, errors: StructuredMatrix) -> Array:
        return self.step._projector().variance_with_std(std, errors)
