"""What must add up, and what each node is called."""

from reconcile.hierarchy._base import Hierarchy, NodeGrid, leaf_counts
from reconcile.hierarchy._cross_sectional import (
    CrossSectionalHierarchy,
    hierarchy_from_parts,
    unconstrained,
    upper_first,
)
from reconcile.hierarchy._cross_temporal import CrossTemporalHierarchy, SpanHierarchy, tilings
from reconcile.hierarchy._key_codes import (
    NULL,
    KeyCodes,
    encode,
    encode_keys,
    first_rows,
    group_ids,
)
from reconcile.hierarchy._keys import Level, find_nodes, formula_keys, parse_formula
from reconcile.hierarchy._temporal import CyclicHierarchy, TemporalHierarchy
from reconcile.hierarchy._whole_level import whole_level

__all__ = [
    "CrossSectionalHierarchy",
    "CrossTemporalHierarchy",
    "Hierarchy",
    "NodeGrid",
    "TemporalHierarchy",
]
