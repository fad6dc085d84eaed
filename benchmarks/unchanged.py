"""Checks that two revisions of the library give the same results on clean input.

    PYTHONPATH=OLD_CHECKOUT python -m benchmarks.unchanged record DIR [-k WORD]
    python -m benchmarks.unchanged compare DIR [-k WORD]

`compare` fails on an error, or if numbers, dates, columns, dtypes or the order of rows differ, in a
new fit or in the answers of the recorded pickle. It lists changes of text and of warnings apart.
The records are pickles, so compare only with a folder that you trust.
"""

import argparse
import contextlib
import datetime
import numbers
import os
import pickle
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

RTOL = 1e-9
# What should be zero holds the rounding errors of larger numbers. So a gap of this share of the
# largest number in a column or an array is allowed too.
ROUNDING = 1e-13
N_SHOWN = 4


def flattened(results, path=""):
    """Return nested results as one dict of frames, arrays and lists of lines."""
    if isinstance(results, tuple):
        results = dict(enumerate(results))
    if isinstance(results, dict):
        return {
            name: leaf
            for key, value in results.items()
            for name, leaf in flattened(value, f"{path}/{key}" if path else str(key)).items()
        }
    if isinstance(results, str):
        return {path: results.splitlines()}
    if isinstance(results, pd.Series):
        return {path: results.to_frame().copy()}
    if isinstance(results, pd.DataFrame):
        return {path: results.copy()}
    if hasattr(results, "to_pandas"):
        return {path: results.to_pandas(), f"{path}/schema": np.array(str(results.schema))}
    return {path: np.array(results)}


def run(case):
    """Return the record of a case, and the function that questions its estimator if it has one."""
    start, ask = time.perf_counter(), None
    record = {"pickle": None, "kinds": set()}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        results = case()
        if isinstance(results, tuple):
            estimator, ask = results
            record["pickle"] = pickle.dumps(estimator)  # Before `ask`, which may update it.
            record["kinds"] |= assumed_by(estimator)
            results = ask(estimator)
            record["kinds"] |= assumed_by(estimator)
    record["kinds"] |= {
        f"warning {one.category.__name__}"
        for one in caught
        if not issubclass(one.category, ResourceWarning)  # These come whenever garbage is freed.
    }
    return record | {"results": flattened(results), "seconds": time.perf_counter() - start}, ask


def assumed_by(estimator):
    if not hasattr(estimator, "assumptions_"):
        return set()
    return {f"assumption {kind}" for kind in estimator.assumptions_["kind"]}


class Differences:
    """What differs between two sets of results: `failures`, and changes of `text`."""

    def __init__(self, old, new):
        self.failures, self.text = [], []
        for name in dict.fromkeys([*old, *new]):
            if name in old and name in new:
                self._compare(name, old[name], new[name])
            else:
                self.failures.append(f"{name}: {'is gone' if name in old else 'is new'}")

    def _compare(self, name, old, new):
        if type(old) is not type(new):
            self.failures.append(f"{name}: {type(old).__name__} -> {type(new).__name__}")
        elif isinstance(old, list):
            self.text += [f"{name}: - {line[:200]}" for line in old if line not in new]
            self.text += [f"{name}: + {line[:200]}" for line in new if line not in old]
        elif isinstance(old, pd.DataFrame):
            self._frames(name, old, new)
        elif old.shape != new.shape:
            self.failures.append(f"{name}: shape {old.shape} -> {new.shape}")
        else:
            self._values(name, pd.Series(old.ravel()), pd.Series(new.ravel()))

    def _frames(self, name, old, new):
        if list(old.columns) != list(new.columns):
            gone = [one for one in old.columns if one not in new.columns]
            came = [one for one in new.columns if one not in old.columns]
            change = f"lost {gone}, gained {came}" if gone or came else "are in another order"
            self.failures.append(f"{name}: columns {change}")
        if len(old) != len(new):
            self.failures.append(f"{name}: {len(old)} -> {len(new)} rows")
            return
        if not old.index.equals(new.index):
            self.failures.append(f"{name}: the index differs")
        shared = [one for one in old.columns if one in new.columns]
        labels = [one for one in shared if old[one].dtype.kind not in "fc"]
        if labels and not old[labels].equals(new[labels]):
            before, after = (list(map(repr, one[labels].values.tolist())) for one in (old, new))
            if before != after and Counter(before) == Counter(after):
                self.failures.append(f"{name}: the rows are in another order")
                return
        for column in shared:
            self._values(f"{name}[{column}]", old[column], new[column])

    def _values(self, name, old, new):
        if str(old.dtype) != str(new.dtype):
            self.failures.append(f"{name}: dtype {old.dtype} -> {new.dtype}")
        if old.equals(new):
            return
        if old.dtype.kind in "fiu" and new.dtype.kind in "fiu":
            self._numbers(name, *(one.to_numpy(float, na_value=np.nan) for one in (old, new)))
            return
        figures, words, others = [], [], []
        for pair in zip(old.tolist(), new.tolist(), strict=True):
            if all(isinstance(cell, numbers.Real) for cell in pair):
                figures.append(pair)
            elif repr(pair[0]) != repr(pair[1]):
                is_data = any(is_figure(cell) for cell in pair)
                (others if is_data else words).append(pair)
        if figures:
            self._numbers(name, *np.array(figures, dtype=float).T)
        for pairs, found in ((others, self.failures), (words, self.text)):
            if pairs:
                before, after = pairs[0]
                found.append(f"{name}: {len(pairs)} cells, as {before!r:.120} -> {after!r:.120}")

    def _numbers(self, name, old, new):
        largest = np.abs(old[np.isfinite(old)]).max(initial=0)
        differs = ~np.isclose(new, old, rtol=RTOL, atol=ROUNDING * largest, equal_nan=True)
        if differs.any():
            before, after = old[differs], new[differs]
            gaps = np.abs(after - before)
            at = gaps.argmax()  # A NaN comes first.
            self.failures.append(
                f"{name}: {differs.sum()} of {len(old)} numbers, largest gap {gaps[at]:.3g} "
                f"({before[at]:.12g} -> {after[at]:.12g})"
            )


def is_figure(cell):
    return isinstance(cell, numbers.Real | datetime.date) and not pd.isna(cell)


def last_error():
    error = sys.exception()
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error!s:.400} ({Path(place.filename).name}:{place.lineno})"


def show(name, lines):
    if lines:
        more = [f"and {len(lines) - N_SHOWN} more"] if len(lines) > N_SHOWN else []
        print("\n    ".join([name, *lines[:N_SHOWN], *more]), flush=True)


def record_all(cases, folder):
    """Write a file for each case, and return how many failed."""
    folder.mkdir(parents=True, exist_ok=True)
    n_failed = 0
    for name, case in cases.items():
        path = folder / f"{name}.pickle"
        try:
            record, _ = run(case)
        except Exception:
            n_failed += 1
            show(f"FAILED {name}", [last_error()])
        else:
            path.write_bytes(pickle.dumps(record))
            print(f"{record['seconds']:5.1f} s  {name}", flush=True)
    return n_failed


def compare_one(case, old):
    """Return a case's failures, and its remarks."""
    new, ask = run(case)
    found = Differences(old["results"], new["results"])
    failures = found.failures
    remarks = [f"came: {kind}" for kind in sorted(new["kinds"] - old["kinds"])]
    remarks += [f"went: {kind}" for kind in sorted(old["kinds"] - new["kinds"])]
    remarks += found.text
    if new["seconds"] > 2 * old["seconds"] + 2:
        remarks.append(f"slower: {old['seconds']:.1f} s -> {new['seconds']:.1f} s")
    if old["pickle"] is not None:
        try:
            with warnings.catch_warnings(action="ignore"):
                loaded = Differences(old["results"], flattened(ask(pickle.loads(old["pickle"]))))
        except Exception:
            failures.insert(0, f"from the pickle, {last_error()}")
        else:
            failures += [f"from the pickle, {x}" for x in loaded.failures if x not in failures]
            remarks += [f"from the pickle, {x}" for x in loaded.text if x not in remarks]
    return failures, remarks


def compare_all(cases, folder):
    """Print what differs from the records, and return how many cases failed."""
    n_failed, remarks = 0, {}
    for name, case in cases.items():
        try:
            old = pickle.loads((folder / f"{name}.pickle").read_bytes())
            failures, remarks[name] = compare_one(case, old)
        except Exception:
            failures = [last_error()]
        n_failed += bool(failures)
        show(f"FAILED {name}", failures)
    if any(remarks.values()):
        print("\nChanges of warnings, text and speed, which are no failures:")
        for name, lines in remarks.items():
            show(name, lines)
    return n_failed


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("-k", default="", metavar="WORD", help="only cases with this in the name")
    arguments = parser.parse_args()

    # `python -m` puts the current folder first, whose `reconcile` would hide that of PYTHONPATH.
    paths = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    sys.path[:0] = [os.path.abspath(path) for path in paths if path]
    import reconcile
    from benchmarks.unchanged_cases import CASES

    cases = {name: case for name, case in CASES.items() if arguments.k in name}
    if not cases:
        parser.error(f"No case has {arguments.k!r} in its name.")
    print(f"Using {reconcile.__file__}", flush=True)
    start = time.perf_counter()
    action = record_all if arguments.action == "record" else compare_all
    with threadpool_limits(1):  # The number of threads changes the order of sums.
        n_failed = action(cases, arguments.folder.resolve())
    print(f"{len(cases)} cases, {n_failed} failed, in {time.perf_counter() - start:.0f} s")
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
