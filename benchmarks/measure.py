"""Timing, peak memory, and the record of one target."""

import resource
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import psutil


def timed(call, repeats=3):
    """Return the best time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        result = None  # The last result must not count towards this run's memory.
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_gb():
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


class PeakWithWorkers:
    """A context whose `gb` is the peak resident memory of this process and its children together.

    The sum is sampled, so it can miss a brief peak, but never one of this process alone. Pages
    that the processes share count once for each.
    """

    SECONDS_BETWEEN_SAMPLES = 0.1

    def __enter__(self):
        self.gb = 0.0
        self._is_over = threading.Event()
        self._sampler = threading.Thread(target=self._sample)
        self._sampler.start()
        return self

    def __exit__(self, *error):
        self._is_over.set()
        self._sampler.join()
        self.gb = max(self.gb, peak_gb())

    def _sample(self):
        parent = psutil.Process()
        while not self._is_over.wait(self.SECONDS_BETWEEN_SAMPLES):
            with suppress(psutil.NoSuchProcess):
                processes = [parent, *parent.children(recursive=True)]
                n_bytes = sum(process.memory_info().rss for process in processes)
                self.gb = max(self.gb, n_bytes / 1e9)


def isolated(function, *arguments):
    """Run in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def seconds(value):
    return f"{value:.3g} s" if value >= 0.1 else f"{1000 * value:.3g} ms"


def record(case, measured, target="", is_met=None):
    outcome = "" if is_met is None else "met" if is_met else "**missed**"
    return {"Case": case, "Measured": measured, "Target": target, "Outcome": outcome}
