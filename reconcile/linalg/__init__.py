"""Structured matrices, projections and solvers.

Nothing here knows about labels or scikit-learn. Vectors are columns: an array of shape
(nodes, k) holds k of them. The matrices are public, for writing covariance estimators; the
rest is internal.
"""

from reconcile.linalg._arrays import (
    Array,
    Mask,
    Sparse,
    by_slots,
    chunks,
    dense,
    equal_rows,
    map_rows,
    reciprocal,
    require_memory,
    row_squares,
    sparse_diagonal,
    unit_columns,
)
from reconcile.linalg._missing import known_errors
from reconcile.linalg._solver import Solver, has_gaps
from reconcile.linalg.factors._conjugate_gradients import Operator
from reconcile.linalg.factors._dense import (
    SingularError,
    inverse_cholesky,
    inverse_roots,
    is_definite,
    symmetric_roots,
)
from reconcile.linalg.guards._guard import Guard
from reconcile.linalg.guards._wild import WILD
from reconcile.linalg.limits._active_set import Box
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
from reconcile.linalg.sums._constraints import (
    Constraints,
    KroneckerConstraints,
    along_time,
    compact,
)
from reconcile.linalg.sums._row_reduction import row_dependencies

__all__ = [
    "BlockDiagonalMatrix",
    "DenseMatrix",
    "DiagonalMatrix",
    "LowRankMatrix",
    "SlotMatrix",
    "SparseMatrix",
    "StructuredMatrix",
]
