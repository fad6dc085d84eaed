"""Takes blocks of series through the smoothing recursion, in parallel, and carries them on."""

import hashlib
from typing import NamedTuple

import numpy as np
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import with_progress
from reconcile.forecasting.models._seasons import Seasons
from reconcile.forecasting.smoothing import BLOCK_SIZE, ErrorModel, Places, SmoothingState
from reconcile.linalg import Array

# Each block has a fixed cost in every period. So when some series must start afresh anyway, a block
# with under this share of the usual size joins them, and updates do not leave ever more blocks.
_SMALL_BLOCK = 0.25
# Daily values that take one core about 20 s. With fewer, starting processes costs what they save.
_VALUES_WORTH_PROCESSES = 1.5e7


class Block(NamedTuple):
    """The `state` of some series, and their positions in the panel, with shape (series,)."""

    series: Array
    state: SmoothingState


class BlockErrors(NamedTuple):
    """A block's (rows, series) errors at the horizon, each row's period, and their model."""

    rows: Array
    periods: Array
    model: ErrorModel


class Start(NamedTuple):
    """How a block begins: as a copy of some `columns` of a `state`, for the panel's `series`."""

    series: Array
    state: SmoothingState
    columns: Array


def fresh_starts(series: Array, horizon: int, seasons: Seasons) -> list[Start]:
    """Return the starts of blocks that have seen nothing, for the series at some positions."""
    empty = SmoothingState(1, horizon, seasons.lengths, seasons.is_daily)
    starts = []
    for first in range(0, len(series), BLOCK_SIZE):
        members = series[first : first + BLOCK_SIZE]
        starts.append(Start(members, empty, np.zeros_like(members)))
    return starts


def carried_starts(blocks: list[Block], new_position: Array, n_series: int) -> list[Start]:
    """Return the starts of earlier blocks, with only the series that can be carried on.

    `new_position` has each earlier series' place among the `n_series` of the new panel, or −1.
    """
    fewest = 1.0
    if np.count_nonzero(new_position >= 0) < n_series:
        fewest = _SMALL_BLOCK * min(BLOCK_SIZE, n_series)
    starts = []
    for block in blocks:
        positions = new_position[block.series]
        kept = np.flatnonzero(positions >= 0)
        if len(kept) >= fewest:
            starts.append(Start(positions[kept], block.state, kept))
    return starts


def fingerprints(values: Array) -> list[bytes]:
    """Return a digest of each series in (periods, series) values, to see later if it changed."""
    digests = []
    for first in range(0, values.shape[1], BLOCK_SIZE):
        by_series = np.ascontiguousarray(values[:, first : first + BLOCK_SIZE].T)
        digests += [hashlib.sha1(row, usedforsecurity=False).digest() for row in by_series]
    return digests


def advance_all(
    starts: list[Start], values: Array, places: Places, n_jobs: int | None
) -> list[tuple[Block, BlockErrors]]:
    """Give each block the periods of (periods, series) `values` that it has not seen.

    They run in processes, or on the backend that the user has set in joblib, such as Dask's.
    Threads gain nothing, since the many small steps of a period contend for Python's lock.
    """
    n_values = sum(len(start.series) * (len(values) - start.state.n_periods) for start in starts)
    if len(starts) == 1:
        n_jobs = 1
    elif n_jobs is None and n_values >= _VALUES_WORTH_PROCESSES:
        n_jobs = get_active_backend()[1] or -1
    tasks = (
        delayed(_advance)(start, np.take(values[start.state.n_periods :], start.series, 1), places)
        for start in starts
    )
    results = Parallel(n_jobs, return_as="generator", max_nbytes=None)(tasks)
    return list(with_progress(results, len(starts), "Smoothing"))


def _advance(start: Start, new_values: Array, places: Places) -> tuple[Block, BlockErrors]:
    state = start.state.take(start.columns)
    state.update(new_values, places.after(state.n_periods))
    past = state.past()
    periods = state.n_periods - past.periods_back()
    return Block(start.series, state), BlockErrors(past.error_rows(), periods, past.error_model())
