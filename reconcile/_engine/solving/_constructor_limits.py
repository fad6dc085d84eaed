"""The limits in a reconciler's constructor, which must outlast whatever is done after it."""

import numpy as np

from reconcile._engine.learning._window_reconciler import WindowReconciler
from reconcile._validation import Batch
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
        least, most = (side.copy() for side in limits.range(batch, nonnegative=False))
        if kept is not None:
            nodes = limits.immutable
            least[:, nodes] = np.fmax(least[:, nodes], kept[:, nodes])
            most[:, nodes] = np.fmin(most[:, nodes], kept[:, nodes])
        lower = np.minimum(lower, least)
        upper = np.maximum(upper, most)
    return Box(lower, upper)
