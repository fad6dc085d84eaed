"""Quantiles from a forecast and its standard deviation."""

import numpy as np
from scipy import special

# Student's degrees of freedom. Real errors have fat tails, so a Gaussian of the same deviation is
# too wide at 80%. At 95% the two about agree.
FREEDOM = 5
# With a deviation under this share of the forecast, the gamma's skew is too small to matter.
LEAST_SKEWED_SHARE = 1e-3


def quantile(
    probability: float,
    forecasts: np.ndarray,
    deviations: np.ndarray,
    is_nonnegative: np.ndarray,
    is_count: np.ndarray,
    always_sells: np.ndarray | bool = False,
) -> np.ndarray:
    """Return one quantile of each of (h, series) forecasts. The masks are (series,).

    It is Student's, with the given deviation. For a series that is never negative it is the gamma's
    with that mean and deviation, as many Gaussian deviations out. A count's is rounded.

    A gamma whose deviation exceeds its mean lies almost wholly at zero, as sparse sales do. So a
    series that `always_sells` keeps Student's there.
    """
    score = special.stdtrit(FREEDOM, probability) * np.sqrt(1 - 2 / FREEDOM)
    result = forecasts + score * deviations
    is_skewed = is_nonnegative & (forecasts > 0) & (deviations > LEAST_SKEWED_SHARE * forecasts)
    is_skewed &= ~(always_sells & (deviations > forecasts))
    means = forecasts[is_skewed]
    shapes = np.maximum((means / deviations[is_skewed]) ** 2, np.finfo(float).tiny)
    if score > 0:
        # Far out, the probability below would round to 1.
        standard = special.gammainccinv(shapes, special.ndtr(-score))
    else:
        standard = special.gammaincinv(shapes, special.ndtr(score))
    result[is_skewed] = means * standard / shapes
    np.maximum(result, 0, out=result, where=is_nonnegative)
    return np.where(is_count, np.round(result), result)
