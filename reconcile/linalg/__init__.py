"""Structured matrices, projections and solvers.

Nothing here knows about labels or scikit-learn. Vectors are columns: an array of shape (nodes, k)
holds k of them. The matrices are public, for writing covariance estimators. The other names serve
our own packages.

The whole package uses one notation:

- y holds a value for every node, and b the values of the bottom nodes.
- S is the summing matrix, so that y = S b.
- C has a row for each upper node, so that y adds up if C y = 0. The values C y are the *gaps*.
- W is the covariance of the base forecasts' errors.
- Q = C' (C W C')⁻¹ C, and M = I − W Q is the MinT projection.
"""

from reconcile.linalg._arrays import (
    ROUNDING,
    SOLVER_ROUNDING,
    Array,
    Box,
    Mask,
    Sparse,
    along_time,
    by_slots,
    chunks,
    compact,
    dense,
    equal_rows,
    has_gaps,
    map_rows,
    reciprocal,
    require_memory,
    row_squares,
    sparse_diagonal,
    unit_columns,
)
from reconcile.linalg._constraints import Constraints, KroneckerConstraints
from reconcile.linalg._factors import (
    Operator,
    SingularError,
    inverse_cholesky,
    inverse_roots,
    is_definite,
    symmetric_roots,
)
from reconcile.linalg._guard import WILD, Guard
from reconcile.linalg._ratios import RatioRow, invertible, nearest_point
from reconcile.linalg._row_reduction import row_dependencies
from reconcile.linalg._solver import Solver, known_errors
from reconcile.linalg.limits._bounded import Unsolved, within_bounds
from reconcile.linalg.limits._programmes import lifted_root
from reconcile.linalg.matrices._blocks import BlockDiagonalMatrix, SlotMatrix
from reconcile.linalg.matrices._distributed import DistributedMatrix, by_chunk
from reconcile.linalg.matrices._plain import (
    DenseMatrix,
    DiagonalMatrix,
    LowRankMatrix,
    SparseMatrix,
    StructuredMatrix,
    correlation_ldl,
)
from reconcile.linalg.routes._choice import definite_projection
from reconcile.linalg.routes._projection import propagated_variance

__all__ = [
    "BlockDiagonalMatrix",
    "DenseMatrix",
    "DiagonalMatrix",
    "LowRankMatrix",
    "SlotMatrix",
    "SparseMatrix",
    "StructuredMatrix",
]
from reconcile.linalg._arrays import LAST_DIGITS
