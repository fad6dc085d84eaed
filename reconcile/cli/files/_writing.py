"""From a table to the bytes of a file, and from bytes to disk, whole or not at all."""

import gzip
import io
import os
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from reconcile._messages import warn
from reconcile.cli.files._worksheets import SheetContent, workbook_bytes
from reconcile.exceptions import AssumptionWarning

RESULT_SHEET = "reconciled"
CHANGES_SHEET = "largest changes"
_FORMAT_OF_ENDING = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx"}
# A spreadsheet runs text that begins with =, +, @ or -, unless it is a plain number.
_FORMULA = re.compile(r"\s*(=|[+@-](?![\d.,]*(e[-+]?\d+)?\s*$))", re.IGNORECASE)


def format_of(name: str) -> str:
    """Return "parquet", "xlsx" or "text" for a file's name, which may end in .gz."""
    ending = Path(name.lower().removesuffix(".gz")).suffix
    return _FORMAT_OF_ENDING.get(ending, "text")


def table_bytes(
    table: pd.DataFrame,
    name: str,
    escape: bool = True,
    more_sheets: Mapping[str, SheetContent] | None = None,
    title: str = RESULT_SHEET,
) -> bytes:
    """Return the content of a file called `name` that holds the table.

    With `escape`, labels in text that look like formulas get an apostrophe. A workbook has the
    table under its `title`, and then `more_sheets`.
    """
    name = name.lower()
    if name.endswith(".gz"):
        content = table_bytes(table, name.removesuffix(".gz"), escape, more_sheets, title)
        return gzip.compress(content, mtime=0)
    if format_of(name) == "parquet":
        return _parquet_bytes(table)
    if format_of(name) == "xlsx":
        return workbook_bytes({title: table, **(more_sheets or {})})
    if escape:
        table = _escape_formulas(table)
    delimiter = "\t" if name.endswith((".tsv", ".tab")) else ","
    buffer = io.BytesIO()
    table.to_csv(buffer, sep=delimiter, index=False, lineterminator="\n")
    return buffer.getvalue()


def _parquet_bytes(table: pd.DataFrame) -> bytes:
    """A Parquet column has one type, so one that mixes numbers and text is written as text."""
    mixed = [name for name in table if _mixes_types(table[name])]
    buffer = io.BytesIO()
    table.astype(dict.fromkeys(mixed, "string")).to_parquet(buffer, index=False)
    return buffer.getvalue()


def _mixes_types(column: pd.Series) -> bool:
    is_mixed = pd.api.types.infer_dtype(column).startswith("mixed")
    # pandas calls a column of lists mixed too, but Parquet can hold that.
    return is_mixed and all(map(pd.api.types.is_scalar, column))


def _escape_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before cells and headers that a spreadsheet would run as formulas."""
    text_columns = [table[name].astype(object) for name in table if table[name].dtype.kind in "OU"]
    texts: set[str] = set()
    for cells in (table.columns, *text_columns):
        texts.update(cell for cell in cells if isinstance(cell, str))
    escaped = {text: f"'{text}" for text in texts if _FORMULA.match(text)}
    if not escaped:
        return table
    warn(
        AssumptionWarning(
            f"Labels such as {min(escaped)!r} get an apostrophe, so that spreadsheets do not run "
            "them. --no-escape leaves it out.",
            kind="escaped_formulas",
            subject=sorted(escaped),
            override="--no-escape",
        )
    )

    def escape(cell: object) -> object:
        if isinstance(cell, str):
            return escaped.get(cell, cell)
        return cell

    safe_columns = {cells.name: cells.map(escape) for cells in text_columns}
    return table.assign(**safe_columns).rename(columns=escaped)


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


def write_files(contents: dict[Path, bytes]) -> None:
    """Write every file under a temporary name, and only then put them in place."""
    drafts = {}
    for path in contents:
        is_pipe_or_device = path.exists() and not path.is_file()
        if not is_pipe_or_device:  # Those cannot be replaced, so they are written directly.
            target = path.resolve()
            drafts[path] = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        for path, content in contents.items():
            drafts.get(path, path).write_bytes(content)
        for path, draft in drafts.items():
            if path.exists():
                draft.chmod(path.stat().st_mode)
            draft.replace(path.resolve())
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
