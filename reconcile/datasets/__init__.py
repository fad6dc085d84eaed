"""Generated example data. The same `random_state` gives the same data."""

from reconcile.datasets._m5 import make_m5, make_m5_hierarchy
from reconcile.datasets._retail import make_retail

__all__ = ["make_m5", "make_m5_hierarchy", "make_retail"]
