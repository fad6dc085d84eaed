"""`oasd`, against FoReco and against its definition."""

import json
from pathlib import Path

import numpy as np
import pytest
from oracle import KINDS, assert_close, projection, random_problem

import reconcile as rc
from reconcile.covariance import ShrinkageCovariance, make_covariance

REFERENCE = json.loads((Path(__file__).parent / "reference" / "oasd.json").read_text())


def by_definition(errors):
    """Return λ and W. A variance uses the node's own rows; elsewhere a gap counts as zero."""
    filled = np.nan_to_num(errors)
    sample = filled.T @ filled / len(errors)
    variances = np.nanmean(errors**2, axis=0)
    is_pair = ~np.eye(len(sample), dtype=bool)
    a = np.sum(sample[is_pair] ** 2)
    c = np.sum(np.outer(variances, variances)[is_pair])
    intensity = min(1, (a + c) / (len(errors) * a))
    return intensity, np.diag(variances) + (1 - intensity) * sample * is_pair


@pytest.mark.parametrize("case", ["all", "short", "rescaled"])
def test_matches_foreco(case):
    residuals = np.array(REFERENCE["residuals"])
    if case == "short":
        residuals = residuals[:5]
    if case == "rescaled":
        residuals[:, -1] *= 100
    expected = REFERENCE["expected"][case]
    hierarchy = rc.CrossSectionalHierarchy(REFERENCE["aggregation"])
    fitted = rc.MinTReconciler(hierarchy, "oasd").fit(residuals)
    assert_close(fitted.covariance_estimator_.shrinkage_, expected["intensity"])
    assert_close(fitted.covariance_estimator_.covariance_, expected["covariance"])
    assert_close(fitted.transform(REFERENCE["base"]), expected["reconciled"])


@pytest.mark.parametrize("n_rows", [8, 100])
@pytest.mark.parametrize("kind", KINDS)
def test_matches_the_definition_with_gaps(kind, n_rows):
    hierarchy, errors, base = random_problem(kind, 0, n_rows)
    errors[:3, -2:] = np.nan
    _, covariance = by_definition(errors)
    expected = base @ projection(hierarchy.summing_matrix.toarray(), covariance).T
    assert_close(rc.MinTReconciler(hierarchy, "oasd").fit(errors).transform(base), expected)


@pytest.mark.parametrize("units", [1e-100, 1, 1e100])
def test_one_huge_node_does_not_drown_the_others(units):
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(12, 40)) + 2 * rng.normal(size=(12, 1))
    errors[:, 7] *= 1e9
    expected, _ = by_definition(errors)
    assert expected < 1
    assert_close(make_covariance("oasd").fit(errors * units).shrinkage_, expected)


@pytest.mark.parametrize("errors", [[[1, 2, 3]], [[1, 0], [0, 1]], [[0, 0], [0, 0]], [[1], [2]]])
def test_without_covariances_to_learn_it_is_diagonal(errors):
    assert make_covariance("oasd").fit(errors).shrinkage_ == 1


def test_each_series_has_an_intensity_of_its_own():
    hierarchy, errors, _ = random_problem("cross_temporal", 0)
    fitted = ShrinkageCovariance("oasd", blocks="series").fit(errors, hierarchy=hierarchy)
    by_series = np.split(errors, hierarchy.cross_sectional.n_nodes, axis=1)
    assert_close(fitted.shrinkage_, [by_definition(part)[0] for part in by_series])
