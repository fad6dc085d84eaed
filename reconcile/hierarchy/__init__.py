"""What must add up, and what each node is called."""

from reconcile.hierarchy._base import Hierarchy, leaf_counts
from reconcile.hierarchy._cross_sectional import (
    CrossSectionalHierarchy,
    hierarchy_from_parts,
    unconstrained,
    upper_first,
)
from reconcile.hierarchy._cross_temporal import CrossTemporalHierarchy
from reconcile.hierarchy._cycles import CyclicHierarchy
from reconcile.hierarchy._formula import Level, formula_keys, parse_formula
from reconcile.hierarchy._grid import NodeGrid
from reconcile.hierarchy._key_codes import (
    NULL,
    KeyCodes,
    encode,
    encode_keys,
    first_rows,
    group_ids,
)
from reconcile.hierarchy._keys import find_nodes
from reconcile.hierarchy._spans import SpanHierarchy, tilings
from reconcile.hierarchy._temporal import TemporalHierarchy
from reconcile.hierarchy._whole_level import whole_level

__all__ = [
    "CrossSectionalHierarchy",
    "CrossTemporalHierarchy",
    "Hierarchy",
    "NodeGrid",
    "TemporalHierarchy",
]
