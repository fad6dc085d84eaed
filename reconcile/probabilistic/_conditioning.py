"""Reconciles the laws of counts, by conditioning on their adding up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from reconcile._frames import is_dask, is_frame, read_numbers
from reconcile._messages import (
    RecordedAssumption,
    once_each,
    require_choice,
    require_count,
    warn,
    with_progress,
)
from reconcile._steps import STD, Batch, Capabilities, History, in_units, read_draws
from reconcile._typing import OptionValue, Seed, TableLike
from reconcile.exceptions import AssumptionWarning, InfeasibleError
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps, require_memory
from reconcile.probabilistic._wrapper import GivesIntervals, chunk_size, generator, in_callers_order
from reconcile.probabilistic.conditioning._choice import (
    CountPast,
    are_large,
    method_for_draws,
    suitable_method,
    warn_of_negative_means,
)
from reconcile.probabilistic.conditioning._exact import (
    nested_sums,
    require_plain_sums,
    require_tree,
)
from reconcile.probabilistic.conditioning._importance import n_proposals
from reconcile.probabilistic.conditioning._rows import (
    GAUSSIAN_METHODS,
    DrawnSummary,
    ExactSummary,
    Row,
    Summary,
)
from reconcile.reconcilers import ReconcilerDriver

_METHODS = ("auto", "exact", "buis", "mixed", "top-down")

# The peaks of memory, in copies. tests/probabilistic/test_memory.py checks them.
_COPIES_OF_PROPOSALS = 4
_COPIES_OF_CHUNK = 6
_COPIES_OF_DRAWS = 8  # Of one row of the draws that a user gives.
_NUMBERS_PER_DRAW = 16  # The sums that wait to be split, and the work on one of them.
_REASONS = {
    "exact": "a tree of counts",
    "buis": "counts whose levels cross",
    "top-down": "a tree with large sums",
    "mixed": "large sums whose levels cross",
}


class ConditioningReconciler(GivesIntervals):
    """Reconciles distributions of counts, by keeping only the outcomes in which all nodes add up.

    It suits low counts, which no Gaussian describes. Each node has a distribution of its own,
    called its law below. The reconciled law of the bottom counts b is p(b) ∝ Π p_i(b_i) · Π p_j(the
    sum of b under j), over the bottom nodes i and the sums j.

    `base` holds the means, of shape (rows, nodes). A node's law is Poisson. It is negative binomial
    where `std` exceeds the Poisson's standard deviation, and `std` counts up to ten times the
    larger of the mean and its square root. A sum whose mean is NaN is ignored.

    `transform` returns the reconciled means. `transform_samples` takes draws in place of means, so
    that the base forecasts can have any law.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. It may be of any kind, but its sums must have no weights.
    method : {"auto", "exact", "buis", "mixed", "top-down"}
        "exact" convolves the laws on a tree, and its means and quantiles need no draws. "buis" is
        importance sampling of the same law, where levels may cross.

        The other two give the upper nodes one Gaussian law, with the `shr` covariance of the
        residuals, rescaled to `std` if that is given. "mixed" weights draws of the bottom by it.
        "top-down" needs a tree: it reconciles the upper nodes among themselves, draws the lowest
        of them, and splits those totals exactly. Only that keeps the total of many items as wide
        as its own forecast.

        "auto" takes "exact" on a tree and else "buis"; or, if most upper nodes' residuals have a
        deviation of 10 or more, "top-down" on a tree and else "mixed".
    n_samples : int
        The number of draws behind the means and quantiles of all methods but "exact".
    random_state : int, Generator or None
        Seeds those draws, and those of `transform_samples`.

    Attributes
    ----------
    method_ : {"exact", "buis", "mixed", "top-down"}
        The method in use. If "auto" had no residuals, a call whose `std` shows large sums takes
        the method for those, with a warning.

    References
    ----------
    Zambon, Azzimonti and Corani (2024), for "buis". Zambon, Azzimonti, Rubattu and Corani (2024),
    for "mixed" and "top-down".

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> model = ConditioningReconciler(CrossSectionalHierarchy([[1, 1]])).fit()
    >>> model.method_
    'exact'
    >>> model.transform([6, 0.5, 1.5]).round(2)
    array([3.2, 0.8, 2.4])
    >>> model.predict_interval([6, 0.5, 1.5], coverage=0.8)
    (array([2., 0., 1.]), array([5., 2., 4.]))
    """

    _past: CountPast

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        method: str = "auto",
        *,
        n_samples: int = 2000,
        random_state: Seed = 0,
    ) -> None:
        self.hierarchy = hierarchy
        self.method = method
        self.n_samples = n_samples
        self.random_state = random_state

    def sample(
        self,
        base: TableLike,
        n_samples: int,
        random_state: Seed = None,
        *,
        std: TableLike | None = None,
    ) -> Array:
        """Return whole draws that add up, of shape (draws, rows, nodes), in the order of `base`.

        Rows are drawn independently. If the draws would not fit in memory, a `MemoryError` gives
        their size before any is made.
        """
        table, batch = self._read(base, {STD.name: std})
        count = require_count("n_samples", n_samples)
        draws = self.driver.draws(batch, count, generator(random_state))
        self._warn_of_gaps(draws[0])
        return in_callers_order(table, draws)

    def predict_chances(
        self, base: TableLike, counts: ArrayLike, *, std: TableLike | None = None
    ) -> Array:
        """Return each node's chance of being each of `counts`, as (counts, rows, nodes)."""
        wanted = np.atleast_1d(read_numbers(counts, "counts"))
        is_whole = np.isfinite(wanted).all() and (wanted == np.floor(wanted)).all()
        if wanted.ndim != 1 or not wanted.size or not is_whole:
            raise ValueError(f"counts must be whole numbers, such as range(10); got {counts!r}.")
        table, batch = self._read(base, {STD.name: std})
        chances = self.driver.chances(batch, wanted)
        self._warn_of_gaps(chances[0])
        return in_callers_order(table, chances)

    def transform_samples(self, draws: TableLike, **options: OptionValue) -> Array:
        """Take each node's draws for its base law, and return as many reconciled draws.

        `draws` has shape (draws, rows, nodes) or (draws, nodes), and so has the result. A result is
        no function of the draw in its place. "exact" needs counts at every node, and "top-down" at
        the bottom. An upper node whose draws are all NaN has no say.
        """
        if any(value is not None for value in options.values()):
            raise TypeError("The draws give the whole of each law, so there are no options.")
        if is_dask(draws):
            raise TypeError("Conditioning needs all draws at once. Call .compute() first.")
        driver = self.driver
        if is_frame(draws):
            table = driver.columns.read(draws, "draws")
            return driver.restore(table, driver.conditioned(table.values[:, None])[:, 0])
        values = read_draws(draws, self.hierarchy_.n_nodes)
        driver.columns.warn_of_position("draws")
        return driver.conditioned(values).reshape(np.shape(draws))

    def capabilities(self) -> Capabilities:
        exempt = in_units("counts", True)
        exempt["treats_rows_alone"] = "Its transform_samples takes all draws together for a law."
        if self.method == "mixed":
            exempt["is_quiet"] = "The checks' sums vary far less than counts, so it collapses."
        return Capabilities(
            fills_gaps=True, intervals=True, draws=True, options={STD}, exempt=exempt
        )

    def learn(self, history: History) -> None:
        require_choice("method", self.method, _METHODS)
        require_count("n_samples", self.n_samples)
        constraints = self.hierarchy_.constraints
        require_plain_sums(constraints)
        tree = nested_sums(constraints)
        if self.method in ("exact", "top-down"):
            require_tree(tree, self.method, self._columns)
        self._past = CountPast.learn(history, constraints)
        self.method_ = self.method
        if self.method == "auto":
            self.method_ = suitable_method(tree, has_large_sums=bool(self._past.has_large_sums))
            choice = self.driver.summary()
            warn(RecordedAssumption(choice, kind="conditioning", override="method"))

    def reconcile(self, batch: Batch) -> Array:
        return self.driver.means(batch)

    @property
    def driver(self) -> "ConditioningDriver":
        return ConditioningDriver(self)


class ConditioningDriver(ReconcilerDriver):
    """Reads each row into base laws, and gathers its method's results."""

    step: ConditioningReconciler

    def is_nonnegative(self) -> bool:
        return True

    def summary(self) -> str | None:
        if self.step.method != "auto":
            return None
        method = self.step.method_
        return f"Conditioning uses method={method!r}, for {_REASONS[method]}."

    def means(self, batch: Batch) -> Array:
        """Return the (rows, nodes) means of the reconciled laws."""
        return self._summarised(batch, 1, lambda summary: summary.means())[0]

    def quantiles(self, batch: Batch, probabilities: Array) -> Array:
        return self._summarised(
            batch, len(probabilities), lambda summary: summary.quantiles(probabilities)
        )

    def chances(self, batch: Batch, counts: Array) -> Array:
        """Return the (counts, rows, nodes) chances of some whole numbers."""
        return self._summarised(batch, len(counts), lambda summary: summary.chances(counts))

    def draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Return an array of shape (count, rows, nodes)."""
        method = self._method_for(batch)
        self._require_memory(method, count, count * batch.values.size)
        draws = self._drawn(self._rows(batch, method), batch.row, count, rng)
        return self._without_undetermined(draws, batch)

    def conditioned(self, draws: Array) -> Array:
        """Return as many reconciled (draws, rows, nodes) as the given ones, which are base laws."""
        count, n_rows, n_nodes = draws.shape
        method = method_for_draws(self.step.method, self.step._past, draws, self.columns)
        self._require_memory(method, count, draws.size + _COPIES_OF_DRAWS * count * n_nodes)
        tree = nested_sums(self.columns.hierarchy.constraints)
        rows = (
            Row.of_draws(draws[:, row], method, self.step._past, tree, self.columns)
            for row in range(n_rows)
        )
        return self._drawn(rows, np.arange(n_rows), count, generator(self.step.random_state))

    def _summarised(self, batch: Batch, length: int, read: Callable[[Summary], Array]) -> Array:
        """Return (length, rows, nodes), of which `read` gives each row's (length, nodes)."""
        constraints = self.columns.hierarchy.constraints
        method = self._method_for(batch)
        count = 1 if method == "exact" else self.step.n_samples
        held = length * batch.values.size + count * constraints.n_nodes
        self._require_memory(method, count, held)

        draws = np.empty((constraints.n_nodes, count))
        result = np.empty((length, *batch.values.shape))
        with once_each():
            rows = with_progress(self._rows(batch, method), len(batch.values), "Conditioning")
            for position, row in enumerate(rows):
                with _naming_row(batch.row[position]):
                    if method == "exact":
                        result[:, position] = read(ExactSummary(row.exact_law(), constraints))
                        continue
                    # Each row starts from the same seed, so that none depends on the others.
                    row.draw(draws, generator(self.step.random_state))
                    result[:, position] = read(DrawnSummary(draws))
        return self._without_undetermined(result, batch)

    def _drawn(
        self, rows: Iterator[Row], numbers: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return (count, rows, nodes) draws. `numbers` has the caller's number of each row."""
        constraints = self.columns.hierarchy.constraints
        # Each node's draws lie side by side, as they are made. Moving them would take long.
        result = np.empty((len(numbers), constraints.n_nodes, count))
        with once_each():
            for position, row in enumerate(with_progress(rows, len(numbers), "Conditioning")):
                with _naming_row(numbers[position]):
                    row.draw(result[position], rng)
        return result.transpose(2, 0, 1)

    def _rows(self, batch: Batch, method: str) -> Iterator[Row]:
        """Yield the base laws of each row of means."""
        tree = nested_sums(self.columns.hierarchy.constraints)
        std = _std_of(batch)
        is_count = np.ones(batch.values.shape[1], dtype=bool)
        is_count[self.columns.hierarchy.constraints.upper] = method not in GAUSSIAN_METHODS
        warn_of_negative_means(batch.values, is_count, self.columns)
        for means, deviations in zip(batch.values, std, strict=True):
            yield Row.of_means(means, deviations, method, self.step._past, tree, self.columns)

    def _method_for(self, batch: Batch) -> str:
        """Return the method of the fit, unless that saw no counts and these are large."""
        fitted = self.step.method_
        if self.step.method != "auto" or self.step._past.has_large_sums is not None:
            return fitted
        constraints = self.columns.hierarchy.constraints
        upper = constraints.upper
        if not are_large(_std_of(batch)[:, upper] ** 2 - batch.values[:, upper]):
            return fitted
        method = suitable_method(nested_sums(constraints), has_large_sums=True)
        message = (
            f"The upper nodes vary far more than Poisson counts, so they are taken for Gaussian, "
            f"with method={method!r}. Name a method to choose, or pass residuals to fit."
        )
        warn(AssumptionWarning(message, kind="large_counts", override="method", method=method))
        return method

    def _require_memory(self, method: str, count: int, held: int) -> None:
        """Raise `MemoryError` unless `count` draws of a row fit, beside `held` more floats."""
        hierarchy = self.columns.hierarchy
        n_nodes = hierarchy.n_nodes
        entries = held + _COPIES_OF_CHUNK * chunk_size(count, n_nodes)
        if method in ("buis", "mixed"):
            count_in_round = n_proposals(hierarchy.n_bottom, count)
            entries += (_COPIES_OF_PROPOSALS * n_nodes + _NUMBERS_PER_DRAW) * count_in_round
        else:
            entries += (n_nodes + _NUMBERS_PER_DRAW) * count
        what = f"Conditioning {count:,} draws of {n_nodes:,} nodes"
        require_memory(entries, what, "Ask for fewer, or pass fewer rows at a time.")

    def _without_undetermined(self, values: Array, batch: Batch) -> Array:
        """Put NaN into (any, rows, nodes) wherever the known forecasts leave a node free."""
        if has_gaps(batch.values):
            is_known = ~np.isnan(batch.values)
            values[:, ~self.columns.hierarchy.constraints.determined(is_known.T).T] = np.nan
        return values


def _std_of(batch: Batch) -> Array:
    """Return the batch's deviations as (rows, nodes), with NaN for none."""
    std = batch.get(STD)
    if std is None:
        return np.broadcast_to(np.nan, batch.values.shape)
    return np.broadcast_to(std, batch.values.shape)


@contextmanager
def _naming_row(row: int) -> Iterator[None]:
    """Add the caller's row to an error about forecasts that leave no value possible."""
    try:
        yield
    except InfeasibleError as error:
        problem = f"cannot be conditioned. {error}"
        raise InfeasibleError(
            f"Row {row} {problem}",
            kind="infeasible_row",
            subject=error.subject,
            row=int(row),
            problem=problem,
        ) from None
