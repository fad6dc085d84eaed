"""Says on a terminal what a command is busy with, once it has kept the user waiting."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from reconcile._messages import PATIENT_SECONDS

_TICK_SECONDS = 0.25
_BEGAN = time.monotonic()


@contextmanager
def working_on(step: str) -> Iterator[None]:
    """Show a step's name and its time so far. The library's own bars appear under that line."""
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    # The wait counts from when the command began, so that several short steps add up.
    delay = max(PATIENT_SECONDS - (time.monotonic() - _BEGAN), 0.0)
    line = tqdm(desc=step, bar_format="{desc} [{elapsed}]", leave=False, delay=delay, miniters=0)
    is_done = threading.Event()

    def tick() -> None:
        while not is_done.wait(_TICK_SECONDS):
            line.update(0)

    # Most steps are one long call, with no loop that could move the clock.
    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        is_done.set()
        ticker.join()
        line.close()
