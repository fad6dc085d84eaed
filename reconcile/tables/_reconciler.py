"""Reconciling long tables."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import TransformerTags
from sklearn.utils.validation import check_is_fitted

from reconcile._frames import is_dask
from reconcile._messages import (
    listed,
    require_choice,
    require_count,
    silenced,
    warn,
)
from reconcile._migration import Stored
from reconcile._steps import has_intervals
from reconcile._typing import AnyFrame, Frame, Names
from reconcile._validation import read_probabilities
from reconcile.hierarchy import Hierarchy
from reconcile.metrics import mean_of, relative_logs
from reconcile.reconcilers import MinTReconciler
from reconcile.tables import _dask
from reconcile.tables._absent import CHOICES
from reconcile.tables._backtest import backtested
from reconcile.tables._case import Case, Inputs
from reconcile.tables._finding import find_row
from reconcile.tables._forms import (
    as_frame,
    as_list,
    numbers,
    with_numbers,
)
from reconcile.tables._group import Group, Output
from reconcile.tables._groups import fit_groups, new_group, read_groups, without_prices
from reconcile.tables._layout import Layout
from reconcile.tables._roles import (
    Intervals,
    Roles,
    base_intervals,
    deviations,
    read_intervals,
)
from reconcile.tables._rows import split_groups
from reconcile.tables._writing import Written, in_group


class _Default(float):
    """A default that can be told from the same number, when that is passed."""


_USUAL_COVERAGE = _Default(0.9)


class TableReconciler(Stored, BaseEstimator):
    """Reconciles a long pandas or polars table, with a row for each series and date.

    `fit` takes past rows with actuals and each model's forecasts. `transform` returns the same
    rows in the same order, with each model's column reconciled. Rows are matched by keys and
    dates. An aggregate row has a null or a marker in the keys that it sums over.

    Parameters
    ----------
    reconciler : reconciler, pipeline or search, or a dict of them by name, optional
        It needs no hierarchy of its own. By default MinT with "shr". With a dict, the result keeps
        each model's column, and gains `model/name` for each reconciler.
    structure : str, Hierarchy or None
        A formula over the key columns; a hierarchy whose series are named in the column `id`;
        or None for a single series with `order` or `grain`.
    time : str
        The column of dates or period numbers.
    target : str or None
        The column of actuals. None fits without history.
    models : str or list of str, optional
        The forecast columns. By default every other numeric column, but for intervals and for
        those whose totals lie among their parts, as prices do.
    id : str
    by : str or list of str, optional
        Columns that split the table into independent hierarchies. With it, the table may be a
        Dask DataFrame.
    markers : str or list of str, optional
        Keys that mean "all". By default, in a table with no null keys: All, Total, * and such.
    order : str, optional
        The column with each row's number of finest periods, for fixed cycles along time.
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
    grain : str, optional
        The column with each row's kind of period, for a real calendar: hour, day, week, month,
        quarter or year, or a pandas alias such as "W-SUN".
    end : str, optional
        The column with each row's last day, or last finest period. Any label is then a grain.
    absent : {"auto", "zero", "unknown"}
        What a bottom series is on a date where it has no row. "auto" is zero if its last actual
        is missing or zero, and else unknown.
    intervals : dict, optional
        Base intervals, as `{"yhat": ("yhat_lower", "yhat_upper", 0.8)}`. They become `std`. Those
        named like `model-lo-80` are found without this.
    fixed, lower, upper : str, optional
        Columns of overrides and limits, null where there is none.
    combine : str, optional
        The name of a new column: one forecast from all the models, each weighted at each series
        by its inverse mean squared error. A model may be null on some series.

    Attributes
    ----------
    models_ : list of str
    roles_ : dict
        For each column: "key", "time", "actual", "model", "interval", "limit" or "other".
    hierarchy_ : Hierarchy
        On a calendar, the cross-section.
    reconcilers_, searches_ : dicts of output column to fitted reconciler, or to fitted search
        With `by`, these last three are dicts by group, whose keys are text.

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
        reconciler: BaseEstimator | Mapping[str, BaseEstimator] | None = None,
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
        coverage: float | Sequence[float] = _USUAL_COVERAGE,
        n_jobs: int | None = None,
        grain: str | None = None,
        end: str | None = None,
        absent: str = "auto",
        intervals: Intervals | None = None,
        fixed: str | None = None,
        lower: str | None = None,
        upper: str | None = None,
        combine: str | None = None,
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
        self.grain = grain
        self.end = end
        self.absent = absent
        self.intervals = intervals
        self.fixed = fixed
        self.lower = lower
        self.upper = upper
        self.combine = combine

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default reconciler can be set too."""
        if self.reconciler is None and any(name.startswith("reconciler__") for name in params):
            params = {"reconciler": MinTReconciler()} | params
        return super().set_params(**params)

    def fit(self, X: Frame, y: None = None) -> Self:
        """Learn from the long table X of past actuals and forecasts."""
        if y is not None:
            raise ValueError(
                "The actuals go in the table, in the column that target= names; not in y."
            )
        self.__dict__.pop("reconcilers_", None)
        self._check_settings()
        frame = _dask.empty_frame(X, self.by) if is_dask(X) else as_frame(X)
        self._layout = self.layout_for(frame.columns)
        roles, by = self._roles(X, frame), as_list(self.by)
        candidates = as_list(self.models) or roles.candidates()
        with silenced() if is_dask(X) else nullcontext():
            groups = self._read(_dask.first_group(X, by) if is_dask(X) else X, candidates)
        self.models_ = (
            without_prices(candidates, groups.values()) if self.models is None else candidates
        )
        self.roles_ = roles.of_all(self.models_)
        self._require_free_name(self.models_)
        self._groups = (
            _dask.fit_groups(X, by, lambda part: self._fit(self._read(part, self.models_)))
            if is_dask(X)
            else self._fit(groups)
        )
        self.hierarchy_ = self._by_group(lambda group: group.hierarchy)
        self.searches_ = self._by_group(lambda group: dict(group.searches))
        self.reconcilers_ = self._by_group(lambda group: group.reconcilers)
        return self

    def transform(self, X: Frame) -> Any:
        """Return the long table X of base forecasts, with each model's column reconciled."""
        check_is_fitted(self, "reconcilers_")
        if is_dask(X):
            frame = _dask.empty_frame(X, self.by)
            written = self._written(self._models_in(X, frame), frame.columns)
            return _dask.transform_groups(X, as_list(self.by), self, written.names)
        frame = as_frame(X)
        models = self._models_in(X, frame)
        written = self._written(models, frame.columns)
        written.warn_of_stale_intervals()
        return with_numbers(X, frame, written.columns(self.cases(frame, models), len(frame)))

    def fit_transform(self, X: Frame, y: None = None) -> Any:
        """Learn from the table, and reconcile its own forecasts.

        The weights then know the actuals that the forecasts are of. To judge a method, use
        `backtest`.
        """
        return self.fit(X, y).transform(X)

    def backtest(self, table: Frame, *, n_windows: int = 5) -> Any:
        """Return the table's own forecasts, each reconciled from earlier actuals only.

        Copies of this are fitted at each cutoff, or without those at `n_windows` dates. Rows with
        nothing before them to learn from are left out, and so are weeks that cross one of those
        dates. Pass the result to `evaluate`.
        """
        return backtested(self, table, require_count("n_windows", n_windows))

    def explain(
        self,
        table: Frame,
        series: str | Mapping[str, object] | None,
        time: object,
        *,
        model: str | None = None,
        **where: object,
    ) -> pd.DataFrame:
        """Say why one row's forecast moved: a frame of `cause` and `change`, as a reconciler's.

        `series` is its name, such as "shop=A", or a mapping of its keys. `model` is an output
        column, by default the last. Where a series has several rows at one time, pick one by
        other columns, as in `grain="month"`.
        """
        check_is_fitted(self, "reconcilers_")
        frame = as_frame(table)
        position = find_row(frame, self._layout, series, time, where)
        with silenced():
            cases = [case for _, case in self.cases(frame, self._models_in(table, frame))]
        names = list(dict.fromkeys(case.output for case in cases))
        require_choice("model", names[-1] if model is None else model, names)
        case = next(
            case
            for case in cases
            if case.output == (names[-1] if model is None else model)
            and position in case.grid.rows.position
        )
        return case.explanation(int(np.argmax(case.grid.rows.position == position)))

    def score(self, X: Frame, y: None = None) -> float:
        """Return 1 − AvgRelMSE on a table of base forecasts with their actuals.

        With several models or groups, it is the mean of their scores.
        """
        check_is_fitted(self, "reconcilers_")
        frame, parts = as_frame(X), defaultdict(list)
        actual = numbers(frame, self.target or "y", "the actuals")
        for key, case in self.cases(frame, self._models_in(X, frame)):
            parts[key, case.output].append(case.squared_errors(actual))
        sums = [pd.concat(own).groupby(level=[0, 1]).sum().to_numpy() for own in parts.values()]
        if all(np.allclose(one[:, 0], one[:, 1], atol=0) for one in sums):
            warn(
                "Reconciling changes nothing in this table, so it scores 0. In a search, split "
                "the table by date, with cv=reconcile.tables.DateSplit()."
            )
        return float(np.mean([1 - np.exp(mean_of(relative_logs(*one.T))) for one in sums]))

    @property
    def groups(self) -> dict[Hashable, Group]:
        """Internal. The history and the fits of each group; without `by`, of the group None."""
        return self._groups

    def cases(self, frame: AnyFrame, models: list[str]) -> Iterator[tuple[Hashable, Case]]:
        """Internal. Yield each group's key, and each of its outputs placed on each of its grids."""
        limits: dict[str, Any] = {
            role: numbers(frame, name, f"{role}=", is_limit=True)
            for role, name in (("fixed", self.fixed), ("lower", self.lower), ("upper", self.upper))
            if name is not None
        }
        inputs = {}
        for model in models:
            own = base_intervals(model, frame.columns, read_intervals(self.intervals))
            inputs[model] = Inputs(
                numbers(frame, model, "the forecasts"),
                deviations(frame, own[-1]) if own else None,
                **limits,
            )
        for key, rows in split_groups(frame, as_list(self.by), self._layout.read(frame)):
            with in_group(key):
                group = self._groups.get(key) or new_group(
                    self._layout, rows, self._outputs(self.models_), self.combine, key
                )
                cases = group.cases(rows, inputs, self.absent)
            while cases:
                yield key, cases.pop(0)

    def layout_for(self, columns: list[str]) -> Layout:
        """Internal. Return how a table with these columns maps to rows by nodes."""
        names = (
            "time",
            "order",
            "period",
            "aggregation",
            "dated_by",
            "origin",
            "markers",
            "grain",
            "end",
        )
        return Layout.of(
            self.structure, columns, self.id, **{name: vars(self)[name] for name in names}
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags()
        return tags

    def _check_settings(self) -> None:
        read_probabilities(self.coverage, "coverage")
        require_choice("absent", self.absent, CHOICES)
        if not (self.target is None or np.isscalar(self.target)):
            raise TypeError(f"target must name one column, which is summed; got {self.target!r}.")
        if isinstance(self.reconciler, Mapping) and not self.reconciler:
            raise ValueError(
                "reconciler is an empty dict. Pass {name: reconciler}, or one reconciler."
            )
        if self.period is not None and self.order is None:
            warn("period= does nothing without order=, the column of aggregation orders.")
        if not isinstance(self.coverage, _Default) and not any(
            map(has_intervals, self._templates().values())
        ):
            warn(
                "coverage= does nothing, since the reconciler gives no intervals. Wrap it, as in "
                "GaussianReconciler(MinTReconciler())."
            )

    def _by_group(self, of: Callable[[Group], Any]) -> Any:
        each = {key: of(group) for key, group in self._groups.items()}
        return each if as_list(self.by) else each[None]

    def _templates(self) -> dict[str | None, Any]:
        if isinstance(self.reconciler, Mapping):
            return dict[str | None, Any](self.reconciler.items())
        return {None: MinTReconciler() if self.reconciler is None else self.reconciler}

    def _outputs(self, models: list[str]) -> dict[str, Output]:
        return {
            model if name is None else f"{model}/{name}": Output(model, template)
            for model in [*models, *as_list(self.combine)]
            for name, template in self._templates().items()
        }

    def _written(self, models: list[str], columns: list[str]) -> Written:
        coverages = read_probabilities(self.coverage, "coverage")
        return Written(
            self._outputs(models), self.combine, coverages, columns, read_intervals(self.intervals)
        )

    def _roles(self, table: Frame, frame: AnyFrame) -> Roles:
        named: dict[str, list[Any]] = {
            "interval": [end for own in read_intervals(self.intervals).values() for end in own[:2]],
            "limit": [self.fixed, self.lower, self.upper],
            "actual": [self.target],
            "time": self._layout.time_columns,
            "key": [*self._layout.keys, *as_list(self.by), self.id],
        }
        return Roles(table, frame, {name: role for role, names in named.items() for name in names})

    def _models_in(self, table: Frame, frame: AnyFrame) -> list[str]:
        present = [model for model in self.models_ if model in frame.columns]
        self._require_free_name(frame.columns)
        if self.models is not None or not present:
            return self.models_
        if unseen := [name for name in self._roles(table, frame).free() if name not in self.roles_]:
            warn(
                f"fit saw no column {listed(unseen)}, which is left as it is. Silence this with "
                "models=, or name the ends of a base interval in intervals=."
            )
        return present

    def _require_free_name(self, columns: list[str]) -> None:
        if self.combine is not None and self.combine in columns:
            raise ValueError(
                f"The table has a column {self.combine!r} already. Pass another name in combine=."
            )

    def _read(self, table: Frame, candidates: list[str]) -> dict[Hashable, Group]:
        return read_groups(as_frame(table), self._layout, as_list(self.by), self.target, candidates)

    def _fit(self, groups: dict[Hashable, Group]) -> dict[Hashable, Group]:
        settled = {key: group.settle(self.models_, self.combine) for key, group in groups.items()}
        return fit_groups(settled, self._outputs(self.models_), self.n_jobs)
