"""Tells a file's format from its first bytes, and reads Parquet or hands it to its reader."""

import gzip
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.formats._header import Request, find_header
from reconcile.cli.files.formats._memory import (
    require_room_for_parquet,
    require_room_for_text,
    size_text,
)
from reconcile.cli.files.formats._text import read_text
from reconcile.cli.files.formats._workbook import read_workbook

if TYPE_CHECKING:
    from pyarrow.parquet import FileMetaData

# How the files of each format begin.
_GZIP = b"\x1f\x8b"
_PARQUET = b"PAR1"
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_GZIP_CHUNK_BYTES = 2**24  # Small enough to fit anywhere, so it is unpacked without a check.


def open_sheet(path: Path, request: Request) -> Sheet:
    """Read the table in a file of any format. Errors begin with the file's name."""
    content = _read_bytes(path)
    try:
        return _read_content(content, path.name, request)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise ValueError(
            f"{path.name} is damaged, or no table ({error}). Save it again."
        ) from error


def _read_bytes(path: Path) -> bytes:
    """Return all of a file, unless its size shows that it would not fit."""
    with path.open("rb") as file:
        n_bytes = path.stat().st_size
        what = f"{path.name} has {size_text(n_bytes)}"
        if file.peek(4).startswith((_GZIP, _PARQUET, _ZIP)):
            # Only the bytes must fit so far. Their reader checks what they unpack to.
            require_room_for_text(n_bytes / 8, what)
        else:
            require_room_for_text(n_bytes, what)
        return file.read()


def _read_content(content: bytes, name: str, request: Request) -> Sheet:
    if content.startswith(_GZIP):
        content = _unpack_gzip(content, name)
    if content.startswith(_PARQUET):
        return read_parquet(content, name, request)
    if content.startswith(_ZIP):
        return read_workbook(content, name, request)
    if content.startswith(_OLD_EXCEL):
        raise ValueError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return read_text(content, name, request)


def _unpack_gzip(content: bytes, name: str) -> bytes:
    """Unpack the content, unless the result would not fit.

    The size that gzip records in its last four bytes wraps at 4 GB, so the bytes are counted
    before any are kept.
    """
    recorded_size = int.from_bytes(content[-4:], "little")
    n_bytes = 0
    with gzip.open(io.BytesIO(content)) as file:
        while chunk := file.read(_GZIP_CHUNK_BYTES):
            n_bytes += len(chunk)
            # The end of a cut file is no size. A small one is better reported as damaged.
            if n_bytes >= _GZIP_CHUNK_BYTES:
                least = max(n_bytes, recorded_size)
                require_room_for_text(least, f"{name} unpacks to at least {size_text(least)}")
    return gzip.decompress(content)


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
