"""Refuses a file that would not fit in memory, before it is read."""

from reconcile.linalg import require_memory

# `require_memory` counts in floats of 8 bytes. These are rough costs, in that unit.
_PER_BYTE_OF_TEXT = 1.5  # Each cell becomes a Python string.
_PER_BYTE_OF_XML = 0.5  # Most of a workbook's XML is markup, which is not kept.
_PER_BYTE_OF_PARQUET = 0.25  # Arrow's copy of the unpacked data, and pandas' copy.
_PER_PARQUET_VALUE = 4  # Each value is copied a few times on its way to the clean table.
_PER_WORKBOOK_CELL = 8  # The reader's own cell, then a place in a list and in a frame.

_SPLIT_IT = "Split it by --by groups or by dates, or drop columns."


def size_text(n_bytes: float) -> str:
    """Return a size such as "180 MB" or "2.5 GB"."""
    if n_bytes >= 1e9:
        return f"{n_bytes / 1e9:,.1f} GB"
    return f"{n_bytes / 1e6:,.0f} MB"


def require_room_for_text(n_bytes: float, what: str) -> None:
    """Raise a MemoryError that begins with `what`, unless so much delimited text fits."""
    require_memory(_PER_BYTE_OF_TEXT * n_bytes, f"{what}, and", _SPLIT_IT)


def require_room_for_parquet(n_values: int, n_bytes: int, name: str) -> None:
    """The same for a Parquet file whose values unpack to `n_bytes`."""
    needed = _PER_PARQUET_VALUE * n_values + _PER_BYTE_OF_PARQUET * n_bytes
    require_memory(needed, f"{name} holds {n_values:,} values, and", _SPLIT_IT)


def require_room_for_xml(n_bytes: int, name: str) -> None:
    """The same for a workbook that unpacks to `n_bytes`."""
    what = f"{name} unpacks to {n_bytes / 1e9:,.1f} GB, and"
    require_memory(_PER_BYTE_OF_XML * n_bytes, what, "Split it.")


def require_room_for_cells(n_cells: int, what: str, advice: str) -> None:
    """The same for a rectangle of a workbook's cells, filled or not."""
    require_memory(_PER_WORKBOOK_CELL * n_cells, f"{what}, and", advice)
