"""How the intervals of sums follow those of parts that an override or a limit has changed.

Arrays have a value for each node and future period of all lines, node by node.
"""

import numpy as np
from scipy import sparse

from reconcile._engine.plans import interval_scales
from reconcile.forecasting._timeline import Timeline, future_sums
from reconcile.linalg import Array, Constraints, Mask, reciprocal


def scales_of_sums(
    before: Array, after: Array, is_changed: Mask, sums: Constraints, lines: list[Timeline]
) -> Array:
    """Return each row's factor on its width, given the widths `before` and `after` some changed.

    It is 1, but for the sums across series or along time that hold a changed row of the finest
    grain. A changed sum stands for its bottom series, which themselves stay as they are.
    """
    summing = sparse.csr_array(sums.summing)
    widths = before.reshape(sums.n_nodes, -1)
    along_time = future_sums(lines)

    def finest(rows: Array) -> Array:
        return rows.reshape(widths.shape)[:, : lines[0].n_steps]

    is_source = finest(is_changed & (before > 0))
    nodes = np.flatnonzero(is_source.any(axis=1))
    is_source = is_source[nodes]
    members = (summing != 0).astype(float)
    factors = np.where(is_source, finest(after * reciprocal(before))[nodes], 0.0)
    n_sources = members[nodes].T @ is_source.astype(float)
    of_bottom = np.where(n_sources > 0, members[nodes].T @ factors * reciprocal(n_sources), 1.0)

    old = finest(before)[sums.bottom]
    scales = interval_scales(
        old, old * of_bottom, lambda parts: summing @ parts @ along_time, old, widths
    )
    holds_source = sums.holding(nodes) @ is_source.astype(float) @ along_time > 0
    return np.where(
        holds_source.reshape(before.shape) & ~is_changed, scales.reshape(before.shape), 1.0
    )
