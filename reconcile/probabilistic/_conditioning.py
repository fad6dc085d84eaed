"""Reconciles the laws of counts, by conditioning on their adding up."""

import numpy as np
from numpy.typing import ArrayLike

from reconcile._frames import is_dask, is_frame, read_numbers
from reconcile._messages import RecordedAssumption, require_choice, require_count, warn
from reconcile._steps import Capabilities, in_units
from reconcile._typing import OptionValue, Seed, TableLike
from reconcile._validation import STD, Batch, History, read_draws
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.probabilistic.base._intervals import GivesIntervals, in_callers_order
from reconcile.probabilistic.base._sampling import generator
from reconcile.probabilistic.conditioning._driver import ConditioningDriver
from reconcile.probabilistic.conditioning._past import CountPast, suitable_method
from reconcile.probabilistic.conditioning._tree import nested_sums, require_plain_sums, require_tree

_METHODS = ("auto", "exact", "buis", "mixed", "top-down")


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

    _past: CountPast | None = None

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
    def driver(self) -> ConditioningDriver:
        return ConditioningDriver(self, self._past)
