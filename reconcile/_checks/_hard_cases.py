"""Checks on the data that real work brings."""

import warnings
from collections.abc import Callable

import numpy as np

from reconcile._checks._case import PAST_ROWS, Case
from reconcile.linalg import Array

_DORMANT = 1e-5
_WILD = 2.0  # Times the row's largest forecast.


def ignores_units(case: Case) -> None:
    """Scaling the data must scale the result."""
    expected = case.answers(case.fitted, case.base)
    for scale in (1e-9, 1e9):
        fitted = case.fit(*(one * scale for one in case.past))
        case.require_close(case.answers(fitted, case.base * scale, scale) / scale, expected, 1e-5)


def handles_unequal_sizes(case: Case) -> None:
    """Beside nodes ten million times larger, a small one must get its exact answer."""
    sizes = np.ones(case.hierarchy.n_bottom)
    sizes[case.rng.choice(len(sizes), max(len(sizes) // 4, 1), replace=False)] = 1e7
    case.draw(sizes)
    expected, messages = _heard(lambda: case.result)
    if singular := [message for message in messages if "singular" in message]:
        raise ValueError(singular[0])
    # Other units round in another way, which shows an answer that rests on rounding.
    other = case.fit(*(3 * one for one in case.past)).transform(3 * case.base)
    case.require_close(other / 3, expected, 1e-4)
    if case.can.linear and case.can.keeps_coherent and case.can.adds_up:
        case.require_close(case.fitted.transform(case.actual), case.actual, 1e-4)


def ignores_empty_rows(case: Case) -> None:
    """A row of history that is all NaN must change nothing."""
    fitted = case.fit(*(np.insert(one, 0, np.nan, axis=0) for one in case.past))
    case.require_close(case.answers(fitted, case.base), case.answers(case.fitted, case.base))


def distrusts_gaps(case: Case) -> None:
    """A gap in a node's history must not make it look better known."""
    (past, actual), node = case.past, int(case.deviations.argmax())
    # Errors of one size, so that any of the rows show the same variance.
    past[:, node] = actual[:, node] + case.rng.choice([-2, 2], PAST_ROWS) * case.deviations[node]
    gappy = past.copy()
    gappy[np.arange(PAST_ROWS) % 4 > 0, node] = np.nan
    step = np.eye(len(case.deviations))[node] * case.deviations[node]
    trust, widths = [], []
    for fitted in (case.fitted, case.fit(gappy, actual)):
        moves = fitted.transform(case.base + step) - fitted.transform(case.base)
        trust.append(moves[:, node].mean() / step[node])
        ends = fitted.predict_interval(case.base, 0.8) if case.can.intervals else (0 * moves,) * 2
        widths.append((ends[1] - ends[0])[:, node].mean())
    if trust[1] > max(trust[0], 0.0) + 0.2 or widths[1] < 0.4 * widths[0]:
        raise ValueError(
            f"With gaps, the node's own forecast has a weight of {trust[1]:.2f}, from "
            f"{trust[0]:.2f}, and its interval a width of {widths[1]:.3g}, from {widths[0]:.3g}."
        )


def survives_a_dead_series(case: Case) -> None:
    """A series that is always zero must give a sane result, or a warning that names a series."""
    case.draw(1.0 * (np.arange(case.hierarchy.n_bottom) > 0))
    _require_sane(case)


def survives_a_launch(case: Case) -> None:
    """A launch must give a sane result, or a warning that names a series."""
    is_new = np.arange(case.hierarchy.n_bottom) == case.rng.integers(case.hierarchy.n_bottom)
    case.draw(np.where(is_new, _DORMANT, 1.0))
    launch = case.hierarchy.aggregate(8.0 * is_new)
    case.base += launch * case.rng.uniform(0.5, 1.5, case.base.shape)
    _require_sane(case)


def survives_coherent_residuals(case: Case) -> None:
    """Residuals that add up must give a sane result, or a warning that names a series."""
    case.past[0][:] = case.hierarchy.aggregate(case.past[0][:, case.hierarchy.bottom])
    _require_sane(case)


def is_quiet(case: Case) -> None:
    """Ordinary data must give no warning."""
    if messages := _heard(lambda: case.answers(case.fitted, case.base))[1]:
        raise ValueError(messages[0])


def _heard(work: Callable[[], Array]) -> tuple[Array, list[str]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = work()
    return result, [str(warning.message) for warning in caught]


def _require_sane(case: Case) -> None:
    result, messages = _heard(lambda: case.result)
    largest = np.abs(result - case.base).max()
    is_named = any(repr(name) in message for name in case.hierarchy.names for message in messages)
    if not np.isfinite(largest) or (largest > _WILD * np.abs(case.base).max() and not is_named):
        raise ValueError(f"A forecast moved by {largest:.6g}.")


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
