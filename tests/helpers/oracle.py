"""Naive dense maths, written from the definitions and sharing no code with the library."""

import numpy as np
import pandas as pd

from reconcile import CrossSectionalHierarchy, CrossTemporalHierarchy, TemporalHierarchy

NAMES = [
    *("ols", "struc", "wls", "wlsh", "wlsv", "acov", "sar1", "har1", "strar1"),
    *("sam", "ssam", "bdsam", "shr", "sshr", "bdshr"),
]
KINDS = ["tree", "crossed", "weighted", "temporal", "cross_temporal"]
TOTAL = CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])


def assert_close(got, expected, tolerance=1e-9):
    """Compare relative to the largest expected value."""
    expected = np.asarray(expected, dtype=float)
    assert np.shape(got) == expected.shape
    scale = np.nanmax(np.abs(expected), initial=0.0)
    np.testing.assert_allclose(np.asarray(got), expected, rtol=0, atol=tolerance * scale)


def assert_same_draws(got, expected):
    """The copula looks its draws up in a table, so rounding can move a few by one step."""
    is_moved = np.abs(got - expected) > 1e-6 * np.nanmax(np.abs(expected))
    assert is_moved.sum() <= np.ceil(0.01 * len(expected))
    np.testing.assert_allclose(got[is_moved], expected[is_moved], rtol=0.05, atol=1)
    assert_close(np.where(is_moved, expected, got), expected, 1e-6)


def random_hierarchy(kind, rng):
    if kind == "temporal":
        aggregation = str(rng.choice(["sum", "sum", "mean", "last"]))
        return TemporalHierarchy(int(rng.choice([4, 6, 12])), aggregation=aggregation)
    if kind == "cross_temporal":
        keys = pd.DataFrame(rng.integers(0, 3, (7, 2)), columns=["a", "b"])
        series = CrossSectionalHierarchy.from_keys(keys, "a/b")
        return CrossTemporalHierarchy(series, TemporalHierarchy(int(rng.choice([2, 4, 6]))))
    if kind == "weighted":
        weights = rng.normal(size=(5, 9)) * (rng.random((5, 9)) < 0.5) + np.eye(5, 9)
        summing = np.vstack([weights, np.eye(9)])[rng.permutation(14)]
        return CrossSectionalHierarchy.from_summing_matrix(summing)
    keys = pd.DataFrame(rng.integers(0, 4, (30, 3)), columns=["a", "b", "c"])
    return CrossSectionalHierarchy.from_keys(keys, "a/b/c" if kind == "tree" else "a/b * c")


def random_errors(hierarchy, n_rows, rng):
    """Errors that are correlated, and of unequal size."""
    shared = hierarchy.aggregate(rng.normal(size=(n_rows, hierarchy.n_bottom)))
    noise = rng.normal(size=shared.shape) + 0.5 * rng.normal(size=(n_rows, 1))
    return (shared + noise) * rng.uniform(0.5, 2, hierarchy.n_nodes)


def random_problem(kind, seed, n_rows=30, level=10.0):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    hierarchy = random_hierarchy(kind, rng)
    actual = hierarchy.aggregate(np.full((3, hierarchy.n_bottom), level))
    errors = random_errors(hierarchy, n_rows + 3, rng)
    return hierarchy, errors[3:], actual - errors[:3]


def intensity(errors):
    n_rows = len(errors)
    z = errors / np.sqrt(np.mean(errors**2, axis=0))
    r = z.T @ z / n_rows
    v = ((z**2).T @ z**2 - n_rows * r**2) / (n_rows * (n_rows - 1))
    off = ~np.eye(len(r), dtype=bool)
    return np.clip(v[off].sum() / (r[off] ** 2).sum(), 0, 1) if off.any() else 1.0


def moments(errors, shrink):
    sample = errors.T @ errors / len(errors)
    weight = intensity(errors) if shrink else 0.0
    return weight * np.diag(np.diag(sample)) + (1 - weight) * sample


def covariance(name, errors, hierarchy):
    table = hierarchy.node_table()
    order = table["order"].to_numpy() if "order" in table else np.ones(len(table))
    width = sum(hierarchy.period // k for k in hierarchy.orders) if "order" in table else 1
    series = np.arange(len(table)) // width
    if name in ("sam", "shr"):
        return moments(errors, name == "shr")
    result = np.zeros((len(table),) * 2)
    if name in ("ssam", "sshr"):
        for at in (series == one for one in set(series)):
            result[np.ix_(at, at)] = moments(errors[:, at], name == "sshr")
        return result
    if name in ("bdsam", "bdshr"):
        for k in set(order):
            slots = np.flatnonzero(order[:width] == k)
            periods = np.vstack([errors[:, slot::width] for slot in slots])
            for slot in slots:
                result[slot::width, slot::width] = moments(periods, name == "bdshr")
        return result
    counts = (hierarchy.summing_matrix.toarray() ** 2).sum(axis=1)
    for one, k in set(zip(series, order, strict=True)):
        at = np.flatnonzero((series == one) & (order == k))
        own = errors[:, at]
        variances = {
            "ols": np.ones(len(at)),
            "struc": counts[at],
            "wlsh": np.mean(own**2, axis=0),
            "wlsv": np.full(len(at), np.mean(own**2)),
        }
        aliases = {"wls": "wlsh", "har1": "wlsh", "sar1": "wlsv", "strar1": "struc", "acov": "ols"}
        deviation = np.sqrt(variances[aliases.get(name, name)])
        flat = own.ravel() - own.mean()
        rho = flat[1:] @ flat[:-1] / (flat @ flat) if name.endswith("ar1") else 0.0
        block = rho ** np.abs(at[:, None] - at) * np.outer(deviation, deviation)
        result[np.ix_(at, at)] = moments(own, False) if name == "acov" else block
    return result


def projection(summing, covariance):
    weighted = np.linalg.solve(covariance, summing).T
    return summing @ np.linalg.solve(weighted @ summing, weighted)


def mint_matrix(name, errors, hierarchy):
    return projection(hierarchy.summing_matrix.toarray(), covariance(name, errors, hierarchy))


def optimality_gap(summing, covariance, base, result, lower, upper):
    """How far the gradient is from any combination of the active bounds with the right signs."""
    from scipy.optimize import nnls

    known = ~np.isnan(base)
    precision = np.linalg.inv(covariance[np.ix_(known, known)])
    pull = precision @ (result - base)[known]
    slack = 1e-8 * np.abs(base[known]).max()
    normals = np.vstack([summing[result <= lower + slack], -summing[result >= upper - slack]])
    gradient = summing[known].T @ pull
    gap = nnls(normals.T, gradient, maxiter=10_000)[1] if len(normals) else np.linalg.norm(gradient)
    return gap / np.linalg.norm(np.abs(summing[known]).T @ np.abs(precision) @ np.abs(base[known]))
