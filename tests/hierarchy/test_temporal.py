"""Hierarchies along time, and the stacking of their orders."""

import numpy as np
import pytest
from oracle import TOTAL, assert_close

from reconcile import CrossTemporalHierarchy, TemporalHierarchy


@pytest.mark.parametrize(
    ("aggregation", "expected"),
    [("sum", [15, 3, 12]), ("mean", [3.75, 1.5, 6]), ("first", [1, 1, 4]), ("last", [8, 2, 8])],
)
def test_temporal_aggregation(aggregation, expected):
    assert (
        TemporalHierarchy(4, aggregation=aggregation).aggregate([1, 2, 4, 8])[:3].tolist()
        == expected
    )


def test_stack_and_unstack():
    hierarchy = CrossTemporalHierarchy(TOTAL, TemporalHierarchy(2))
    series = {2: np.arange(6.0).reshape(2, 3), 1: 10 + np.arange(12.0).reshape(4, 3)}
    rows = hierarchy.stack(series)
    assert rows[0].tolist() == [0, 10, 13, 1, 11, 14, 2, 12, 15]
    assert all(np.array_equal(hierarchy.unstack(rows)[k], series[k]) for k in series)
    assert_close(hierarchy.stack({2: series[2][1:], 1: series[1][1:]}, align="end"), rows[1:])
    with pytest.raises(ValueError, match="align='end'.*align='start'"):
        hierarchy.stack({1: series[1][1:]})


def test_part_cycle_of_history():
    assert TemporalHierarchy(4).aggregate_series(np.arange(1, 11))[4].tolist() == [18, 34]
