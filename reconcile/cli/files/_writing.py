"""Writes tables and pages, whole or not at all."""

import gzip
import io
import os
import re
from pathlib import Path

import pandas as pd

from reconcile._messages import warn
from reconcile.cli.files._new_workbook import write_workbook

_FORMULA = re.compile(r"\s*(=|[+@-](?![\d.,]*(e[-+]?\d+)?\s*$))", re.IGNORECASE)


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


def format_of(name: str) -> str:
    ending = Path(name.lower().removesuffix(".gz")).suffix
    return {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx"}.get(ending, "text")


def table_bytes(
    table: pd.DataFrame, name: str, escape: bool = True, changes: pd.DataFrame | None = None
) -> bytes:
    """Return a table in the format that the name asks for. A workbook also lists the `changes`."""
    name, buffer = name.lower(), io.BytesIO()
    if name.endswith(".gz"):
        return gzip.compress(table_bytes(table, name.removesuffix(".gz"), escape, changes), mtime=0)
    if format_of(name) == "parquet":
        mixed = [
            column
            for column in table
            if pd.api.types.infer_dtype(table[column]).startswith("mixed")
            and all(map(pd.api.types.is_scalar, table[column]))
        ]
        table.astype(dict.fromkeys(mixed, "string")).to_parquet(buffer, index=False)
    elif format_of(name) == "xlsx":
        more = {} if changes is None else {"largest changes": changes}
        write_workbook(buffer, {"reconciled": table} | more)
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
    columns = [table[name].astype(object) for name in table if table[name].dtype.kind in "OU"]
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
