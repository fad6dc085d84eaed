"""Speed and memory: `python -m benchmarks.timing [section or case ...]`.

Each case is printed with its target. A section that runs whole rewrites its figures in
docs/performance.md.
"""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.cases import (
    against_peers,
    calendars,
    cluster,
    distributions,
    files,
    from_sales,
    methods,
    plans,
    row_options,
    sizes,
    updates,
)
from benchmarks.pages import markdown_table, publish

SECTIONS = {
    "from_sales": from_sales,
    "plans": plans,
    "peers": against_peers,
    "sizes": sizes,
    "row_options": row_options,
    "methods": methods,
    "distributions": distributions,
    "updates": updates,
    "calendars": calendars,
    "files": files,
    "cluster": cluster,
}
PACKAGES = ("numpy", "scipy", "scikit-learn", "pandas", "dask", "hierarchicalforecast", "forecopy")


def machine():
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and "model name" in info.read_text():
        processor = info.read_text().split("model name")[1].splitlines()[0].strip(" \t:")
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"Measured on {processor}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, with Python "
        f"{platform.python_version()}, {versions}."
    )


def main():
    cases = [case.__name__ for module in SECTIONS.values() for case in module.CASES]
    names = list(dict.fromkeys([*SECTIONS, *cases]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(names)}; all by default")
    chosen = parser.parse_args().cases or list(SECTIONS)
    if unknown := set(chosen) - set(names):
        parser.error(f"There is no case {', '.join(unknown)}.")
    for section, module in SECTIONS.items():
        records = []
        for case in module.CASES:
            for record in case() if section in chosen or case.__name__ in chosen else ():
                print(" | ".join(record.values()), flush=True)
                records.append(record)
        if section in chosen:
            publish("performance.md", section, markdown_table(records))
            publish("performance.md", "machine", machine())


if __name__ == "__main__":
    main()
