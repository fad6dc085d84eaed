"""Sparse Gaussian elimination that says which rows are combinations of which."""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import Array, Sparse

# An entry below this share of the largest term that went into its row has cancelled. What is left
# of it is the rounding error of a long chain of subtractions.
_CANCELLED = 1e-10
# A weight below this share of the largest in its combination is rounding error too.
_NEGLIGIBLE_WEIGHT = 1e-14

_Row = dict[int, float]  # The entries that are not zero, by position.


class Dependencies(NamedTuple):
    """How the rows of a matrix follow from a basis among them. `row_dependencies` makes it.

    Attributes
    ----------
    basis : boolean array of shape (rows,)
        The rows that were chosen. They are independent.
    spanned : boolean array of shape (rows,)
        The rows that are combinations of the basis, which includes the basis itself.
    weights : sparse matrix of shape (rows, rows)
        The combinations: `matrix[spanned] == (weights @ matrix)[spanned]`. Only the columns of the
        basis have entries.
    """

    basis: Array
    spanned: Array
    weights: Sparse


def row_dependencies(matrix: Sparse, candidates: Array) -> Dependencies:
    """Pick a basis among the rows at `candidates`, and express as many rows as possible in it.

    Each candidate in turn joins the basis, unless it is a combination of the earlier ones.
    """
    matrix = sparse.csr_array(matrix)
    n_rows = matrix.shape[0]
    basis = np.zeros(n_rows, dtype=bool)
    spanned = np.diff(matrix.indptr) == 0  # An empty row is the empty combination.
    is_candidate = np.zeros(n_rows, dtype=bool)
    is_candidate[candidates] = True
    others = np.flatnonzero(~is_candidate & ~spanned & _is_within_reach(matrix, candidates))
    order = np.concatenate([candidates[~spanned[candidates]], others])

    echelon = _Echelon()
    rows: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    for index in order.tolist():
        remainder, combination = echelon.reduce(_read_row(matrix, index))
        if remainder:
            if not is_candidate[index]:
                continue
            echelon.add(index, remainder, combination)
            basis[index] = True
            combination = {index: 1.0}
        spanned[index] = True
        rows += [index] * len(combination)
        columns += combination.keys()
        values += combination.values()
    weights = sparse.csr_array((values, (rows, columns)), shape=(n_rows, n_rows), dtype=np.float64)
    return Dependencies(basis, spanned, weights)


def _is_within_reach(matrix: Sparse, candidates: Array) -> Array:
    """Mark the rows worth reducing: those with entries only where some candidate has one."""
    is_unreached = np.ones(matrix.shape[1])
    is_unreached[matrix[candidates].indices] = 0.0
    return ~(abs(matrix) @ is_unreached > 0)


def _read_row(matrix: Sparse, index: int) -> _Row:
    entries = slice(matrix.indptr[index], matrix.indptr[index + 1])
    return dict(zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True))


class _ReducedRow(NamedTuple):
    """A row with 1 in column `pivot`, and `entries` in the others.

    `combination` has the weights of the original rows that sum to it.
    """

    pivot: int
    entries: _Row
    combination: _Row


class _Echelon:
    """The basis so far, in echelon form: no row has an entry at the pivot of an earlier one."""

    def __init__(self) -> None:
        self._rows: list[_ReducedRow] = []
        self._row_of_pivot: dict[int, int] = {}

    def reduce(self, row: _Row) -> tuple[_Row, _Row]:
        """Subtract the basis from `row`, in place.

        Return what remains, and the combination of original rows that was subtracted.
        """
        row_of_pivot = self._row_of_pivot
        # The earliest row goes first, since it can bring in the pivots of later ones.
        pending = [row_of_pivot[column] for column in row if column in row_of_pivot]
        heapq.heapify(pending)
        subtracted: _Row = {}
        largest_term = max(map(abs, row.values()))
        while pending:
            pivot, entries, combination = self._rows[heapq.heappop(pending)]
            multiple = row.pop(pivot, 0.0)
            if abs(multiple) <= _CANCELLED * largest_term:
                continue
            largest_term = max(largest_term, abs(multiple))
            for column, value in entries.items():
                if column not in row and column in row_of_pivot:
                    heapq.heappush(pending, row_of_pivot[column])
                row[column] = row.get(column, 0.0) - multiple * value
            for source, weight in combination.items():
                subtracted[source] = subtracted.get(source, 0.0) + multiple * weight
        largest_weight = max(map(abs, subtracted.values()), default=0.0)
        remainder = _entries_above(row, _CANCELLED * largest_term)
        return remainder, _entries_above(subtracted, _NEGLIGIBLE_WEIGHT * largest_weight)

    def add(self, index: int, remainder: _Row, subtracted: _Row) -> None:
        """Add the original row `index` to the basis, from what `reduce` returned for it."""
        pivot = max(remainder, key=lambda column: abs(remainder[column]))
        pivot_value = remainder.pop(pivot)
        entries = {column: value / pivot_value for column, value in remainder.items()}
        combination = {source: -weight / pivot_value for source, weight in subtracted.items()}
        combination[index] = 1 / pivot_value
        self._row_of_pivot[pivot] = len(self._rows)
        self._rows.append(_ReducedRow(pivot, entries, combination))


def _entries_above(row: _Row, floor: float) -> _Row:
    return {position: value for position, value in row.items() if abs(value) > floor}
