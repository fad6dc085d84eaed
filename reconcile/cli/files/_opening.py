"""Opens a file by its content, unless it would not fit in memory."""

import gzip
import io
import json
from pathlib import Path

import pandas as pd

from reconcile.cli.files._sheets import Sheet, find_header
from reconcile.cli.files._text import read_text
from reconcile.cli.files._workbook import read_workbook
from reconcile.linalg import require_memory

_PER_BYTE = 1.5  # Floats' worth of memory for each byte of text, once its cells are objects.
_PER_CELL = 4
_STEP = 2**24
_ADVICE = "Split it by --by groups or by dates, or drop columns."


def open_sheet(
    path: Path, needed: list[str], hoped: str, encoding: str | None, sheet: str | None
) -> Sheet:
    """Read the table whose header has the `needed` columns, and if possible `hoped`."""
    with path.open("rb") as file:
        size, start = path.stat().st_size, file.peek(4)[:4]
        is_packed = start[:2] in (b"PK", b"\x1f\x8b") or start == b"PAR1"
        _require_room(f"{path.name} has {_shown(size)}, and", size / (8 if is_packed else 1))
        content = file.read()
    try:
        if content[:2] == b"\x1f\x8b":
            content = _unpacked(content, path.name)
        if content[:4] == b"PAR1":
            return _read_parquet(content, path.name, needed)
        if content[:4] == b"PK\x03\x04":
            return read_workbook(content, path.name, needed, hoped, sheet)
        if content[:4] == b"\xd0\xcf\x11\xe0":
            raise ValueError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        return read_text(content, path.name, needed, hoped, encoding)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise ValueError(
            f"{path.name} is damaged, or no table ({error}). Save it again."
        ) from error


def _shown(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def _require_room(what: str, size: float) -> None:
    require_memory(_PER_BYTE * size, what, _ADVICE)


def _unpacked(content: bytes, name: str) -> bytes:
    """The size that gzip records wraps at 4 GB, so count the bytes before keeping any."""
    size = 0
    with gzip.open(io.BytesIO(content)) as file:
        while part := file.read(_STEP):
            size += len(part)
            if size >= _STEP:  # A cut file has no true size at its end.
                size_at_least = max(size, int.from_bytes(content[-4:], "little"))
                _require_room(
                    f"{name} unpacks to at least {_shown(size_at_least)}, and", size_at_least
                )
    return gzip.decompress(content)


def _read_parquet(content: bytes, name: str, needed: list[str]) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    groups = [file.metadata.row_group(at) for at in range(file.metadata.num_row_groups)]
    count = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
    require_memory(
        _PER_CELL * count + sum(group.total_byte_size for group in groups) / 4,
        f"{name} holds {count:,} values, and",
        _ADVICE,
    )
    cells = pd.read_parquet(io.BytesIO(content))
    cells = cells.reset_index(drop=cells.index.names == [None]).rename(columns=str)
    find_header([list(cells.columns)], needed, "")
    cells, nested = cells.set_axis(range(1, len(cells) + 1)), {}
    for field in (field for field in file.schema_arrow if field.name in cells.columns):
        column = cells[field.name]
        if pa.types.is_integer(field.type) and column.dtype.kind == "f":  # Floats round long ids.
            cells[field.name] = pd.array(file.read([field.name])[0].to_pylist())
        elif pa.types.is_nested(field.type):
            nested[field.name], values = column, file.read([field.name])[0].to_pylist()
            cells[field.name] = [
                None if one is None else json.dumps(one, ensure_ascii=False, default=str)
                for one in values
            ]
        elif column.dtype.kind in "OU" and not isinstance(column.dtype, pd.PeriodDtype):
            cells[field.name] = column.astype(object)
    return Sheet(name, cells, nested=nested)
