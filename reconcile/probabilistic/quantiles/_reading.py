"""Checks a model's quantiles, and turns them into laws.

Quantiles run along the first axis, in the order of their ascending `probabilities`. A cell is one
series at one time.
"""

from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
from scipy.special import ndtri

from reconcile._frames import Table
from reconcile._messages import counted, listed, warn
from reconcile._steps import Columns, on_dates_of, read_probabilities
from reconcile._typing import TableLike
from reconcile.exceptions import AssumptionWarning, FallbackWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Box, Mask, chunks, equal_rows, has_gaps
from reconcile.probabilistic.laws._piecewise import PiecewiseLaws

FEWEST_QUANTILES = 2  # One quantile shows no spread.
_MOST_NAMED = 1000  # A list of a million names would cost more than the solve.
COPIES_OF_LAWS = 16  # How many arrays of the size of the quantiles their moments take.


def are_quantiles(base: object) -> bool:
    """Tell whether base forecasts are a mapping from probability to table."""
    if not isinstance(base, Mapping):
        return False
    return all(isinstance(key, Real) for key in base)


def read_quantiles(base: Mapping[float, TableLike], columns: Columns) -> tuple[Table, Array, Array]:
    """Return the first table as it was read, the probabilities, and (quantiles, rows, nodes)."""
    if len(base) < FEWEST_QUANTILES:
        raise ValueError(
            f"base has {counted(len(base), 'quantile')}, which shows no spread. Pass two or more, "
            "as in {0.1: low, 0.5: median, 0.9: high}."
        )
    keys = sorted(base)
    probabilities = read_probabilities(keys, "The keys of base")
    first_key = next(iter(base))
    first = columns.read(base[first_key], f"base[{first_key}]")
    tables = []
    for key in keys:
        what = f"base[{key}]"
        values = columns.read(on_dates_of(first.source, base[key], what), what).values
        if len(values) != len(first.values):
            raise ValueError(
                f"{what} has {counted(len(values), 'row')} but base[{first_key}] has "
                f"{len(first.values):,}. Give every quantile the same rows."
            )
        tables.append(values)

    def names_of(cells: Array) -> list[str]:
        return columns.subject(np.unique(cells % columns.hierarchy.n_nodes))

    return first, probabilities, sorted_quantiles(np.array(tables), names_of)


def sorted_quantiles(values: Array, names_of: Callable[[Array], list[str]] | None = None) -> Array:
    """Return the quantiles in order, with a warning if any cross. A NaN keeps its place.

    `names_of` names some cells for the warning, given their flat positions.
    """
    by_cell = values.reshape(len(values), -1)
    crossed = np.flatnonzero((by_cell < np.fmax.accumulate(by_cell, axis=0)).any(axis=0))
    if not len(crossed):
        return values
    cells = by_cell[:, crossed].T
    ordered = np.sort(cells, axis=1)  # NaN is last.
    cells[~np.isnan(cells)] = ordered[~np.isnan(ordered)]
    result = by_cell.copy()
    result[:, crossed] = cells.T

    names = None
    example = ""
    if names_of is not None:
        names = names_of(crossed[:_MOST_NAMED])
        example = f", such as {listed(names)}"
    message = (
        f"The quantiles cross in {counted(len(crossed), 'forecast')}{example}, so they were "
        "sorted. Check that each has the right probability."
    )
    warn(AssumptionWarning(message, kind="crossed_quantiles", subject=names, count=len(crossed)))
    return result.reshape(values.shape)


def without_lone_quantiles_of_sums(values: Array, hierarchy: Hierarchy) -> Array:
    """Blank the sums among (quantiles, rows, nodes) that have one quantile, with a warning.

    One shows neither a mean nor how much to trust it, and a sum has its parts to go by.
    """
    if not has_gaps(values):
        return values
    is_lone = (~np.isnan(values)).sum(axis=0) == 1
    is_lone[:, hierarchy.constraints.bottom] = False
    nodes = np.flatnonzero(is_lone.any(axis=0))
    if not len(nodes):
        return values
    columns = Columns(hierarchy)
    message = (
        f"Some forecasts of {columns.listed(nodes)} have only one quantile, which is not used. "
        "Those sums come from their parts. Give them two or more quantiles, or none."
    )
    warn(FallbackWarning(message, kind="lone_quantile", subject=columns.subject(nodes)))
    return np.where(is_lone, np.nan, values)


def warn_of_borrowed_widths(lacks_width: Mask, hierarchy: Hierarchy) -> None:
    """Warn of the bottom nodes among some (rows, nodes) whose quantiles show no spread.

    A sum needs no quantiles, since it has those of its parts.
    """
    bottom = hierarchy.constraints.bottom
    nodes = bottom[lacks_width.any(axis=0)[bottom]]
    if not len(nodes):
        return
    columns = Columns(hierarchy)
    message = (
        f"Some forecasts of {columns.listed(nodes)} have fewer than two quantiles. A missing mean "
        "is what the other series leave of their sum, and the width is borrowed from those series. "
        "Such an interval can be far off and far too narrow. Give every bottom series two or more "
        "quantiles."
    )
    warn(FallbackWarning(message, kind="borrowed_width", subject=columns.subject(nodes)))


def laws_through(values: Array, probabilities: Array) -> PiecewiseLaws:
    """Return the law of each cell of (quantiles, cells), from those of its quantiles that it has.

    A cell with one quantile is always that value, and a cell with none is always zero.
    """
    scores = ndtri(probabilities)
    quantiles = values.T
    if not has_gaps(quantiles):
        return PiecewiseLaws.through(scores, quantiles)
    is_known = ~np.isnan(quantiles)
    filled = np.nan_to_num(quantiles)
    with_gaps = np.flatnonzero(~is_known.all(axis=1))
    for alike in equal_rows(is_known[with_gaps]):
        cells = with_gaps[alike]
        has = is_known[cells[0]]
        known = quantiles[np.ix_(cells, has)]
        if has.sum() >= FEWEST_QUANTILES:
            filled[np.ix_(cells, ~has)] = PiecewiseLaws.through(scores[has], known).at(scores[~has])
        elif has.any():
            filled[cells] = known
    # Rounding must not undo the order.
    return PiecewiseLaws.through(scores, np.maximum.accumulate(filled, axis=1))


def quantile_moments(values: Array, probabilities: Array) -> tuple[Array, Array]:
    """Return the mean and the deviation that each cell's quantiles imply.

    Both have the shape of `values[0]`. A cell with no quantile has neither, and a cell with one has
    no deviation: they are NaN. Quantiles that are not negative stand for a law that never is.
    """
    by_cell = values.reshape(len(values), -1)
    means = np.empty(by_cell.shape[1])
    deviations = np.empty(by_cell.shape[1])
    for part in chunks(len(means), COPIES_OF_LAWS * len(values)):
        cells = by_cell[:, part]
        floors = np.where((cells < 0).any(axis=0), -np.inf, 0.0)
        laws = laws_through(cells, probabilities).within(Box(floors, np.full(len(floors), np.inf)))
        means[part], deviations[part] = known_moments(laws, cells)
    return means.reshape(values.shape[1:]), deviations.reshape(values.shape[1:])


def known_moments(laws: PiecewiseLaws, values: Array) -> tuple[Array, Array]:
    """Return the laws' means and deviations, with NaN where (quantiles, cells) are too few."""
    n_known = (~np.isnan(values)).sum(axis=0)
    moments = laws.moments()
    means = np.where(n_known > 0, moments.means, np.nan)
    return means, np.where(n_known >= FEWEST_QUANTILES, moments.deviations, np.nan)
