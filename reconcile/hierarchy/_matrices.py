"""Reads the aggregation and summing matrices that users give."""

from collections.abc import Hashable, Iterable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._frames import label_texts, read_numbers, read_table, repeated
from reconcile._messages import listed
from reconcile._typing import Frame, MatrixLike, Shaped
from reconcile.hierarchy._key_codes import key_columns
from reconcile.linalg import Array, Constraints, Sparse, compact


@runtime_checkable
class NixtlaMatrix(Protocol):
    """The sparse form of hierarchicalforecast's summing matrix."""

    row_labels: Iterable[Hashable]
    col_labels: Iterable[Hashable]

    def to_sparse(self) -> Sparse: ...


def read_matrix(given: MatrixLike, what: str) -> tuple[Sparse, list[str] | None, list[str] | None]:
    """Return a float CSR copy of a matrix or a frame, and any labels of its rows and columns.

    `what` names the argument in errors.
    """
    values: Any = given
    row_labels = None
    column_labels = None
    if isinstance(given, pd.DataFrame):
        row_labels = _axis_labels(given.index)
        column_labels = _axis_labels(given.columns)
        if given.shape[1] and all(isinstance(dtype, pd.SparseDtype) for dtype in given.dtypes):
            values = given.sparse.to_coo()

    # A table must have rows, but a matrix with none says that nothing adds up.
    has_no_rows = isinstance(values, Shaped) and values.shape[:1] == (0,)
    if not sparse.issparse(values) and not has_no_rows:
        table = read_table(values, what)
        values = table.values
        if not isinstance(given, pd.DataFrame):
            column_labels = table.labels
    if values.ndim != 2 or not values.shape[1] or np.iscomplexobj(values):
        raise ValueError(f"{what} must be a real 2-D matrix with at least one column.")

    matrix = compact(sparse.csr_array(values, dtype=np.float64, copy=True))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{what} has NaN or infinite weights. Use 0 where a series takes no part.")
    return matrix, row_labels, column_labels


def _axis_labels(axis: pd.Index) -> list[str] | None:
    if isinstance(axis, pd.RangeIndex):
        return None
    return label_texts(axis)


def read_names(names: Iterable[Hashable], n_nodes: int) -> list[str]:
    """Return the names as text, or raise unless each node has a different one."""
    if isinstance(names, str):
        names = [names]
    texts = label_texts(names)
    if len(texts) != n_nodes:
        raise ValueError(
            f"names has {len(texts)} entries but the hierarchy has {n_nodes} nodes. "
            "Name every series, upper and bottom."
        )
    if repeated(texts):
        raise ValueError(f"names must be unique; repeated: {listed(repeated(texts))}.")
    return texts


def from_summing(summing: Sparse) -> Constraints:
    """Return the constraints of a CSR matrix S, in which a bottom row has a single 1."""
    n_nodes, n_bottom = summing.shape
    single_rows = np.flatnonzero(np.diff(summing.indptr) == 1)
    unit_rows = single_rows[summing.data[summing.indptr[single_rows]] == 1]
    bottom = np.full(n_bottom, -1)
    # The last of equal rows wins: the parent of an only child has the same row, and comes first.
    np.maximum.at(bottom, summing.indices[summing.indptr[unit_rows]], unit_rows)
    if bottom.min() >= 0:
        return _split_rows(summing, bottom)

    advice = "Add a row for each bottom series."
    if n_nodes < n_bottom:
        advice = "Rows are nodes: pass S.T. For upper rows alone, use CrossSectionalHierarchy(S)."
    raise ValueError(
        f"S has shape {summing.shape}, and no row with a single 1 for the bottom series in "
        f"column {listed(np.flatnonzero(bottom < 0).tolist())}. {advice}"
    )


def from_named_summing(table: Frame | NixtlaMatrix, id: str) -> tuple[Constraints, list[str]]:
    """Read hierarchicalforecast's `S_df`. Return its constraints, and the names of its rows.

    It has a row for each series, and a column named after each bottom one.
    """
    if isinstance(table, NixtlaMatrix):
        summing = sparse.csr_array(table.to_sparse())
        row_labels = table.row_labels
        column_labels = table.col_labels
    else:
        summing, row_labels, column_labels = _read_summing_frame(table, id)
    names = read_names(row_labels, summing.shape[0])
    bottom = pd.Index(names, dtype=object).get_indexer(label_texts(column_labels))
    if bottom.min() < 0 or (summing[bottom] != sparse.eye_array(len(bottom))).nnz:
        raise ValueError(
            "Each column of S_df must be named after a row that has a single 1, in that column."
        )
    return _split_rows(summing, bottom), names


def _read_summing_frame(table: Frame, id: str) -> tuple[Sparse, Iterable[Hashable], list[str]]:
    """Return a frame's weights as a CSR matrix, and the labels of its rows and columns."""
    columns = key_columns(table)
    if id in columns:
        row_labels = columns.pop(id).to_numpy()
    elif isinstance(table, pd.DataFrame):
        row_labels = table.index
    else:
        raise ValueError(f"S_df has no column {id!r}. Pass the name of its first column as id=.")

    # One column at a time, since the frame itself may be most of the memory there is.
    rows = []
    weights = []
    column_starts = [0]
    for column in columns.values():
        values = read_numbers(column.to_numpy(), "S_df")
        filled = np.flatnonzero(values)
        rows.append(filled)
        weights.append(values[filled])
        column_starts.append(column_starts[-1] + len(filled))
    entries = (np.concatenate(weights), np.concatenate(rows), np.array(column_starts))
    summing = sparse.csc_array(entries, shape=(len(row_labels), len(columns))).tocsr()
    return summing, row_labels, list(columns)


def _split_rows(summing: Sparse, bottom: Array) -> Constraints:
    """Return the constraints of S, given which of its rows are the bottom series."""
    upper = np.setdiff1d(np.arange(summing.shape[0]), bottom)
    return Constraints(summing[upper], bottom)
