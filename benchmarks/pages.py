"""Writes results into the marked places of a docs page."""

import os
import re
from itertools import compress
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
# The benchmarks print these for us. Users get the figures alone.
TARGET_COLUMNS = ("Target", "Outcome")


def _table_row(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def markdown_table(records):
    header = list(dict.fromkeys(key for record in records for key in record))
    rows = [header, ["---"] * len(header), *([r.get(key, "") for key in header] for r in records)]
    return "\n".join(_table_row(row) for row in rows)


def without_targets(text):
    """Drop the columns of our own targets from the tables in `text`."""
    lines = []
    is_kept = None
    for line in text.splitlines():
        if line.startswith("| "):
            cells = line[2:-2].split(" | ")
            if is_kept is None:
                is_kept = [name not in TARGET_COLUMNS for name in cells]
            lines.append(_table_row(compress(cells, is_kept)))
        else:
            is_kept = None
            lines.append(line)
    return "\n".join(lines)


def publish(page, section, text):
    """Replace what stands between `<!-- section -->` and the next `<!-- end -->`."""
    text = without_targets(text)
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {section} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = pattern.subn(lambda at: f"{at[1]}\n{text}\n\n{at[2]}", path.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{path} needs exactly one place marked {section!r}.")
    temporary = path.with_suffix(".tmp")
    temporary.write_text(updated, "utf-8")
    os.replace(temporary, path)
