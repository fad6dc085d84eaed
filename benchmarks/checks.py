"""Checks on timed answers, through the public API alone."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

_LARGEST_DENSE = 3000


def require(holds, what):
    if not holds:
        raise AssertionError(f"A timed answer is wrong: {what}.")


def require_close(got, expected, tolerance=1e-8):
    require(np.abs(got - expected).max() <= tolerance * np.abs(expected).max(), "it differs")


def require_coherent(hierarchy, result):
    require(hierarchy.incoherence(result) <= 1e-11 * np.abs(result).max(), "it does not add up")


def require_mint(fitted, base, result):
    """Compare with the dense formula where that fits, else check a row's optimality conditions."""
    hierarchy, covariance = fitted.hierarchy_, fitted.covariance_estimator_.operator_
    require_coherent(hierarchy, result)
    if hierarchy.n_nodes <= _LARGEST_DENSE and not fitted.nonnegative:
        matrix = hierarchy.constraint_matrix.toarray()
        weighted = matrix @ covariance.to_dense()
        require_close(
            result, base - base @ matrix.T @ np.linalg.solve(weighted @ matrix.T, weighted)
        )
        return
    if fitted.covariance == "acov":  # Its blocks may be singular, so check the form without W⁻¹.
        matrix = hierarchy.constraint_matrix
        scale = (matrix.power(2) @ covariance.diagonal()) ** -0.5
        normal = LinearOperator(
            (len(scale),) * 2, lambda x: scale * (matrix @ (covariance @ (matrix.T @ (scale * x))))
        )
        multipliers = scale * cg(normal, scale * (matrix @ base[0]), rtol=1e-11, maxiter=20_000)[0]
        require_close(result[0], base[0] - covariance @ (matrix.T @ multipliers), 1e-7)
        return
    scale = covariance.diagonal() ** -0.5
    correlation = LinearOperator(covariance.shape, lambda x: scale * (covariance @ (scale * x)))
    pull, failed = cg(correlation, scale * (result[0] - base[0]), rtol=1e-10, maxiter=2000)
    summing, pull = hierarchy.summing_matrix, scale * pull
    gradient = summing.T @ pull / (abs(summing).T @ np.abs(pull)).max()
    if fitted.nonnegative:
        require(result.min() >= 0, "it is negative")
        gradient = np.where(result[0, hierarchy.bottom] == 0, np.minimum(gradient, 0), gradient)
    require(not failed and np.abs(gradient).max() <= 1e-6, "it is not optimal")
