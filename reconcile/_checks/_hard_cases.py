"""Checks on the data that real work brings.

Each takes a `Case`, and raises if the reconciler fails. Its docstring is part of that message.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from reconcile._checks._case import PAST_ROWS, Case
from reconcile.exceptions import ReconcileWarning
from reconcile.linalg import Array

# Of each node's size. Other units round in another way, and very unequal sizes magnify that.
_UNITS_TOLERANCE = 1e-5
_UNEQUAL_TOLERANCE = 1e-4
_LARGE = 1e7

# The node with gaps keeps a quarter of its rows, so its weight and width change by chance. To take
# the gaps for errors of zero would halve its deviation, and raise its weight by far more than this.
_KEPT_EVERY = 4
_LARGEST_GAIN_IN_WEIGHT = 0.2
_SMALLEST_WIDTH_RATIO = 0.5
_GAPS_COVERAGE = 0.8  # The rows that are left are too few for a conformal interval of 90%.

_DORMANT = 1e-5  # The size of a series before its launch, where the others have 1.
_LAUNCHED = 8.0  # Its forecast after that, where the others have 20 to 40.
_WILD = 2.0  # No sane move is larger than this many times the largest forecast.


def ignores_units(case: Case) -> None:
    """Scaling the data must scale the result."""
    expected = case.answers(case.past_base, case.past_actuals)
    for scale in (1e-9, 1e9):
        got = case.answers(case.past_base, case.past_actuals, scale)
        case.require_close(got, expected, _UNITS_TOLERANCE)


def handles_unequal_sizes(case: Case) -> None:
    """Beside nodes ten million times larger, a small one must get its exact answer."""
    n_bottom = case.hierarchy.n_bottom
    large_nodes = case.rng.choice(n_bottom, max(n_bottom // 4, 1), replace=False)
    sizes = np.ones(n_bottom)
    sizes[large_nodes] = _LARGE
    case.draw(sizes)
    with _caught_warnings() as caught:
        expected = case.result
    for warning in caught:
        if isinstance(warning, ReconcileWarning) and warning.kind == "singular_covariance":
            raise ValueError(str(warning))

    # Other units round in another way, which shows an answer that rests on rounding.
    factors = case.factors(3.0)
    refitted = case.fit(factors * case.past_base, factors * case.past_actuals)
    case.require_close(
        refitted.transform(factors * case.base) / factors, expected, _UNEQUAL_TOLERANCE
    )
    abilities = case.abilities
    if abilities.has_matrix and abilities.keeps_coherent and abilities.adds_up:
        case.require_close(case.fitted.transform(case.actual), case.actual, _UNEQUAL_TOLERANCE)


def ignores_empty_rows(case: Case) -> None:
    """A row of history that is all NaN must change nothing."""
    longer_base = np.insert(case.past_base, 0, np.nan, axis=0)
    longer_actuals = np.insert(case.past_actuals, 0, np.nan, axis=0)
    got = case.answers(longer_base, longer_actuals)
    case.require_close(got, case.answers(case.past_base, case.past_actuals))


def distrusts_gaps(case: Case) -> None:
    """A gap in a node's history must not make it look better known."""
    node = int(case.deviations.argmax())
    # Errors of one size, so that any of the rows show the same variance.
    errors = case.rng.choice([-2, 2], PAST_ROWS) * case.deviations[node]
    case.past_base[:, node] = case.past_actuals[:, node] + errors
    base_with_gaps = case.past_base.copy()
    base_with_gaps[np.arange(PAST_ROWS) % _KEPT_EVERY > 0, node] = np.nan

    weight, width = _weight_and_width(case, case.past_base, node)
    weight_with_gaps, width_with_gaps = _weight_and_width(case, base_with_gaps, node)
    is_trusted_more = weight_with_gaps > max(weight, 0.0) + _LARGEST_GAIN_IN_WEIGHT
    is_narrower = width_with_gaps < _SMALLEST_WIDTH_RATIO * width
    if is_trusted_more or is_narrower:
        raise ValueError(
            f"With gaps, the node's own forecast has a weight of {weight_with_gaps:.2f}, from "
            f"{weight:.2f}, and its interval a width of {width_with_gaps:.3g}, from {width:.3g}."
        )


def _weight_and_width(case: Case, past_base: Array, node: int) -> tuple[float, float]:
    """Fit, and return the weight of a node's own forecast in its result, and its interval's width.

    The width is 0 for a reconciler with no intervals.
    """
    fitted = case.fit(past_base, case.past_actuals)
    step = case.deviations[node]
    raised = case.base.copy()
    raised[:, node] += step
    moves = fitted.transform(raised) - fitted.transform(case.base)
    weight = moves[:, node].mean() / step
    if not fitted.capabilities().intervals:
        return weight, 0.0
    lower, upper = fitted.predict_interval(case.base, _GAPS_COVERAGE)
    return weight, (upper - lower)[:, node].mean()


def survives_a_dead_series(case: Case) -> None:
    """A series that is always zero must give a sane result, or a warning that names a series."""
    sizes = np.ones(case.hierarchy.n_bottom)
    sizes[0] = 0.0
    case.draw(sizes)
    _require_sane(case)


def survives_a_launch(case: Case) -> None:
    """A launch must give a sane result, or a warning that names a series."""
    n_bottom = case.hierarchy.n_bottom
    is_new = np.arange(n_bottom) == case.rng.integers(n_bottom)
    case.draw(np.where(is_new, _DORMANT, 1.0))
    # The series and its sums all foresee the launch, but disagree on its size.
    launch = case.hierarchy.aggregate(_LAUNCHED * is_new)
    case.base += launch * case.rng.uniform(0.5, 1.5, case.base.shape)
    _require_sane(case)


def survives_coherent_residuals(case: Case) -> None:
    """Residuals that add up must give a sane result, or a warning that names a series."""
    case.past_base = case.hierarchy.aggregate(case.past_base[:, case.hierarchy.bottom])
    _require_sane(case)


def is_quiet(case: Case) -> None:
    """Ordinary data must give no warning."""
    with _caught_warnings() as caught:
        case.answers(case.past_base, case.past_actuals)
    if caught:
        raise ValueError(str(caught[0]))


@contextmanager
def _caught_warnings() -> Iterator[list[Warning | str]]:
    """Keep all warnings from being shown. The list has them once the block has ended."""
    caught: list[Warning | str] = []
    with warnings.catch_warnings(record=True, action="always") as records:
        yield caught
    caught.extend(record.message for record in records)


def _require_sane(case: Case) -> None:
    """Raise if the result is not finite, or is wild and no warning names a series."""
    with _caught_warnings() as caught:
        largest_move = case.moves().max()
    is_wild = largest_move > _WILD * np.abs(case.base).max()
    names = set(case.hierarchy.names)
    is_explained = any(not names.isdisjoint(_subjects(warning)) for warning in caught)
    if not np.isfinite(largest_move):
        raise ValueError(f"A forecast moved by {largest_move}.")
    if is_wild and not is_explained:
        raise ValueError(
            f"A forecast moved by {largest_move:.6g}, and no ReconcileWarning has a series as its "
            "subject."
        )


def _subjects(warning: Warning | str) -> list[str]:
    """Return the names in a warning's `subject`, if it has one."""
    if not isinstance(warning, ReconcileWarning):
        return []
    if isinstance(warning.subject, str):
        return [warning.subject]
    if isinstance(warning.subject, list | tuple):
        return list(warning.subject)
    return []


CHECKS = (
    ignores_units,
    handles_unequal_sizes,
    ignores_empty_rows,
    distrusts_gaps,
    survives_a_dead_series,
    survives_a_launch,
    survives_coherent_residuals,
    is_quiet,
)
