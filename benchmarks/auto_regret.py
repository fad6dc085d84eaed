"""How far AutoReconciler falls behind the better of `wls` and `shr`, on simulated errors.

A section of the accuracy benchmark. It needs no real data, and also runs alone:
`python -m benchmarks.auto_regret [seed ...]`.
"""

import sys
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import reconcile as rc
from benchmarks.pages import markdown_table

ROWS = (20, 50, 120, 300, 800, 2000)
SUMS_PER_ROW = (0.1, 0.3, 1, 3, 10)
ERRORS = ("independent noise", "shared noise", "unequal sizes", "stormy")
# Rows times sums. Larger cases would take most of the time, so they get one seed, or none.
LARGEST_REPEATED = 100_000
LARGEST = 1_000_000
N_FRESH_ROWS = 400
ALLOWANCE = 0.02
REPORTED_SEEDS = (100, 101, 102)  # The rule was designed on seeds below 100.


class Case(NamedTuple):
    """One simulated history. The same case always gives the same numbers."""

    n_rows: int
    sums_per_row: float
    errors: str
    has_late_starters: bool
    seed: int

    def draw(self):
        """Return a hierarchy, its residuals, and fresh errors that have no gaps."""
        n_sums = max(round(self.n_rows * self.sums_per_row), 2)
        kind = ERRORS.index(self.errors)
        rng = np.random.default_rng([self.seed, self.n_rows, n_sums, kind, self.has_late_starters])
        hierarchy = random_hierarchy(n_sums, rng)
        errors = random_errors(hierarchy, self.n_rows + N_FRESH_ROWS, self.errors, rng)
        residuals, fresh = np.split(errors, [self.n_rows])
        if self.has_late_starters:
            blank_late_starters(residuals, hierarchy, rng)
        return hierarchy, residuals, fresh


def random_hierarchy(n_sums, rng):
    """Return a tree, or shops crossed with items in groups, with about `n_sums` sums."""
    n_shops = rng.integers(2, 6)
    if n_sums < 30 or rng.random() < 0.5:
        n_regions = int(np.sqrt(n_sums - 1))
        n_stores = max(n_sums - 1 - n_regions, 2)
        store = np.repeat(np.arange(n_stores), rng.integers(2, 6, n_stores))
        keys = pd.DataFrame({"region": store % n_regions, "store": store})
        keys["item"] = np.arange(len(keys))
        return rc.CrossSectionalHierarchy.from_keys(keys, "region/store/item")
    n_groups = rng.integers(2, 5)
    n_items = max(n_sums - (n_shops + 1) * (n_groups + 1), 2 * n_groups)
    keys = pd.DataFrame(product(range(n_shops), range(n_items)), columns=["shop", "item"])
    keys["group"] = keys["item"] % n_groups
    return rc.CrossSectionalHierarchy.from_keys(keys, "shop * group/item")


def random_errors(hierarchy, n_rows, kind, rng):
    """Return (rows, nodes) errors: a surprise that adds up, plus each forecast's own noise."""
    shape = (n_rows, hierarchy.n_bottom)
    shocks = rng.normal(size=shape)
    if kind == "stormy":
        shocks = rng.standard_t(4, shape)
    loadings = rng.uniform(0, rng.uniform(0.1, 1), hierarchy.n_bottom)
    shocks += loadings * rng.normal(size=(n_rows, 1))
    surprises = hierarchy.aggregate(shocks * rng.lognormal(0, 0.7, hierarchy.n_bottom))

    noise = rng.normal(size=surprises.shape)
    if kind != "independent noise":  # The models of a level err together.
        for nodes in hierarchy.levels.values():
            noise[:, nodes] += rng.uniform(0, 1) * rng.normal(size=(n_rows, 1))
    errors = surprises + noise * rng.uniform(0.2, 0.8) * surprises.std(axis=0)
    if kind == "unequal sizes":
        errors *= rng.uniform(0.5, 2, hierarchy.n_nodes)
    if kind == "stormy":  # Errors last for some rows, and so do calm and rough spells.
        for row in range(1, n_rows):
            errors[row] += 0.5 * errors[row - 1]
        errors *= np.repeat(rng.lognormal(0, 0.4, n_rows), 10)[:n_rows, None]
    return errors


def blank_late_starters(residuals, hierarchy, rng):
    """Take the first rows of some bottom nodes away, in place: up to one date, or each its own."""
    n_rows = len(residuals)
    n_late = max(round(rng.uniform(0.1, 0.5) * hierarchy.n_bottom), 1)
    late = rng.choice(hierarchy.bottom, n_late, replace=False)
    starts = n_rows * rng.uniform(0.3, 0.9, rng.choice([1, n_late]))
    is_before = np.arange(n_rows)[:, None] < starts
    residuals[:, late] = np.where(is_before, np.nan, residuals[:, late])


def cases(seeds):
    for settings in product(ROWS, SUMS_PER_ROW, ERRORS, (False, True), seeds):
        case = Case(*settings)
        size = case.n_rows**2 * case.sums_per_row
        if size <= LARGEST_REPEATED or (size <= LARGEST and case.seed == seeds[0]):
            yield case


def scores(case):
    """Return the scores of `wls`, `shr` and AutoReconciler on a case's fresh rows."""
    hierarchy, residuals, fresh = case.draw()
    methods = {
        "wls": rc.MinTReconciler(hierarchy, "wls"),
        "shr": rc.MinTReconciler(hierarchy, "shr"),
        "auto": rc.AutoReconciler(hierarchy),
    }
    with warnings.catch_warnings(action="ignore"):
        return {name: method.fit(residuals).score(fresh) for name, method in methods.items()}


def regret_table(seeds=REPORTED_SEEDS):
    """Return the mean scores, and how often AutoReconciler is near the better fixed method."""
    table = pd.DataFrame([case._asdict() | scores(case) for case in cases(seeds)])
    table["shortfall"] = table[["wls", "shr"]].max(axis=1) - table["auto"]
    groups = {f"{n_rows:,} rows": table["n_rows"] == n_rows for n_rows in ROWS}
    groups["no gaps"] = ~table["has_late_starters"]
    groups["late starters"] = table["has_late_starters"]
    groups["**all**"] = table["n_rows"] > 0
    return markdown_table([_record(name, table[rows]) for name, rows in groups.items()])


def _record(name, table):
    return {
        "Cases": name,
        "Count": str(len(table)),
        **table[["wls", "shr", "auto"]].mean().map("{:.3f}".format),
        f"Within {ALLOWANCE}": f"{(table['shortfall'] <= ALLOWANCE).mean():.1%}",
        "Largest shortfall": f"{table['shortfall'].max():.3f}",
    }


if __name__ == "__main__":
    print(regret_table([int(seed) for seed in sys.argv[1:]] or REPORTED_SEEDS))
