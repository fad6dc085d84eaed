"""How a reconciler that holds others accepts them, fits them and measures their errors."""

from collections.abc import Iterable

from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from reconcile._validation import Batch, Columns, History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, known_errors
from reconcile.reconcilers._pipeline import ReconcilerPipeline
from reconcile.reconcilers.base._reconciler import Reconciler


def as_reconciler(reconciler: BaseEstimator) -> Reconciler:
    """Accept a reconciler, or a plain pipeline that holds one."""
    if isinstance(reconciler, Reconciler):
        return reconciler
    if isinstance(reconciler, Pipeline):
        return ReconcilerPipeline(reconciler.steps)
    raise TypeError(
        f"Expected a reconciler, such as MinTReconciler(hierarchy); got {reconciler!r}."
    )


def first_hierarchy(reconcilers: Iterable[BaseEstimator]) -> Hierarchy | None:
    """Return the first hierarchy that any of the reconcilers was given, or None."""
    for reconciler in reconcilers:
        hierarchy = as_reconciler(reconciler).driver.given_hierarchy()
        if hierarchy is not None:
            return hierarchy
    return None


def fit_inner(reconciler: BaseEstimator, history: History, columns: Columns) -> Reconciler:
    """Fit a copy on data that is checked already. One without a hierarchy takes the outer one's."""
    inner = clone(as_reconciler(reconciler))
    given = inner.driver.given_hierarchy()
    if given is not None and given != columns.hierarchy:
        raise ValueError(
            f"The {type(inner).__name__} has another hierarchy, {given!r}, than the one in use, "
            f"{columns.hierarchy!r}. Give it the same, or none."
        )
    inner.driver.set_hierarchy(columns.hierarchy)
    inner.driver.fit(history, columns)
    return inner


def errors_left(fitted: Reconciler, rows: History, *, with_limits: bool = False) -> Array:
    """Return a reconciler's (rows, nodes) errors on past rows, with NaN where they are not known.

    They follow from the residuals alone where that is possible, and limits then play no part.
    `with_limits` makes them count, if there are forecasts and actuals.
    """
    driver = fitted.driver
    needs_forecasts = with_limits or not fitted.capabilities().keeps_coherent
    if needs_forecasts and rows.X is not None and rows.y is not None:
        return rows.y - driver.run(Batch.of(rows.X, horizon=rows.horizon))
    residuals = rows.required_residuals(type(fitted).__name__)
    batch = Batch.of(residuals, horizon=rows.horizon)
    return known_errors(lambda values: driver.run_residuals(batch.holding(values)), residuals)
