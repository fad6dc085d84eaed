"""Structured matrices, projections and solvers.

Nothing here knows about labels or scikit-learn. Vectors are columns: an array of shape
(nodes, k) holds k of them. The matrices are public, for writing covariance estimators; the
solvers are private, and `_routes` picks among them.
"""

from reconcile.linalg._block_matrices import BlockDiagonalMatrix, SlotMatrix
from reconcile.linalg._matrices import (
    DenseMatrix,
    DiagonalMatrix,
    LowRankMatrix,
    SparseMatrix,
    StructuredMatrix,
)

__all__ = [
    "BlockDiagonalMatrix",
    "DenseMatrix",
    "DiagonalMatrix",
    "LowRankMatrix",
    "SlotMatrix",
    "SparseMatrix",
    "StructuredMatrix",
]
