"""Hierarchies that cannot be built, and what the errors say."""

import numpy as np
import pytest

from reconcile import CrossSectionalHierarchy, TemporalHierarchy

KEYS = {"state": ["a"], "zone": ["b"]}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TemporalHierarchy(12, [5]), "Order 5 does not divide the period 12"),
        (lambda: TemporalHierarchy(0), "period must be a whole number"),
        (
            lambda: CrossSectionalHierarchy.from_parents({"a": "b", "b": "a"}),
            "cycle: 'a', 'b', 'a'",
        ),
        (lambda: CrossSectionalHierarchy.from_keys(KEYS, "state/zoen"), r"character 7.*'zone'\?"),
        (lambda: CrossSectionalHierarchy.from_keys(KEYS, "(state/zone"), "closing bracket"),
        (lambda: CrossSectionalHierarchy([[1, 1]], names=list("TAA")), "repeated: 'A'"),
        (lambda: CrossSectionalHierarchy([[1, np.nan]]), "NaN or infinite weights"),
        (lambda: CrossSectionalHierarchy.from_summing_matrix([[1, 1, 0], [1, 0, 1]]), r"pass S\.T"),
    ],
)
def test_bad_hierarchies(build, message):
    with pytest.raises(ValueError, match=message):
        build()
