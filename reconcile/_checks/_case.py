"""The hierarchies and the data that the checks run on."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from reconcile._typing import TableLike
from reconcile._validation import HORIZON, STD
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
)
from reconcile.linalg import Array
from reconcile.reconcilers import Reconciler

PAST_ROWS = 72
_AHEAD = 3
_TOLERANCE = 1e-6  # Of each node's own size.


def drawn_hierarchies(rng: np.random.Generator) -> Iterator[Hierarchy]:
    """Yield a crossed one, a ragged one, a temporal one and a cross-temporal one."""
    # The last branch is an only child.
    leaves = [(a, b) for a, count in enumerate([*rng.integers(2, 4, 2), 1]) for b in range(count)]
    crossed = [(*leaf, c) for leaf in leaves for c in range(2) if c == 0 or rng.random() < 0.7]
    ragged = [(a, b, c) for a, b in leaves for c in ([None] if b == 1 else range(1 + (a != 1)))]

    def from_keys(rows: list[Any], formula: str) -> CrossSectionalHierarchy:
        keys = dict(zip("abc", map(list, zip(*rows, strict=True)), strict=False))
        return CrossSectionalHierarchy.from_keys(keys, formula, drop_duplicates=rng.random() < 0.5)

    yield from_keys(crossed, "a/b * c")
    yield from_keys(ragged, "a/b/c")
    yield TemporalHierarchy(int(rng.choice([4, 6, 12])))
    yield CrossTemporalHierarchy(from_keys(leaves[-3:], "a/b"), TemporalHierarchy(2))


class Case:
    """Generated data, and a copy of the reconciler that is fitted on it."""

    def __init__(self, reconciler: Reconciler, hierarchy: Hierarchy, seed: int) -> None:
        self.hierarchy, self.rng = hierarchy, np.random.default_rng(seed)
        self.unfitted, names = clone(reconciler), reconciler.get_params()
        settings = {"random_state": seed} | (
            {} if reconciler.driver.given_hierarchy() else {"hierarchy": hierarchy}
        )
        self.unfitted.set_params(
            **{name: settings[end] for name in names if (end := name.split("__")[-1]) in settings}
        )
        self.draw(np.ones(hierarchy.n_bottom))

    def draw(self, sizes: Array) -> None:
        """Make the data afresh, with these factors on the bottom nodes."""
        sums, count = self.hierarchy.constraints, PAST_ROWS + _AHEAD
        level = self.rng.uniform(20, 40, len(sizes)) * sizes
        self.deviations = np.sqrt(sums.summing.power(2) @ sizes**2)
        actual = self.hierarchy.aggregate(level + self.rng.normal(size=(count, len(sizes))) * sizes)
        noise = self.rng.normal(size=actual.shape) * self.deviations
        base = self.hierarchy.aggregate(level) + 0.7 * noise
        self.past = (base[_AHEAD:], actual[_AHEAD:])
        self.base, self.actual = base[:_AHEAD], actual[:_AHEAD]
        self.std = self.deviations * self.rng.uniform(1, 1.5, self.base.shape)

    @cached_property
    def fitted(self) -> Any:
        return self.fit(*self.past)

    @cached_property
    def result(self) -> Array:
        return self.fitted.transform(self.base)

    @property
    def can(self) -> Any:
        return self.fitted.capabilities()

    def fit(self, *past: Any) -> Any:
        copy = clone(self.unfitted)
        # The last row is of the first step, whatever is put before the others.
        steps = np.arange(len(past[0]))[::-1] % _AHEAD + 1
        return copy.fit(
            *past, **{"horizon": steps} if HORIZON in copy.capabilities().options else {}
        )

    def answers(self, fitted: Any, base: Array, scale: float = 1.0) -> Array:
        """Stack the results without `std` and with it, and the ends of any intervals."""
        can, answers = fitted.capabilities(), []
        for options in [{}, *[{"std": self.std * scale}] * (STD in can.options)]:
            answers.append(fitted.transform(base, **options))
            answers += fitted.predict_interval(base, 0.6, **options) if can.intervals else []
        return np.array(answers)

    def require_close(self, got: TableLike, expected: Array, tolerance: float = _TOLERANCE) -> None:
        size = np.fmax.reduce(np.abs([*self.base, *expected.reshape(-1, expected.shape[-1])]))
        size[size == 0] = size.max()
        np.testing.assert_allclose(np.asarray(got) / size, expected / size, 0, tolerance, False)

    def require_coherent(self, rows: Array) -> None:
        summed = self.hierarchy.aggregate(rows[:, self.hierarchy.bottom])
        self.require_close(rows, np.nan_to_num(summed if self.can.adds_up else rows))
