"""The hierarchies and the data that a check runs on, and the comparisons that checks share."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from reconcile._steps import HORIZON, STD, Capabilities
from reconcile._typing import TableLike
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
)
from reconcile.linalg import Array
from reconcile.reconcilers import Reconciler, stacked_hierarchy

_SHARE_CROSSED = 0.7  # Some pairs of crossed keys do not occur, as in real tables.
# A bottom series' values of the keys a, b and perhaps c. None ends a branch early.
_Leaf = tuple[int | None, ...]

PAST_ROWS = 72  # More than any drawn hierarchy has nodes, so that no covariance is singular.
_ROWS_AHEAD = 3
_TOLERANCE = 1e-6  # Of each node's own size. It leaves room for iterative solvers.
_COVERAGE = 0.6  # So low that the few rows of a single step ahead can show it.
# A base forecast misses the true mean by this many of the actuals' deviations. Each node misses on
# its own, so the forecasts do not add up.
_BASE_NOISE = 0.7


def drawn_hierarchies(rng: np.random.Generator) -> Iterator[Hierarchy]:
    """Yield a crossed hierarchy, a ragged one, a temporal one and a cross-temporal one."""
    tree = _tree(rng)
    yield _from_leaves(_crossed(tree, rng), "a/b * c", rng)
    yield _from_leaves(_ragged(tree), "a/b/c", rng)
    yield TemporalHierarchy(int(rng.choice([4, 6, 12])))
    yield CrossTemporalHierarchy(_from_leaves(tree[-3:], "a/b", rng), TemporalHierarchy(2))


def _tree(rng: np.random.Generator) -> list[_Leaf]:
    """Return the leaves (a, b) of three branches. The last branch has an only child."""
    children_by_branch = [*rng.integers(2, 4, size=2), 1]
    leaves: list[_Leaf] = []
    for branch, n_children in enumerate(children_by_branch):
        leaves.extend((branch, child) for child in range(n_children))
    return leaves


def _crossed(tree: list[_Leaf], rng: np.random.Generator) -> list[_Leaf]:
    """Cross the leaves with a key c, whose second value only some of them have."""
    leaves = []
    for leaf in tree:
        leaves.append((*leaf, 0))
        if rng.random() < _SHARE_CROSSED:
            leaves.append((*leaf, 1))
    return leaves


def _ragged(tree: list[_Leaf]) -> list[_Leaf]:
    """Add a level c, at which a leaf has no children, an only child or two."""
    leaves: list[_Leaf] = []
    for branch, child in tree:
        if child == 1:
            leaves.append((branch, child, None))
        elif branch == 1:
            leaves.append((branch, child, 0))
        else:
            leaves.extend([(branch, child, 0), (branch, child, 1)])
    return leaves


def _from_leaves(
    leaves: Sequence[_Leaf], formula: str, rng: np.random.Generator
) -> CrossSectionalHierarchy:
    """Return the hierarchy of a formula. Half of the time, it keeps the sums of only children."""
    keys = {}
    for position, name in enumerate("abc"[: len(leaves[0])]):
        keys[name] = [leaf[position] for leaf in leaves]
    return CrossSectionalHierarchy.from_keys(keys, formula, drop_duplicates=rng.random() < 0.5)


class Case:
    """Generated data, and a copy of the reconciler that is fitted on it.

    `check_reconciler` makes a new one for each check. So a check may change the data, as long as
    it does so before it uses `fitted` or `result`.

    Attributes
    ----------
    hierarchy : Hierarchy
        That of the data.
    rng : Generator
        For whatever else a check draws.
    unfitted : Reconciler
        A copy of the reconciler, with the hierarchy and the seed.
    past_base, past_actuals : arrays of shape (72, nodes)
        The history.
    base, actual, std : arrays of shape (3, nodes)
        The rows ahead, and values for the option `std`.
    deviations : array of shape (nodes,)
        Those of the actuals.
    """

    def __init__(self, reconciler: Reconciler, hierarchy: Hierarchy, seed: int) -> None:
        self.hierarchy = self.hierarchy_of_columns(hierarchy)
        self.rng = np.random.default_rng(seed)
        self.unfitted = _prepared(reconciler, hierarchy, seed)
        self.draw(np.ones(self.hierarchy.n_bottom))

    def hierarchy_of_columns(self, given: Hierarchy) -> Hierarchy:
        """Return the hierarchy of the tables, for the one that the reconciler is given."""
        return given

    def draw(self, sizes: Array) -> None:
        """Make new data. Bottom nodes get `sizes` as deviations, and means in proportion."""
        n_rows = _ROWS_AHEAD + PAST_ROWS
        means = self.rng.uniform(20, 40, len(sizes)) * sizes
        bottom = means + self.rng.normal(size=(n_rows, len(sizes))) * sizes
        actual = self.hierarchy.aggregate(bottom)
        self.deviations = np.sqrt(self.hierarchy.constraints.summing.power(2) @ sizes**2)
        noise = self.rng.normal(size=actual.shape) * self.deviations
        base = self.hierarchy.aggregate(means) + _BASE_NOISE * noise

        self.base = base[:_ROWS_AHEAD]
        self.actual = actual[:_ROWS_AHEAD]
        self.past_base = base[_ROWS_AHEAD:]
        self.past_actuals = actual[_ROWS_AHEAD:]
        self.std = self.deviations * self.rng.uniform(1, 1.5, self.base.shape)

    @cached_property
    def fitted(self) -> Any:
        """The reconciler, fitted on the history. Its capabilities say which methods it has."""
        return self.fit(self.past_base, self.past_actuals)

    @cached_property
    def result(self) -> Array:
        """The reconciled `base`."""
        return self.fitted.transform(self.base)

    @property
    def abilities(self) -> Capabilities:
        """The capabilities of `fitted`."""
        return self.fitted.capabilities()

    def fit(self, past_base: TableLike, past_actuals: TableLike) -> Any:
        """Return a new copy of the reconciler, fitted on another history."""
        copy = clone(self.unfitted)
        options = {}
        if HORIZON in copy.capabilities().options:
            # Count from the last row, so that rows put in front leave the others' steps alone.
            options["horizon"] = np.arange(len(past_base))[::-1] % _ROWS_AHEAD + 1
        return copy.fit(past_base, past_actuals, **options)

    def moves(self) -> Array:
        """Return how far each value of `result` is from `base`."""
        return np.abs(self.result - self.base)

    def factors(self, scale: float) -> Array:
        """Return what each node is multiplied by, when the data's units change by `scale`."""
        return np.full(self.hierarchy.n_nodes, scale)

    def answers(self, past_base: Array, past_actuals: Array, scale: float = 1.0) -> Array:
        """Fit on a history, and return all that comes of `base`, as (answers, rows, nodes).

        Those are the results and the ends of any intervals, without `std` and with it. The
        reconciler gets all data times `scale`, and its answers are scaled back.
        """
        factors = self.factors(scale)
        fitted = self.fit(past_base * factors, past_actuals * factors)
        abilities = fitted.capabilities()
        base = self.base * factors
        option_sets: list[dict[str, Array]] = [{}]
        if STD in abilities.options:
            option_sets.append({"std": self.std * factors})
        answers = []
        for options in option_sets:
            answers.append(fitted.transform(base, **options))
            if abilities.intervals:
                answers.extend(fitted.predict_interval(base, _COVERAGE, **options))
        return np.array(answers) / factors

    def require_close(self, got: TableLike, expected: Array, tolerance: float = _TOLERANCE) -> None:
        """Raise unless two arrays of shape (..., nodes) agree, to a share of each node's size."""
        rows = np.vstack([self.base, expected.reshape(-1, expected.shape[-1])])
        sizes = np.fmax.reduce(np.abs(rows))
        sizes[sizes == 0] = sizes.max()
        np.testing.assert_allclose(
            np.asarray(got) / sizes, expected / sizes, rtol=0, atol=tolerance, equal_nan=False
        )

    def require_coherent(self, rows: Array) -> None:
        """Raise unless (rows, nodes) have no gaps, and add up if the reconciler claims that."""
        expected = rows
        if self.abilities.adds_up:
            expected = self.hierarchy.aggregate(rows[:, self.hierarchy.bottom])
        self.require_close(rows, np.nan_to_num(expected))


def _prepared(reconciler: Reconciler, hierarchy: Hierarchy, seed: int) -> Reconciler:
    """Return a copy with the seed, and if it has none the hierarchy, in all its parts."""
    settings: dict[str, object] = {"random_state": seed}
    if reconciler.driver.given_hierarchy() is None:
        settings["hierarchy"] = hierarchy
    parameters = {}
    for path in reconciler.get_params():
        name = path.split("__")[-1]
        if name in settings:
            parameters[path] = settings[name]
    return clone(reconciler).set_params(**parameters)


class RatioCase(Case):
    """A `Case` with three columns for each node, of which the third is a quotient."""

    def hierarchy_of_columns(self, given: Hierarchy) -> Hierarchy:
        return stacked_hierarchy(given)

    def draw(self, sizes: Array) -> None:
        super().draw(sizes)
        numerators, denominators, _ = np.split(self.past_actuals.mean(axis=0), 3)
        means = numerators / denominators
        ratios = slice(2 * len(means), None)
        for actual in (self.actual, self.past_actuals):
            actual[:, ratios] = _quotients(actual)
        self.deviations[ratios] = self.past_actuals[:, ratios].std(axis=0)
        for base in (self.base, self.past_base):
            noise = self.rng.normal(size=(len(base), len(means)))
            base[:, ratios] = means + self.deviations[ratios] * noise

    def moves(self) -> Array:
        """A denominator of zero rightly leaves its ratio NaN, which is no move."""
        moves = super().moves()
        _, denominators, _ = np.split(self.result, 3, axis=1)
        of_ratios = moves[:, 2 * denominators.shape[1] :]
        of_ratios[denominators == 0] = 0.0
        return moves

    def factors(self, scale: float) -> Array:
        """The measures change their units by different factors, and so the ratio does too."""
        return np.repeat([scale**2, scale, scale], self.hierarchy.n_nodes // 3)

    def require_coherent(self, rows: Array) -> None:
        super().require_coherent(rows)
        expected = rows.copy()
        expected[:, 2 * rows.shape[1] // 3 :] = _quotients(rows)
        self.require_close(rows, expected)


def _quotients(rows: Array) -> Array:
    numerators, denominators, _ = np.split(rows, 3, axis=1)
    return numerators / denominators
