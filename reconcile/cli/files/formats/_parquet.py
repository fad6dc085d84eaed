"""Reads a Parquet file."""

import io
import json
from typing import TYPE_CHECKING

import pandas as pd

from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.formats._header import find_header
from reconcile.cli.files.formats._memory import require_room_for_parquet
from reconcile.cli.files.formats._request import Request

if TYPE_CHECKING:
    from pyarrow.parquet import FileMetaData


def read_parquet(content: bytes, name: str, request: Request) -> Sheet:
    """Read all columns, and an index that has a name. Rows are numbered from 1."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    _require_room(file.metadata, name)
    cells = pd.read_parquet(io.BytesIO(content))
    cells = cells.reset_index(drop=cells.index.names == [None]).rename(columns=str)
    find_header([list(cells.columns)], request)  # This raises if a key is missing.
    cells = cells.set_axis(range(1, len(cells) + 1))

    nested = {}
    for field in file.schema_arrow:
        if field.name not in cells.columns:
            continue
        column = cells[field.name]
        if pa.types.is_integer(field.type) and column.dtype.kind == "f":
            # pandas makes floats of integers beside a null, which rounds long ids.
            cells[field.name] = pd.array(file.read([field.name])[0].to_pylist())
        elif pa.types.is_nested(field.type):
            nested[field.name] = column
            values = file.read([field.name])[0].to_pylist()
            cells[field.name] = [_as_json(value) for value in values]
        elif column.dtype.kind in "OU" and not isinstance(column.dtype, pd.PeriodDtype):
            cells[field.name] = column.astype(object)
    return Sheet(name, cells, nested=nested, remarks=[])


def _require_room(metadata: "FileMetaData", name: str) -> None:
    n_values = 0
    n_bytes = 0
    for group_number in range(metadata.num_row_groups):
        group = metadata.row_group(group_number)
        n_bytes += group.total_byte_size
        n_values += sum(group.column(number).num_values for number in range(group.num_columns))
    require_room_for_parquet(n_values, n_bytes, name)


def _as_json(value: object) -> str | None:
    if value is None:
        return None
    return json.dumps(value, ensure_ascii=False, default=str)
