"""Writes tables and pages, whole or not at all."""

import gzip
import io
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from reconcile._messages import warn

_FORMULA = re.compile(r"\s*(=|[+@-](?![\d.,]*(e[-+]?\d+)?\s*$))", re.IGNORECASE)
_EXCEL_ROWS = 1_048_575


def check_destinations(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse, before any work, what could not be written or would replace an input."""
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"{path} is already one of this command's files. Choose another name.")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
        if path.suffix.lower() in (".xls", ".ods"):
            raise ValueError(
                f"Cannot write {path.suffix} files. Use .xlsx, .csv, .tsv or .parquet."
            )
        taken.append(path.resolve())


def table_bytes(table: pd.DataFrame, name: str, escape: bool = True) -> bytes:
    """Return a table in the format that the file name asks for; by default CSV."""
    name, buffer = name.lower(), io.BytesIO()
    if name.endswith(".gz"):
        return gzip.compress(table_bytes(table, name.removesuffix(".gz"), escape), mtime=0)
    if name.endswith((".parquet", ".pq")):
        mixed = [
            column
            for column in table
            if pd.api.types.infer_dtype(table[column]).startswith("mixed")
        ]
        table.astype(dict.fromkeys(mixed, "string")).to_parquet(buffer, index=False)
    elif name.endswith(".xlsx"):
        _workbook(table).save(buffer)
    else:
        delimiter = "\t" if name.endswith((".tsv", ".tab")) else ","
        (_defused(table) if escape else table).to_csv(
            buffer, sep=delimiter, index=False, lineterminator="\n"
        )
    return buffer.getvalue()


def write_files(contents: dict[Path, bytes]) -> None:
    """Write every file under a temporary name, and only then put them in place."""
    special = {path for path in contents if path.exists() and not path.is_file()}  # Such as a pipe.
    targets = {path: path.resolve() for path in contents.keys() - special}
    drafts = {
        path: target.with_name(f".{target.name}.{os.getpid()}.tmp")
        for path, target in targets.items()
    }
    try:
        for path, content in contents.items():
            drafts.get(path, path).write_bytes(content)
        for path, draft in drafts.items():
            if path.exists():
                draft.chmod(path.stat().st_mode)
            draft.replace(targets[path])
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _defused(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    columns = [table[name] for name in table if table[name].dtype.kind == "O"]
    texts = {cell for cells in (table.columns, *columns) for cell in cells if isinstance(cell, str)}
    escaped = {text: f"'{text}" for text in texts if _FORMULA.match(text)}
    if not escaped:
        return table
    warn(
        f"Labels such as {min(escaped)!r} get an apostrophe, so that spreadsheets do not run "
        "them. --no-escape leaves it out."
    )
    safe = {
        cells.name: cells.map(
            lambda cell: escaped.get(cell, cell) if isinstance(cell, str) else cell
        )
        for cells in columns
    }
    return table.assign(**safe).rename(columns=escaped)


def _workbook(table: pd.DataFrame) -> Any:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) > _EXCEL_ROWS:
        raise ValueError(f"{len(table):,} rows do not fit in a worksheet. Write .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("reconciled")

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # openpyxl would take a leading = for a formula.
        return text

    for row in (table.columns, *table.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    return book
