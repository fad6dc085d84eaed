"""Reconciling long tables."""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import TransformerTags
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from reconcile._frames import is_dask
from reconcile._messages import listed, warn, with_progress
from reconcile._steps import capabilities_of, searched
from reconcile._typing import AnyFrame, Frame, Names
from reconcile._validation import read_probabilities
from reconcile.exceptions import ConvergenceError
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.metrics import avg_rel_mse
from reconcile.reconcilers import MinTReconciler
from reconcile.tables import _dask
from reconcile.tables._group import Group, interval_names, reconciled_columns
from reconcile.tables._layout import Grid, Layout
from reconcile.tables._rows import Rows, as_frame, as_list, numbers, split_groups, with_numbers

INTERVAL_COLUMN = re.compile(r"(.*)-(lo|hi)-[\d.]+")


class TableReconciler(BaseEstimator):
    """Reconciles a long pandas or polars table, with a row for each series and date.

    `fit` takes past rows with actuals and each model's forecasts. `transform` returns the same
    rows in the same order, with each model's column reconciled. Rows are matched by keys and
    dates. An aggregate row has a null or a marker in the keys that it sums over.

    Parameters
    ----------
    reconciler : reconciler, pipeline or search, optional
        It needs no hierarchy of its own. By default MinT with "shr".
    structure : str, Hierarchy or None
        A formula over the key columns; a hierarchy whose series are named in the column `id`;
        or None for a single series with `order`.
    time : str
        The column of dates or period numbers.
    target : str or None
        The column of actuals. None fits without history.
    models : str or list of str, optional
        The forecast columns. By default every other numeric column, but for intervals.
    id : str
    by : str or list of str, optional
        Columns that split the table into independent hierarchies. With it, the table may be a
        Dask DataFrame.
    markers : str or list of str, optional
        Keys that mean "all". By default, in a table with no null keys: All, Total, * and such.
    order : str, optional
        The column with each row's number of finest periods, which makes the table temporal.
    period, aggregation
        As in `TemporalHierarchy`. The period is by default the shortest that all orders divide.
    dated_by : {"auto", "start", "end"}
        Whether a coarse row has the date of its first or its last finest period.
    origin : str or None
        The column, if there is one, that tells apart forecasts of one date from several origins.
    coverage : float or list of float
        A probabilistic reconciler adds columns such as `model-lo-90` and `model-hi-90`.
    n_jobs : int, optional
        How many groups of `by` to fit at once.

    Attributes
    ----------
    models_ : list of str
    hierarchy_ : Hierarchy
    reconcilers_ : dict of model to fitted reconciler
        With `by`, these last two are dicts by group, whose keys are text.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"shop": [None, "A", "B"], "day": 1, "forecast": [12, 4, 5]})
    >>> ols = MinTReconciler(covariance="ols")
    >>> TableReconciler(ols, structure="shop", time="day", target=None).fit_transform(table)
       shop  day  forecast
    0  ...    1      11.0
    1     A    1       5.0
    2     B    1       6.0
    """

    def __init__(
        self,
        reconciler: BaseEstimator | None = None,
        *,
        structure: str | Hierarchy | None,
        time: str = "ds",
        target: str | None = "y",
        models: Names | None = None,
        id: str = "unique_id",
        by: Names | None = None,
        markers: Names | None = None,
        order: str | None = None,
        period: int | None = None,
        aggregation: str = "sum",
        dated_by: str = "auto",
        origin: str | None = "cutoff",
        coverage: Any = 0.9,
        n_jobs: int | None = None,
    ) -> None:
        self.reconciler = reconciler
        self.structure = structure
        self.time = time
        self.target = target
        self.models = models
        self.id = id
        self.by = by
        self.markers = markers
        self.order = order
        self.period = period
        self.aggregation = aggregation
        self.dated_by = dated_by
        self.origin = origin
        self.coverage = coverage
        self.n_jobs = n_jobs

    def fit(self, X: Frame, y: None = None) -> Self:
        """Learn from the long table X of past actuals and forecasts."""
        if y is not None:
            raise ValueError(
                "The actuals go in the table, in the column that target= names; not in y."
            )
        self.__dict__.pop("reconcilers_", None)
        read_probabilities(self.coverage, "coverage")
        frame = _dask.empty_frame(X, self.by) if is_dask(X) else as_frame(X)
        self._layout = self.layout_for(frame.columns)
        self.models_ = as_list(self.models) or self._numeric_columns(frame)
        self._groups = (
            _dask.fit_groups(X, as_list(self.by), self._fit_groups)
            if is_dask(X)
            else self._fit_groups(X)
        )
        hierarchies = {key: group.hierarchy for key, group in self._groups.items()}
        fitted = {key: group.reconcilers for key, group in self._groups.items()}
        self.hierarchy_: Any = hierarchies if as_list(self.by) else hierarchies[None]
        self.reconcilers_: Any = fitted if as_list(self.by) else fitted[None]
        return self

    def transform(self, X: Frame) -> Any:
        """Return the long table X of base forecasts, with each model's column reconciled."""
        check_is_fitted(self, "reconcilers_")
        if is_dask(X):
            outputs = self._outputs(self._models_in(_dask.empty_frame(X, self.by)))
            return _dask.transform_groups(X, as_list(self.by), self, outputs)
        frame = as_frame(X)
        base = {model: numbers(frame, model, "the forecasts") for model in self._models_in(frame)}
        columns = {name: np.full(len(frame), np.nan) for name in self._outputs(list(base))}
        coverages = read_probabilities(self.coverage, "coverage")
        ends = (
            INTERVAL_COLUMN.fullmatch(str(name)) for name in frame.columns if name not in columns
        )
        if stale := [end[0] for end in ends if end and end[1] in base]:
            warn(
                f"The intervals {listed(stale)} are left as they were: they belong to the base "
                "forecasts. Drop them, or ask for reconciled ones with the same coverage."
            )
        for key, model, fitted, grid in self.cases(frame, list(base)):
            with _naming(key):
                for name, result in reconciled_columns(model, fitted, grid, base[model], coverages):
                    columns[name][grid.rows.position] = result
        return with_numbers(frame, columns)

    def score(self, X: Frame, y: None = None) -> float:
        """Return 1 − AvgRelMSE on a table of base forecasts with their actuals.

        With several models or groups, it is the mean of their scores.
        """
        check_is_fitted(self, "reconcilers_")
        frame, scores = as_frame(X), []
        actual = numbers(frame, self.target or "y", "the actuals")
        for _, model, fitted, grid in self.cases(frame, self._models_in(frame)):
            batch = grid.batch(numbers(frame, model, "the forecasts"))
            scores.append(1 - avg_rel_mse(grid.wide(actual), fitted.run(batch), batch.values))
        return float(np.mean(scores))

    def fit_transform(self, X: Frame, y: None = None) -> Any:
        """Learn from the table, and reconcile its own forecasts."""
        return self.fit(X, y).transform(X)

    @property
    def groups(self) -> dict[Hashable, Group]:
        """Internal. The history and the fits of each group; without `by`, of the group None."""
        return self._groups

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags()
        return tags

    def cases(self, frame: AnyFrame, models: list[str]) -> Iterator[tuple[Any, str, Any, Grid]]:
        """Internal. Yield each group's key and model, its reconciler, and where its rows go."""
        for key, rows in split_groups(frame, as_list(self.by), self._layout.read(frame)):
            with _naming(key):
                grid, fitted = (self._groups.get(key) or self._new_group(key, rows)).prepare(
                    rows, models
                )
            yield from ((key, model, fitted[model], grid) for model in models)

    def layout_for(self, columns: list[str]) -> Layout:
        """Internal. Return how a table with these columns maps to rows by nodes."""
        names = ("time", "order", "period", "aggregation", "dated_by", "origin", "markers")
        return Layout.of(
            self.structure, columns, self.id, **{name: getattr(self, name) for name in names}
        )

    def _template(self) -> Any:
        return MinTReconciler() if self.reconciler is None else self.reconciler

    def _numeric_columns(self, frame: AnyFrame) -> list[str]:
        taken = {
            *self._layout.keys,
            *as_list(self.by),
            self.time,
            self.target,
            self.order,
            self.origin,
            self.id,
        }
        names = [
            name
            for name, dtype in frame.schema.items()
            if dtype.is_numeric() and name not in taken and not INTERVAL_COLUMN.fullmatch(str(name))
        ]
        if not names:
            raise ValueError(
                "The table has no numeric column of forecasts. Add one, or name it in models=."
            )
        return names

    def _models_in(self, frame: AnyFrame) -> list[str]:
        present = [model for model in self.models_ if model in frame.columns]
        if self.models is not None or not present:
            return self.models_
        if unseen := [name for name in self._numeric_columns(frame) if name not in present]:
            warn(
                f"fit saw no column {listed(unseen)}, which is left as it is. Silence this with "
                "models=."
            )
        return present

    def _outputs(self, models: list[str]) -> list[str]:
        if not capabilities_of(searched(self._template())).intervals:
            return models
        coverages = read_probabilities(self.coverage, "coverage")
        return [name for model in models for name in (model, *interval_names(model, coverages))]

    def _fit_groups(self, table: Frame) -> dict[Any, Group]:
        frame = as_frame(table)
        target = None if self.target is None else numbers(frame, self.target, "target=")
        past: dict[str, Array | None] = {
            model: numbers(frame, model, "the forecasts") if model in frame.columns else None
            for model in self.models_
        }
        groups = {}
        for key, rows in split_groups(frame, as_list(self.by), self._layout.read(frame)):
            with _naming(key):
                groups[key] = Group(self._layout, rows, target, past)
        run = Parallel(self.n_jobs if len(groups) > 1 else 1, return_as="generator")
        fitted = run(
            delayed(_fit_group)(key, group, self._template()) for key, group in groups.items()
        )
        return dict(zip(groups, with_progress(fitted, len(groups), "Fitting groups"), strict=True))

    def _new_group(self, key: Hashable, rows: Rows) -> Group:
        warn(
            f"There is no history for the group {key!r}, so it is reconciled with 'struc', with "
            "no intervals."
        )
        params = {
            name.rpartition("__")[2]: value for name, value in self._template().get_params().items()
        }
        limits = {
            name: params[name] for name in ("nonnegative", "bounds", "immutable") if name in params
        }
        group = Group(self._layout, rows, None, dict.fromkeys(self.models_))
        return group.fit(MinTReconciler(covariance="struc", **limits))


@contextmanager
def _naming(key: Hashable) -> Iterator[None]:
    """Say which group an error is in."""
    try:
        yield
    except (ValueError, ConvergenceError) as error:
        if key is not None:
            error.args = (f"In the group {key!r}: {error}",)
        raise


def _fit_group(key: Hashable, group: Group, reconciler: BaseEstimator) -> Group:
    with _naming(key):
        return group.fit(reconciler)
