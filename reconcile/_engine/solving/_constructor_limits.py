"""The limits in a reconciler's constructor, which must outlast whatever is done after it."""

from functools import reduce

import numpy as np

from reconcile._engine.learning._window_reconciler import WindowReconciler
from reconcile._steps import Batch
from reconcile.linalg import Array, Box
from reconcile.reconcilers import Limits, Reconciler


def constructor_box(fitted: Reconciler, shape: tuple[int, int], kept: Array | None = None) -> Box:
    """Return the `bounds` on each cell of a grid of some `shape`.

    If a result is to be `kept`, the immutable nodes are held at their values in it.
    """
    batch = Batch.of(np.empty(shape))
    if isinstance(fitted, WindowReconciler):
        batch = fitted.with_bounds(batch)
    driver = fitted.driver
    lower = np.full(shape, np.inf)
    upper = np.full(shape, -np.inf)
    for known_limits in driver.final_limits():  # A mean obeys only what all its members do.
        limits = known_limits or Limits(driver.columns, False)
        least, most = limits.range(batch, nonnegative=False)
        lower = np.minimum(lower, least)
        upper = np.maximum(upper, most)
    if kept is not None:
        nodes = immutable_nodes(fitted)
        lower[:, nodes] = np.fmax(lower[:, nodes], kept[:, nodes])
        upper[:, nodes] = np.fmin(upper[:, nodes], kept[:, nodes])
    return Box(lower, upper)


def immutable_nodes(fitted: Reconciler) -> Array:
    """Return the positions of the nodes that a reconciler never moves."""
    no_nodes = np.zeros(0, dtype=np.intp)
    by_member = [
        no_nodes if limits is None else limits.immutable for limits in fitted.driver.final_limits()
    ]
    return reduce(np.intersect1d, by_member)
