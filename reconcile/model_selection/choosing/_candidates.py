"""The methods to try: the user's, or one of each family that the rows can support."""

from collections.abc import Iterator, Mapping

from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from reconcile._messages import listed
from reconcile._typing import Candidates
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import CautiousMinT, IterativeReconciler, Reconciler, as_reconciler

# Rules of thumb for the rows that each fold trains on.
_FEW_ROWS = 8  # Below this, variances are too noisy to beat a count of leaves for sure.
_ROWS_PER_SLOT = 2  # An unshrunk covariance doubles the error when rows fall to this multiple.
_ROWS_PER_SUM = 4  # "sam" has no structure to help it, so it must have twice as many.
# Above these numbers of nodes, a candidate is too slow to be fitted on every fold.
_LARGEST_WISHART = 100
_LARGEST_ITERATIVE = 200_000


def default_candidates(
    hierarchy: Hierarchy, n_rows: int, *, only_mint: bool
) -> dict[str, Reconciler]:
    """Return candidates by name, given how many rows each fold trains on."""
    has_time = hierarchy.grid.width > 1
    has_series = hierarchy.grid.n_series > 1
    n_sums = hierarchy.n_nodes - hierarchy.n_bottom
    if n_rows >= _ROWS_PER_SLOT * hierarchy.grid.period:
        along_time = "acov"
    else:
        along_time = "sar1"

    names = []
    if n_rows < _FEW_ROWS and hierarchy.constraints.equations is None:
        names.append("struc")
    names.append("wlsv")
    if has_time:
        names.append(along_time)
    names.append("shr")
    if has_time and has_series:
        names.append("bdshr")
    if has_time and not has_series and hierarchy.grid.width <= _LARGEST_WISHART:
        names.append("wishart")
    if n_rows >= max(_FEW_ROWS, _ROWS_PER_SUM * n_sums):
        names.append("sam")

    candidates: dict[str, Reconciler] = {name: CautiousMinT(covariance=name) for name in names}
    if has_time and has_series and not only_mint and hierarchy.n_nodes <= _LARGEST_ITERATIVE:
        candidates[f"iterative {along_time}+shr"] = IterativeReconciler(temporal=along_time)
    return candidates


def named_candidates(candidates: Candidates) -> dict[str, Reconciler]:
    """Return the user's candidates as reconcilers, each with a name of its own."""
    if not isinstance(candidates, Mapping | list | tuple) or not candidates:
        raise ValueError("candidates must be a list or a dict of reconcilers or covariance names.")
    named: dict[str, Reconciler] = {}
    for name, candidate in _with_names(candidates):
        if name in named:
            name = f"{name} {len(named) + 1}"
        if isinstance(candidate, str):
            named[name] = CautiousMinT(covariance=candidate)
        else:
            named[name] = as_reconciler(candidate)
    return named


def _with_names(candidates: Candidates) -> Iterator[tuple[str, str | BaseEstimator]]:
    """Yield each candidate after the name that it was given, or else that of its kind."""
    if isinstance(candidates, Mapping):
        yield from candidates.items()
        return
    for candidate in candidates:
        if isinstance(candidate, tuple):
            yield candidate
        elif isinstance(candidate, str):
            yield candidate, candidate
        else:
            yield type(candidate).__name__, candidate


def with_limits(candidate: Reconciler, **limits: object) -> Reconciler:
    """Return an unfitted copy with those `limits` that are set, or raise if it does not take one.

    In a pipeline, they go to the last step.
    """
    prefix = ""
    if isinstance(candidate, Pipeline):
        last_name, _ = candidate.steps[-1]
        prefix = f"{last_name}__"
    wanted = [name for name, value in limits.items() if value is not None and value is not False]
    missing = [name for name in wanted if prefix + name not in candidate.get_params()]
    if missing:
        raise ValueError(
            f"{type(candidate).__name__} does not take {listed(missing)}. Leave it out."
        )
    return clone(candidate).set_params(**{prefix + name: limits[name] for name in wanted})
