"""A step's account of one result, from which `explain` is made."""

from typing import NamedTuple

from reconcile.linalg import Array


class Causes(NamedTuple):
    """How a step arrived at one weighted sum of a row's results. A driver's `causes` makes it.

    That sum is pull @ input + guard + limits, plus anything that the step adds to every row.

    Attributes
    ----------
    pull : array of shape (nodes,)
        How far the sum moves for a unit change in each node of the step's input.
    guard : float
        How far the guard of `robust=True` moved it.
    limits : float
        How far non-negativity, bounds and fixed values moved it.
    """

    pull: Array
    guard: float = 0.0
    limits: float = 0.0
