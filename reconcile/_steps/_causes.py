"""What a step says of how it moved one weighted sum of a row's results."""

from typing import NamedTuple

from reconcile.linalg import Array


class Causes(NamedTuple):
    """The sum is `pull` times the step's input, plus `guard`, `limits` and whatever it adds."""

    pull: Array
    guard: float = 0.0
    limits: float = 0.0
