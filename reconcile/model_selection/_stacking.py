"""Weights for a mean of candidates, from the errors that each made on held-out rows."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from reconcile.linalg import Array

_SMALLEST_RATIO = 1e-4  # As in AvgRelMSE.
_NEGLIGIBLE = 0.02
PULL = 2.0


def stacking_weights(products: Array, n_rows: int) -> Array:
    """Minimise log AvgRelMSE + (2 / rows) × the divergence of the weights from equal ones.

    `products[node, a, b]` sums candidate a's errors times b's, over the base's squared errors.
    The penalty makes this a posterior mode that counts each row as one Gaussian observation, as
    if all nodes moved together. Few rows then give nearly the plain mean, and many the best fit.
    """
    count, strength = products.shape[1], PULL / n_rows

    def objective(logits: Array) -> tuple[float, Array]:
        logs = log_softmax(logits)
        weights = np.exp(logs)
        pulled = products @ weights
        ratios = pulled @ weights + _SMALLEST_RATIO
        slope = 2 * (1 / ratios) @ pulled / len(ratios) + strength * logs
        value = np.log(ratios).mean() + strength * weights @ logs
        return value / strength, weights * (slope - weights @ slope) / strength

    logits = minimize(objective, np.zeros(count), jac=True, method="BFGS", tol=1e-7).x
    weights = np.exp(log_softmax(logits))
    weights[weights < _NEGLIGIBLE * weights.max()] = 0.0
    return weights / weights.sum()
