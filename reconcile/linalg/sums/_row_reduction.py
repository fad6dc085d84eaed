"""Sparse Gaussian elimination that says which rows are combinations of which."""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import Array, Sparse

_CANCELLED = 1e-10  # Relative to the largest term that went into a row.

_Row = dict[int, float]


class Dependencies(NamedTuple):
    """`matrix[spanned] == (weights @ matrix)[spanned]`; `weights` uses only the `basis` rows."""

    basis: Array
    spanned: Array
    weights: Sparse


def row_dependencies(matrix: Sparse, candidates: Array) -> Dependencies:
    """Pick a basis greedily among the rows at `candidates`, and express all rows in it."""
    matrix = sparse.csr_array(matrix)
    n_rows = matrix.shape[0]
    basis = np.zeros(n_rows, dtype=bool)
    spanned = np.diff(matrix.indptr) == 0
    is_candidate = np.zeros(n_rows, dtype=bool)
    is_candidate[candidates] = True

    # A row with an entry where no candidate has one is not worth reducing.
    unreached = np.ones(matrix.shape[1])
    unreached[matrix[candidates].indices] = 0.0
    hopeless = abs(matrix) @ unreached > 0
    others = np.flatnonzero(~is_candidate & ~spanned & ~hopeless)

    echelon = _Echelon()
    rows: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    for index in np.concatenate([candidates[~spanned[candidates]], others]).tolist():
        entries = slice(matrix.indptr[index], matrix.indptr[index + 1])
        row = zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True)
        remainder, recipe = echelon.reduce(dict(row))
        if remainder and not is_candidate[index]:
            continue
        if remainder:
            echelon.add(index, remainder, recipe)
            basis[index], recipe = True, {index: 1.0}
        spanned[index] = True
        rows += [index] * len(recipe)
        columns += recipe.keys()
        values += recipe.values()
    weights = sparse.csr_array((values, (rows, columns)), shape=(n_rows, n_rows), dtype=np.float64)
    return Dependencies(basis, spanned, weights)


class _Echelon:
    """Reduced rows, each with its pivot column and its recipe from the original rows."""

    def __init__(self) -> None:
        self._rank_of_column: dict[int, int] = {}
        self._rows: list[tuple[int, _Row, _Row]] = []

    def reduce(self, row: _Row) -> tuple[_Row, _Row]:
        """Return what the basis leaves of `row`, and the combination that was taken away."""
        ranks = self._rank_of_column
        pending = [ranks[column] for column in row if column in ranks]
        heapq.heapify(pending)
        recipe: _Row = {}
        largest = max(map(abs, row.values()))
        while pending:
            pivot, reduced, its_recipe = self._rows[heapq.heappop(pending)]
            factor = row.pop(pivot, 0.0)
            if abs(factor) <= _CANCELLED * largest:
                continue
            largest = max(largest, abs(factor))
            for column, value in reduced.items():
                if column not in row and column in ranks:
                    heapq.heappush(pending, ranks[column])
                row[column] = row.get(column, 0.0) - factor * value
            for source, value in its_recipe.items():
                recipe[source] = recipe.get(source, 0.0) + factor * value
        heaviest = max(map(abs, recipe.values()), default=0.0)
        return _above(row, _CANCELLED * largest), _above(recipe, 1e-14 * heaviest)

    def add(self, index: int, remainder: _Row, recipe: _Row) -> None:
        pivot = max(remainder, key=lambda column: abs(remainder[column]))
        size = remainder.pop(pivot)
        reduced = {column: value / size for column, value in remainder.items()}
        its_recipe = {source: -value / size for source, value in recipe.items()}
        self._rank_of_column[pivot] = len(self._rows)
        self._rows.append((pivot, reduced, its_recipe | {index: 1 / size}))


def _above(row: _Row, floor: float) -> _Row:
    return {column: value for column, value in row.items() if abs(value) > floor}
