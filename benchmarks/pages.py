"""Writes results into the marked places of a docs page."""

import os
import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def markdown_table(records):
    header = list(dict.fromkeys(key for record in records for key in record))
    rows = [header, ["---"] * len(header), *([r.get(key, "") for key in header] for r in records)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def publish(page, section, text):
    """Replace what stands between `<!-- section -->` and the next `<!-- end -->`."""
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {section} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = pattern.subn(lambda at: f"{at[1]}\n{text}\n\n{at[2]}", path.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{path} needs exactly one place marked {section!r}.")
    temporary = path.with_suffix(".tmp")
    temporary.write_text(updated, "utf-8")
    os.replace(temporary, path)
