"""The values of `AutoReconciler`'s `choice_rule`, and the weights that each gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.model_selection.choosing._margin_rule import margin_start, margin_weights
from reconcile.model_selection.choosing._pooling import Pooling
from reconcile.model_selection.choosing._stacking import best_candidate, evidence_weights
from reconcile.model_selection.choosing._start import Start, default_start
from reconcile.model_selection.choosing._trials import Trials

_FEWEST_BLOCKS = 3  # A standard error from fewer means little.


class Rule(NamedTuple):
    """A way to go from held-out errors to weights.

    Attributes
    ----------
    pooling : function of (hierarchy, residuals)
    default_start : function of (candidates' names, residuals, hierarchy)
    moved : function of (by_block, shares, prior, start)
        Returns the weights, in the terms of `_stacking`.
    """

    pooling: Callable[[Hierarchy, Array], Pooling]
    default_start: Callable[[list[str], Array, Hierarchy], Start]
    moved: Callable[[Array, Array, Array, Start], Array]

    def weights(self, trials: Trials, names: list[str], start: Start, *, combine: bool) -> Array:
        """Return a weight for each of the candidates `names`. They sum to 1; failed ones get 0.

        Without `combine`, the best candidate gets it all.
        """
        usable = np.flatnonzero([not failure for failure in trials.failures])
        if not len(usable):
            raise ValueError(
                f"Every candidate failed. The first, {names[0]}, with: {trials.failures[0]}"
            )
        start = start.among([names[index] for index in usable])
        prior = np.array(list(start.parts.values())) / sum(start.parts.values())
        by_block = trials.by_level[:, :, usable][..., usable]
        has_errors = by_block.sum(axis=0) @ prior @ prior > 0
        by_block = by_block[:, has_errors]
        shares = trials.level_weights[has_errors] / trials.level_weights[has_errors].sum()
        has_evidence = has_errors.any() and len(by_block) >= _FEWEST_BLOCKS

        weights = np.zeros(len(names))
        if not combine:
            weights[usable[best_candidate(by_block, shares)]] = 1.0
        elif start.is_final or not has_evidence or len(usable) == 1:
            weights[usable] = prior
        else:
            weights[usable] = self.moved(by_block, shares, prior, start)
        return weights


RULES = {
    "evidence": Rule(Pooling.fair, default_start, evidence_weights),
    "margin": Rule(Pooling.plain, margin_start, margin_weights),
}
