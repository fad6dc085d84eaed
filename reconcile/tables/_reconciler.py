"""The estimator for long tables: a scikit-learn front on `FittedTable`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import TransformerTags
from sklearn.utils.validation import check_is_fitted

from reconcile._engine import Group
from reconcile._frames import is_dask
from reconcile._messages import recording, require_count, warn
from reconcile._migration import Stored
from reconcile._schema import (
    NamedIntervals,
    NamedQuantiles,
    NamedRatios,
    Schema,
    as_frame,
    as_list,
    assumptions_among,
    assumptions_frame,
    numbers_of,
    with_numbers,
)
from reconcile._typing import Frame, Names
from reconcile.exceptions import FallbackWarning
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import MinTReconciler
from reconcile.tables import _dask
from reconcile.tables._backtest import backtest_table
from reconcile.tables._evaluation import mean_skill
from reconcile.tables._explaining import explain_row
from reconcile.tables._fitted_table import FittedTable, fit_table, frame_of
from reconcile.tables._options import (
    USUAL_COVERAGE,
    LimitColumns,
    TableOptions,
    _Default,  # noqa: F401  Stored estimators look for it here.
)
from reconcile.tables._targets import Target, target_of
from reconcile.tables._updating import updated_table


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
    target : str, dict or None
        The column of actuals. None fits without history. For several measures, a dict gives the
        actuals of each forecast, as in `{"units_f": "units", "revenue_f": "revenue"}`.
    models : str or list of str, optional
        The forecast columns. By default every other numeric column, but for intervals and for
        those whose totals lie among their parts, as prices do. If that leaves none, it is an error.
    id : str
    by : str or list of str, optional
        Columns that split the table into independent hierarchies. With it, the table may be a
        Dask DataFrame.
    markers : str or list of str, optional
        Keys that mean "all". By default All, Total, NSW Total, * and such, unless the table shows
        that one is the name of a series. With `[]`, only a null or a blank does.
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
    fixed, lower, upper : str or dict, optional
        Columns of overrides and limits, null where there is none. A dict gives the column of each
        model or ratio that has one. A ratio's limits move its numerator.
    combine : str, optional
        The name of a new column: one forecast from all the models, each weighted at each series
        by its inverse mean squared error. A model may be null on some series.
    ratios : dict, optional
        Rates and prices, as `{"price_f": ("revenue_f", "units_f")}`. Each comes back as the
        quotient of its two reconciled measures, and need not be a column of the table.
    spread : {"errors", "size"}
        Who takes the change that `fixed`, `lower` and `upper` ask for. With "errors" they are part
        of the reconciliation, so the least accurate series move most. "size" reconciles first, and
        then shares each change pro rata among the series under it. Nothing else moves.
    quantiles : "auto", dict or None
        Columns that are one distribution, as `{"P10": 0.1, "P50": 0.5, "P90": 0.9}`. They come back
        as the quantiles of coherent draws, with a column `mean` that adds up, and `fit` needs only
        actuals. "auto" finds names such as P10, q10, 0.1 and yhat_p10, if no point forecast is
        beside them.

    Attributes
    ----------
    models_ : list of str
    roles_ : dict
        For each column: "key", "time", "actual", "model", "quantile", "ratio", "interval", "limit"
        or "other".
    hierarchy_ : Hierarchy
        On a calendar, the cross-section.
    reconcilers_, searches_ : dicts of output column to fitted reconciler, or to fitted search
        With `by`, these last three are dicts by group, whose keys are text.
    assumptions_ : DataFrame
        Each reading of the table that changes numbers: its `kind`, the column or series that is its
        `subject`, a `text`, and the argument that would `override` it.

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

    _fitted: FittedTable | None = None

    def __init__(
        self,
        reconciler: BaseEstimator | Mapping[str, BaseEstimator] | None = None,
        *,
        structure: str | Hierarchy | None,
        time: str = "ds",
        target: Target = "y",
        models: Names | None = None,
        id: str = "unique_id",
        by: Names | None = None,
        markers: Names | None = None,
        order: str | None = None,
        period: int | None = None,
        aggregation: str = "sum",
        dated_by: str = "auto",
        origin: str | None = "cutoff",
        coverage: float | Sequence[float] = USUAL_COVERAGE,
        n_jobs: int | None = None,
        grain: str | None = None,
        end: str | None = None,
        absent: str = "auto",
        intervals: NamedIntervals | None = None,
        fixed: LimitColumns = None,
        lower: LimitColumns = None,
        upper: LimitColumns = None,
        combine: str | None = None,
        ratios: NamedRatios | None = None,
        spread: str = "errors",
        quantiles: NamedQuantiles = "auto",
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
        self.ratios = ratios
        self.spread = spread
        self.quantiles = quantiles

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default reconciler can be set too."""
        if self.reconciler is None and any(name.startswith("reconciler__") for name in params):
            params = {"reconciler": MinTReconciler()} | params
        return super().set_params(**params)

    def fit(self, X: Frame, y: None = None) -> Self:
        """Learn from the long table X of past actuals and forecasts."""
        _refuse_y(y)
        self._fitted = None  # If this fit fails, an earlier one must not pass for it.
        options = self._options()
        self._warn_of_idle_period()
        with recording() as warnings:
            fitted = fit_table(X, self._schema(X), options)
        self._assumptions = assumptions_among(warnings)
        self._adopt(fitted)
        return self

    def partial_fit(self, X: Frame, y: None = None) -> Self:
        """Add the long table X of further actuals and forecasts to the history.

        The result is that of `fit` on all the rows so far. The first call is a `fit`, and settles
        what the columns mean. A later call that raises an error changes nothing.
        """
        if self._fitted is None:
            return self.fit(X, y)
        _refuse_y(y)
        with recording() as warnings:
            fitted = updated_table(self._fitted, X, self._options())
        self._assumptions = list(dict.fromkeys(self._assumptions + assumptions_among(warnings)))
        self._adopt(fitted)
        return self

    def transform(self, X: Frame, *, spread: str | None = None) -> Any:
        """Return the long table X of base forecasts, with each model's column reconciled.

        `spread` takes the place of the constructor's, for this call.
        """
        fitted = self._require_fit()
        options = self._options()
        if spread is not None:
            options = replace(options, spread=spread)
        frame = frame_of(X, fitted.schema.by)
        output = fitted.output_columns(X, frame, options)
        if is_dask(X):
            transform = partial(self.transform, spread=spread)
            return _dask.transform_partitions(X, fitted.schema.by, transform, output.names)
        output.warn_of_stale_intervals()
        forecasts = fitted.read(frame, output.models, options)
        return with_numbers(X, frame, fitted.reconcile(forecasts, output, options))

    def fit_transform(self, X: Frame, y: None = None) -> Any:
        """Learn from the table, and reconcile its own forecasts.

        The weights then know the actuals that the forecasts are of. To judge a method, use
        `backtest`.
        """
        with recording() as warnings:
            result = self.fit(X, y).transform(X)
        self._assumptions = assumptions_among(warnings)
        return result

    @property
    def assumptions_(self) -> pd.DataFrame:
        """What `fit` or `fit_transform` assumed: `kind`, `subject`, `text` and `override`."""
        self._require_fit()
        return assumptions_frame(self._assumptions)

    def backtest(self, table: Frame, *, n_windows: int = 5) -> Any:
        """Return the table's own forecasts, each reconciled from earlier actuals only.

        It learns anew at each cutoff, or without those at `n_windows` dates. Rows with nothing
        before them to learn from are left out, and so are weeks that cross one of those dates. Pass
        the result to `evaluate`.
        """
        n_windows = require_count("n_windows", n_windows)
        if self.target is None:
            return clone(self).fit_transform(table)
        options = self._options()
        self._warn_of_idle_period()
        return backtest_table(table, self._schema(table), options, n_windows)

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
        return explain_row(self._require_fit(), table, self._options(), series, time, model, where)

    def score(self, X: Frame, y: None = None) -> float:
        """Return 1 − AvgRelMSE on a table of base forecasts with their actuals.

        With several models or groups, it is the mean of their scores.
        """
        fitted = self._require_fit()
        options = self._options()
        frame = as_frame(X)
        models = fitted.output_columns(X, frame, options).models
        actuals = {
            model: numbers_of(frame, target_of(model, self.target) or "y", "the actuals")
            for model in models
        }
        if self.combine is not None:
            actuals[self.combine] = actuals[models[0]]
        return mean_skill(fitted.problems(fitted.read(frame, models, options), options), actuals)

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags()
        return tags

    def _adopt(self, fitted: FittedTable) -> None:
        self.models_ = fitted.models
        self.roles_ = dict(fitted.schema.roles)
        self.hierarchy_ = _by_group(fitted, lambda group: group.past.hierarchy)
        self.searches_ = _by_group(fitted, _searches_of)
        self.reconcilers_ = _by_group(fitted, _reconcilers_of)
        self._fitted = fitted

    def _require_fit(self) -> FittedTable:
        check_is_fitted(self)
        assert self._fitted is not None
        return self._fitted

    def _schema(self, table: Frame) -> Schema:
        schema = Schema.of(
            self.structure,
            list(frame_of(table, as_list(self.by)).columns),
            id=self.id,
            by=self.by,
            markers=self.markers,
            time=self.time,
            order=self.order,
            grain=self.grain,
            end=self.end,
            origin=self.origin,
            period=self.period,
            aggregation=self.aggregation,
            dated_by=self.dated_by,
        )
        if self.structure is None:
            schema.require_sums_along_time()
        return schema

    def _options(self) -> TableOptions:
        return TableOptions(
            reconciler=self.reconciler,
            target=self.target,
            models=self.models,
            id=self.id,
            coverage=self.coverage,
            absent=self.absent,
            intervals=self.intervals,
            fixed=self.fixed,
            lower=self.lower,
            upper=self.upper,
            combine=self.combine,
            n_jobs=self.n_jobs,
            ratios=self.ratios,
            spread=self.spread,
            quantiles=self.quantiles,
        )

    def _warn_of_idle_period(self) -> None:
        if self.period is not None and self.order is None:
            text = "period= does nothing without order=, the column of aggregation orders."
            warn(FallbackWarning(text, kind="idle_argument", override="period"))


def _refuse_y(y: object) -> None:
    if y is not None:
        raise ValueError("The actuals go in the table, in the column that target= names; not in y.")


def _by_group(fitted: FittedTable, describe: Callable[[Group], Any]) -> Any:
    """Return something of each group by its key, or of the only one if there are no groups."""
    by_key = {key: describe(group) for key, group in fitted.groups.items()}
    return by_key if fitted.schema.by else by_key[None]


def _reconcilers_of(group: Group) -> dict[str, Any]:
    return {name: learnt.for_users() for name, learnt in group.learnt.items()}


def _searches_of(group: Group) -> dict[str, Any]:
    searches = {name: learnt.search_ for name, learnt in group.learnt.items()}
    return {name: search for name, search in searches.items() if search is not None}
