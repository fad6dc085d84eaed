"""How far each branch goes along a direction. The dual is quadratic between its kinks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reconcile.linalg import Array

_MOST_HALVINGS = 70
_BISECTIONS = 30
_SUFFICIENT_GAIN = 0.1  # The share of the gain that its slope promises, which a step must bring.


class Trial(NamedTuple):
    """What a step would do.

    Attributes
    ----------
    change : array of shape (rows,)
        That of the forces.
    unclipped : array of shape (variables,)
    promised, gain : arrays of shape (branches,)
        The rise of the dual by its slope at the start, and in truth.
    slope : array of shape (branches,)
        The dual's slope at the end of the step.
    """

    change: Array
    unclipped: Array
    promised: Array
    gain: Array
    slope: Array


def step_lengths(trial: Callable[[Array], Trial], n_branches: int) -> Array:
    """Return 1 where a whole step gains enough, and elsewhere the length that gains most."""
    lengths = np.ones(n_branches)
    for _ in range(_MOST_HALVINGS):
        step = trial(lengths)
        is_too_long = (step.gain < _SUFFICIENT_GAIN * step.promised) | (step.promised < 0)
        if not is_too_long.any():
            break
        lengths[is_too_long] /= 2
    if (lengths == 1).all():
        return lengths

    # Halving tends to stop short of a kink, so the next step would run into the same one.
    short = np.zeros(n_branches)
    long = 2 * lengths
    for _ in range(_BISECTIONS):
        middle = (short + long) / 2
        is_rising = trial(middle).slope > 0
        short = np.where(is_rising, middle, short)
        long = np.where(is_rising, long, middle)
    return np.where((lengths < 1) & (trial(long).gain >= step.gain), long, lengths)
