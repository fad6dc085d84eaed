"""`half_life`, against the reference figures and the weighted formula."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from oracle import assert_close, random_problem

import reconcile as rc
from reconcile.covariance import DiagonalCovariance, ShrinkageCovariance

REFERENCE = json.loads((Path(__file__).parent / "reference" / "forgetting.json").read_text())


def weights_of(n_rows, half_life):
    return 0.5 ** (np.arange(n_rows)[::-1] / half_life)


def by_definition(errors, weights):
    """Return λ and W. A variance uses the node's own rows; elsewhere a gap counts as zero."""
    filled = np.nan_to_num(errors)
    shares = weights / weights.sum()
    variances = weights @ filled**2 / (weights @ ~np.isnan(errors))
    sample = filled.T * shares @ filled
    of_squares = (filled**2).T * shares @ filled**2
    scale = np.outer(variances, variances)
    noise = (of_squares - sample**2) / scale / (1 / (shares @ shares) - 1)
    is_pair = ~np.eye(len(sample), dtype=bool)
    intensity = min(noise[is_pair].sum() / (sample**2 / scale)[is_pair].sum(), 1)
    return intensity, np.diag(variances) + (1 - intensity) * sample * is_pair


@pytest.mark.parametrize("case", REFERENCE["expected"])
def test_matches_the_reference_at_once_and_row_by_row(case):
    factor, n_rows = map(float, case.split("/"))
    half_life = math.inf if factor == 1 else math.log(0.5) / math.log(factor)
    residuals = np.array(REFERENCE["residuals"])[: int(n_rows)]
    hierarchy = rc.CrossSectionalHierarchy(REFERENCE["aggregation"])
    covariance = ShrinkageCovariance(half_life=half_life)
    by_rows = rc.MinTReconciler(hierarchy, covariance)
    for row in residuals:
        by_rows.partial_fit(row[None])
    expected = REFERENCE["expected"][case]
    for fitted in (rc.MinTReconciler(hierarchy, covariance).fit(residuals), by_rows):
        assert_close(fitted.covariance_estimator_.shrinkage_, expected["intensity"])
        assert_close(fitted.covariance_estimator_.covariance_, expected["covariance"])
        assert_close(fitted.transform(REFERENCE["base"]), expected["reconciled"])


@pytest.mark.parametrize("n_rows", [12, 90])
def test_gaps_with_more_nodes_than_rows_and_with_fewer(n_rows):
    _, errors, _ = random_problem("tree", 0, n_rows)
    errors[:5, -3:] = errors[-2:, 0] = np.nan
    intensity, expected = by_definition(errors, weights_of(n_rows, 7))
    fitted = ShrinkageCovariance(half_life=7).fit(errors)
    assert_close(fitted.shrinkage_, intensity)
    assert_close(fitted.covariance_, expected)
    diagonal = DiagonalCovariance(half_life=7).fit(errors).operator_.diagonal()
    np.testing.assert_allclose(diagonal, np.diag(expected), rtol=1e-10)


@pytest.mark.parametrize("n_rows", [12, 90])
def test_centring_uses_the_weighted_mean(n_rows):
    _, errors, _ = random_problem("tree", 0, n_rows)
    expected = np.cov(errors.T, aweights=weights_of(n_rows, 7))
    settings = {"half_life": 7, "assume_centered": False}
    halved = (expected + np.diag(np.diag(expected))) / 2
    assert_close(ShrinkageCovariance(0.5, **settings).fit(errors + 9).covariance_, halved)
    assert_close(
        DiagonalCovariance(**settings).fit(errors + 9).operator_.diagonal(), np.diag(expected)
    )


def test_blocks_weight_each_period_as_its_cycle():
    hierarchy, errors, _ = random_problem("cross_temporal", 0)
    grid = hierarchy.grid
    weights = weights_of(len(errors), 7)
    by_series = ShrinkageCovariance(blocks="series", half_life=7).fit(errors, hierarchy=hierarchy)
    first = slice(grid.width)
    assert_close(by_series.covariance_[first, first], by_definition(errors[:, first], weights)[1])

    by_order = ShrinkageCovariance(blocks="order", half_life=7).fit(errors, hierarchy=hierarchy)
    _, finest = by_definition(grid.by_order(errors, 1), np.repeat(weights, grid.period))
    last = slice(grid.width - 1, None, grid.width)
    assert_close(by_order.covariance_[last, last], finest)


def test_cross_validation_follows_the_latest_rows():
    hierarchy, correlated, _ = random_problem("temporal", 0, 60)
    rng = np.random.default_rng(0)
    errors = np.vstack([10 * rng.normal(size=(300, hierarchy.n_nodes)), correlated])
    fitted = ShrinkageCovariance("cv", half_life=20).fit(errors, hierarchy=hierarchy)
    latest = ShrinkageCovariance("cv").fit(errors[-58:], hierarchy=hierarchy)
    assert fitted.shrinkage_ == latest.shrinkage_ < 1


@pytest.mark.parametrize("kind", [DiagonalCovariance, ShrinkageCovariance])
@pytest.mark.parametrize("half_life", [0, -1, "30", True, np.nan])
def test_a_half_life_must_be_a_positive_number(kind, half_life):
    with pytest.raises(ValueError, match="half_life must be a positive number"):
        kind(half_life=half_life).fit([[1, 2]])
