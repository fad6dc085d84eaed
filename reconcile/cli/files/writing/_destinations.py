"""Puts files on disk, whole or not at all."""

import os
from pathlib import Path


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
