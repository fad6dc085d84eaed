"""One model's columns of numbers, as the fronts hand them to the engine."""

from typing import NamedTuple

from reconcile.linalg import Array
from reconcile.probabilistic import quantile_moments


class Quantiles(NamedTuple):
    """A model's quantiles, of shape (probabilities, rows). Both fields ascend on the first axis."""

    values: Array
    probabilities: Array


class Inputs(NamedTuple):
    """One model's columns, each with an item for every row of the table, and NaN for none.

    A `floor` is a lower limit that we have assumed. Intervals follow the forecasts that it moves,
    but are not drawn within it, which would cost a solve for each draw. `lacks_later_errors` says
    that nothing shows how the errors grow with the step. With `clips_to_floor`, bottom forecasts
    below the floor are lifted to it and summed again, which is far quicker than the exact solve.

    A ratio's limits bind only the means of its measures. If `fixed`, `lower` and `upper` include
    those, `own_limits` has the three without them, and only these bind the quantiles.
    """

    base: Array
    std: Array | None = None
    fixed: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    floor: Array | None = None
    lacks_later_errors: bool = False
    clips_to_floor: bool = False
    quantiles: Quantiles | None = None
    own_limits: tuple[Array | None, Array | None, Array | None] | None = None

    @staticmethod
    def of_quantiles(quantiles: Quantiles) -> "Inputs":
        """Return the inputs of a model that is among its `Group`'s `distributions`."""
        means, deviations = quantile_moments(quantiles.values, quantiles.probabilities)
        return Inputs(means, deviations, quantiles=quantiles)
