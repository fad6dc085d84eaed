"""The sample covariance and its shrunk form: whole, by series or by temporal order."""

from numbers import Real

from reconcile._messages import require_choice
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._intensity import cross_validated_shrinkage
from reconcile.covariance._moments import (
    Averaging,
    degrees_of_freedom,
    n_rows_remembered,
    read_half_life,
    weights_by_age,
)
from reconcile.covariance._shrinkage import by_order, by_series, warn_if_singular, whole
from reconcile.hierarchy import Hierarchy, NodeGrid
from reconcile.linalg import Array, StructuredMatrix


class _SampleBased(CovarianceEstimator):
    """What `SampleCovariance` and `ShrinkageCovariance` share. The first is the second at λ = 0."""

    blocks: str | None
    assume_centered: bool

    @property
    def takes_dask(self) -> bool:  # type: ignore[override]
        return self.blocks is None

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.blocks == "order"

    @property
    def needs_cycles(self) -> bool:  # type: ignore[override]
        return self.blocks == "series"

    def _shrunk(
        self,
        residuals: Array,
        hierarchy: Hierarchy,
        shrinkage: float | str,
        weights: Array | None = None,
    ) -> tuple[StructuredMatrix, float | Array]:
        """Return the matrix, and λ for each of its blocks. `shrinkage` is λ, or its name.

        `weights` has one for each row, unless all count alike.
        """
        require_choice("blocks", self.blocks, (None, "series", "order"))
        averaging = Averaging(len(residuals), not self.assume_centered, weights)
        intensity: float | Array
        if self.blocks == "series":
            matrix, intensity = by_series(residuals, hierarchy, shrinkage, averaging)
        elif self.blocks == "order":
            matrix, intensity = by_order(residuals, hierarchy, shrinkage, averaging)
        else:
            matrix, intensity = whole(residuals, hierarchy, shrinkage, averaging)
        has_constraints = hierarchy.n_bottom < hierarchy.n_nodes
        if shrinkage == 0 and has_constraints:
            self._warn_if_singular(matrix.diagonal(), hierarchy.grid, len(residuals))
        return matrix, intensity

    def _warn_if_singular(self, variances: Array, grid: NodeGrid, n_rows: int) -> None:
        """Warn if a block was learnt from too few rows. `variances` has shape (nodes,)."""
        of_series = variances.reshape(grid.n_series, grid.width)
        if self.blocks == "series":
            by_block = of_series
        elif self.blocks == "order":
            # The coarsest order, which slot 0 belongs to, has the fewest periods to learn from.
            by_block = of_series[None, :, 0]
            n_rows = n_rows * grid.period // max(grid.order_slots)
        else:
            by_block = variances[None]
        warn_if_singular(by_block, degrees_of_freedom(n_rows, not self.assume_centered))


class SampleCovariance(_SampleBased):
    """The sample covariance of the residuals. Its short names are "sam", "ssam" and "bdsam".

    For residuals E of shape (rows, nodes), it is E'E / N, where N is the number of rows. With fewer
    rows than nodes this matrix is singular, and `ShrinkageCovariance` is the better choice.

    Parameters
    ----------
    blocks : {None, "series", "order"}
        None estimates every pair of nodes (`sam`). "series" keeps series independent (`ssam`).
        "order" keeps time slots independent, with one matrix per temporal order (`bdsam`).
    assume_centered : bool
        If False, subtract each column's mean and divide by N − 1.

    Attributes
    ----------
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The fitted covariance, in node order.
    covariance_ : array of shape (nodes, nodes)
        The same covariance as a dense array.

    Examples
    --------
    >>> SampleCovariance().fit([[1, 3], [1, -1]]).covariance_.round(6)
    array([[1., 1.],
           [1., 5.]])
    """

    def __init__(self, *, blocks: str | None = None, assume_centered: bool = True) -> None:
        self.blocks = blocks
        self.assume_centered = assume_centered

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        matrix, _ = self._shrunk(residuals, hierarchy, shrinkage=0.0)
        return matrix


class ShrinkageCovariance(_SampleBased):
    """The sample covariance, with its correlations shrunk towards zero.

    It is λ diag(V) + (1 − λ) V, where V is the sample covariance of residuals of shape (rows,
    nodes). The short names are "shr", "sshr", "bdshr" and "oasd". With more nodes than rows, the
    matrix is held as a diagonal plus the residuals, and never as a dense array.

    Parameters
    ----------
    shrinkage : "auto", "cv", "oasd" or float in [0, 1]
        λ. "auto" is the estimate of Schäfer and Strimmer, as used by Wickramasuriya,
        Athanasopoulos and Hyndman. "cv" takes the value on a grid with the best five-fold
        cross-validated AvgRelMSE after reconciling, and uses it for every block. "oasd" is the
        oracle approximation of Ando and Xiao, which changes with the units of a single node.
    blocks : {None, "series", "order"}
        As in `SampleCovariance`: `shr`, `sshr` or `bdshr`. Each block has its own λ.
    assume_centered : bool
        If False, subtract each column's mean and divide by N − 1.
    half_life : float, optional
        Give recent rows more weight: a row counts half as much as one `half_life` rows later. λ is
        then estimated from the effective number of rows. Rows over about 20 half-lives old weigh
        under 1e-6, and are dropped.

    Attributes
    ----------
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The fitted covariance, in node order.
    covariance_ : array of shape (nodes, nodes)
        The same covariance as a dense array.
    shrinkage_ : float, or array with a value for each series or order
        The λ that was used.

    Examples
    --------
    >>> ShrinkageCovariance(0.5).fit([[2, 1], [-2, -1]]).covariance_
    array([[4., 1.],
           [1., 1.]])
    """

    half_life: float | None = None  # For pickles and subclasses from before this parameter.

    def __init__(
        self,
        shrinkage: float | str = "auto",
        *,
        blocks: str | None = None,
        assume_centered: bool = True,
        half_life: float | None = None,
    ) -> None:
        self.shrinkage = shrinkage
        self.blocks = blocks
        self.assume_centered = assume_centered
        self.half_life = half_life

    @property
    def takes_dask(self) -> bool:  # type: ignore[override]
        is_plain = self.blocks is None and self.half_life is None
        return is_plain and self.shrinkage not in ("cv", "oasd")

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        shrinkage = self.shrinkage
        is_share = isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1
        if not is_share:
            require_choice("A shrinkage that is not in [0, 1]", shrinkage, ("auto", "cv", "oasd"))
        half_life = read_half_life(self.half_life)
        if half_life is not None:
            residuals = residuals[-n_rows_remembered(half_life) :]
        weights = weights_by_age(len(residuals), half_life)
        if shrinkage == "cv":
            # The latest rows, unweighted, stand in for as many effective ones.
            n_rows = Averaging(len(residuals), False, weights).effective_rows
            shrinkage = self._cross_validated(residuals[-round(n_rows) :], hierarchy)
        matrix, self.shrinkage_ = self._shrunk(residuals, hierarchy, shrinkage, weights)
        return matrix

    def _cross_validated(self, residuals: Array, hierarchy: Hierarchy) -> float | str:
        def estimate(rows: Array, shrinkage: float) -> StructuredMatrix:
            matrix, _ = self._shrunk(rows, hierarchy, shrinkage)
            return matrix

        return cross_validated_shrinkage(estimate, residuals, hierarchy)
