"""Progress bars, for work that keeps someone waiting."""

import sys
from collections.abc import Iterable
from typing import TypeVar

_Item = TypeVar("_Item")
PATIENT_SECONDS = 2


def with_progress(items: Iterable[_Item], total: int, what: str) -> Iterable[_Item]:
    """Show a progress bar in a terminal or notebook, once the work has taken two seconds."""
    from tqdm import tqdm

    is_watched = (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if total < 2 or not is_watched:
        return items
    return tqdm(items, what, total, leave=False, delay=PATIENT_SECONDS)
