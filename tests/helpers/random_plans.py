"""Random plans on crossed hierarchies, and their answers from a dense quadratic programme."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Case(NamedTuple):
    forecasts: np.ndarray
    past_sizes: np.ndarray
    covers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def random_case(seed, *, zeros=0.0, negatives=0.0, spread=1.0, noise=0.0, shape=(3, 4, 3)):
    """Return cells over regions, products and periods. Without `noise` they can all hold."""
    rng = np.random.default_rng(seed)
    forecasts = np.exp(spread * rng.normal(size=shape))
    forecasts *= np.where(rng.random(shape) < negatives, -1, 1) * (rng.random(shape) >= zeros)
    wanted = np.where(forecasts == 0, rng.random(shape), forecasts)
    wanted *= np.exp(rng.normal(size=shape)) * (rng.random(shape) > 0.3)
    covers = np.zeros((rng.integers(1, 2 * sum(shape)), *shape))
    for cover in covers:
        cover[tuple(rng.integers(n) if rng.random() < 0.6 else slice(None) for n in shape)] = 1
    covers = covers.reshape(len(covers), -1)
    sums = covers @ wanted.ravel() * np.exp(noise * rng.normal(size=len(covers)))
    kinds = rng.choice(["fixed", "lower", "upper", "both"], len(covers), p=[0.5, 0.2, 0.2, 0.1])
    lower = np.where(kinds == "upper", -np.inf, sums)
    upper = np.where(kinds == "lower", np.inf, sums + (kinds == "both") * 0.1 * np.abs(sums))
    n_series = shape[0] * shape[1]
    past_sizes = rng.uniform(0.5, 5, n_series) * (rng.random(n_series) > 0.3)
    return Case(forecasts.reshape(n_series, -1), past_sizes, covers, lower, upper)


def dense_answer(case):
    """Minimise for the zeros with no past, then the other zeros, then the rest; or return None."""
    forecasts = case.forecasts.ravel()
    past_sizes = np.repeat(case.past_sizes, case.forecasts.shape[1])
    stages = [
        ((forecasts == 0) & (past_sizes == 0), np.ones(len(forecasts))),
        ((forecasts == 0) & (past_sizes > 0), past_sizes),
        (forecasts != 0, np.abs(forecasts)),
    ]
    x = cp.Variable(len(forecasts))
    has_lower = np.isfinite(case.lower)
    has_upper = np.isfinite(case.upper)
    constraints = [x[forecasts >= 0] >= 0]
    if has_lower.any():
        constraints.append(case.covers[has_lower] @ x >= case.lower[has_lower])
    if has_upper.any():
        constraints.append(case.covers[has_upper] @ x <= case.upper[has_upper])
    for members, weights in stages:
        if not members.any():
            continue
        # A norm, unlike its square, is sharp at zero, so that a zero comes out as one.
        distance = cp.norm((x[members] - forecasts[members]) / np.sqrt(weights[members]))
        problem = cp.Problem(cp.Minimize(distance), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It may fall a little short of such tolerances.
            problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        if x.value is None:
            return None
        constraints.append(cp.abs(x[members] - x.value[members]) <= 1e-8)
    return x.value.reshape(case.forecasts.shape)
