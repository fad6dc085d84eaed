"""What must add up, and what each node is called."""

from reconcile.hierarchy._base import Hierarchy
from reconcile.hierarchy._cross_sectional import CrossSectionalHierarchy
from reconcile.hierarchy._cross_temporal import CrossTemporalHierarchy
from reconcile.hierarchy._temporal import TemporalHierarchy

__all__ = ["CrossSectionalHierarchy", "CrossTemporalHierarchy", "Hierarchy", "TemporalHierarchy"]
