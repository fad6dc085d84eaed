"""The estimator for long tables: a scikit-learn front on `FittedTable`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import TransformerTags
from sklearn.utils.validation import check_is_fitted

from reconcile._engine import Group
from reconcile._frames import is_dask
from reconcile._messages import recording, require_count
from reconcile._migration import Stored
from reconcile._reading import (
    NamedIntervals,
    NamedQuantiles,
    NamedRatios,
    Schema,
    as_list,
    assumptions_among,
    assumptions_frame,
    numbers_of,
    with_numbers,
)
from reconcile._typing import Frame, Names
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import MinTReconciler
from reconcile.tables import _dask
from reconcile.tables._backtest import backtest_table
from reconcile.tables._evaluation import mean_skill
from reconcile.tables._explaining import explain_row
from reconcile.tables._fitted_table import FittedTable, fit_table, frame_of, updated_table
from reconcile.tables._options import (
    USUAL_COVERAGE,
    LimitColumns,
    TableOptions,
    Target,
    _Default,  # noqa: F401  Stored estimators look for it here.
)


class TableReconciler(Stored, BaseEstimator):
    """Makes the forecasts in a long pandas or polars table add up.

    The table has a row for each series and date, and a column for each model's forecasts. The row
    of a sum has a null, or a word such as "Total", in the keys that it sums over.

    `fit` takes past rows, with the actuals beside the forecasts, and learns from their errors.
    `transform` takes new rows. It returns the same rows in the same order, with each model's column
    reconciled. Rows are matched by their keys and dates, so they may come in any order.

    Parameters
    ----------
    reconciler : reconciler, pipeline or search, or a dict of them by name, optional
        The method that makes the forecasts add up, by default `MinTReconciler` with the covariance
        "shr". It needs no hierarchy of its own. With a dict, the result keeps each model's column
        as it was, and gains a column `model/name` for each reconciler.
    structure : str, Hierarchy or None
        What adds up. In a formula over the key columns, such as "region/shop * product", `/` nests
        and `*` crosses. With a hierarchy, the column `id` names the series. None means a single
        series that adds up along time, by `order` or `grain`.
    time : str
        The column of dates or period numbers.
    target : str, dict or None, default "y"
        The column of actuals. Pass None if there are none, with a method that needs no past errors.
        For several measures, a dict names the actuals of each forecast column, as in
        `{"units_f": "units", "revenue_f": "revenue"}`. A measure that is known ahead is its own
        actuals, as in `{"population": "population"}`. It must add up, and is kept.
    models : str or list of str, optional
        The columns of forecasts. The default is every other numeric column, except intervals and
        columns that look like prices, whose totals lie among their parts. If no column is left,
        `fit` raises an error.
    id : str, default "unique_id"
        The column that names each row's series, if `structure` is a hierarchy.
    by : str or list of str, optional
        Columns that split the table into independent hierarchies. With it, the table may be a
        Dask DataFrame.
    markers : str or list of str, optional
        Key values that mark a row as a sum. By default these are words such as "All", "Total", "NSW
        Total" and "*", unless the table shows that one is the name of a series. With `[]`, only a
        null or a blank marks a sum.
    order : str, optional
        For fixed cycles along time, the column with each row's order: the number of finest periods
        that it covers. Among months, a quarter has the order 3.
    period, aggregation
        The number of finest periods in a cycle, and how a longer period follows from them, as in
        `TemporalHierarchy`. The default period is the shortest that all orders divide.
    dated_by : {"auto", "start", "end"}, default "auto"
        Whether a longer period, such as a quarter, has the date of its first or of its last finest
        period. "auto" reads that from the table.
    origin : str or None, default "cutoff"
        The column with the date on which each forecast was made, if the table has one. It tells
        apart several forecasts of the same date.
    coverage : float or list of float
        The share of actuals that an interval should hold. With 0.9, a probabilistic reconciler adds
        columns such as `model-lo-90` and `model-hi-90`.
    n_jobs : int, optional
        How many groups of `by` to fit at once.
    grain : str, optional
        For a real calendar, the column with the length of each row's period: hour, day, week,
        month, quarter or year, or a pandas alias such as "W-SUN".
    end : str, optional
        The column with each row's last day, or last finest period. With it, the column `grain` may
        hold any labels.
    absent : {"auto", "zero", "unknown"}, default "auto"
        What it means if a bottom series has no row for a date. "auto" reads that as zero if the
        series' last actual is missing or zero, and otherwise as unknown.
    intervals : dict, optional
        The columns of each model's own intervals, with their coverage, as in
        `{"yhat": ("yhat_lower", "yhat_upper", 0.8)}`. The width of an interval gives the standard
        deviation of that forecast, which goes to the reconciler as `std`. Columns named like
        `model-lo-80` are found without this argument.
    fixed, lower, upper : str or dict, optional
        The columns of overrides, lower limits and upper limits, which are null where a row has
        none. An override is a value that the forecast must take. A dict names the column for each
        model or ratio that has one. A limit on a ratio moves the ratio's numerator.
    combine : str, optional
        The name of a new column that combines all the models into one forecast. At each series, a
        model's weight is the inverse of its mean squared error. A model may be null for some
        series.
    ratios : dict, optional
        Rates and prices, as `{"price_f": ("revenue_f", "units_f")}`. Each comes back as the
        quotient of its two reconciled measures, and need not be a column of the table.
    spread : {"errors", "size"}, default "errors"
        How the other forecasts make room for overrides and limits. With "errors", the least
        accurate series move most, as part of reconciling. "size" reconciles first, and then shares
        each change pro rata among the series under it, and leaves other branches alone.
    quantiles : "auto", dict or None, default "auto"
        Columns that are the quantiles of one forecast, as in
        `{"P10": 0.1, "P50": 0.5, "P90": 0.9}`. They come back as the quantiles of draws that add
        up, beside a new column `mean` that adds up. `fit` then needs only actuals. "auto" finds
        columns named like P10, q10, 0.1 or yhat_p10, if no point forecast stands beside them.

    Attributes
    ----------
    models_ : list of str
        The columns that are reconciled.
    roles_ : dict of str to str
        What each column was taken for: "key", "time", "actual", "model", "quantile", "ratio",
        "interval", "limit" or "other".
    hierarchy_ : Hierarchy
        What adds up. With a real calendar, it has only the sums across series.
    reconcilers_, searches_ : dicts
        The fitted reconciler of each output column, and its fitted search if `reconciler` is one.
        With `by`, these two and `hierarchy_` are dicts by group, whose keys are text.
    assumptions_ : DataFrame
        A row for each assumption about the table that changes numbers. `kind` names the assumption,
        `subject` is the column or series that it concerns, `text` explains it, and `override` is
        the argument that would change it.

    Examples
    --------
    The row with no shop is the total, and it is 3 above the sum of the shops. The method "ols"
    needs no actuals, and moves each forecast equally far.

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
        """Learn how to reconcile from past forecasts and their actuals.

        Parameters
        ----------
        X : pandas or polars frame
            A row for each series and past date, with the keys, `time`, the actuals in `target`, and
            each model's forecasts.
        y : None
            It must be None. The actuals are in X.

        Returns
        -------
        self
        """
        _refuse_y(y)
        self._fitted = None  # If this fit fails, an earlier one must not pass for it.
        options = self._options()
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
        """Return the table with each model's column reconciled.

        Parameters
        ----------
        X : pandas or polars frame
            A row for each series and date, with the keys, `time` and each model's base forecasts.
        spread : {"errors", "size"}, optional
            It replaces the constructor's `spread` for this call.

        Returns
        -------
        frame
            The same kind of frame as X, with the same rows in the same order.
        """
        fitted = self._require_fit()
        options = self._options()
        if spread is not None:
            options = replace(options, spread=spread)
        if is_dask(X):
            by = fitted.schema.by
            output = fitted.output_columns(X, frame_of(X, by), options)
            transform = partial(self.transform, spread=spread)
            return _dask.transform_partitions(X, by, transform, output.names)
        forecasts = fitted.read(X, options)
        columns = forecasts.solved(fitted.problems(forecasts, options))
        return with_numbers(X, forecasts.frame, columns)

    def fit_transform(self, X: Frame, y: None = None) -> Any:
        """Learn from the table, and reconcile its own forecasts.

        The weights are learnt from the actuals of these very rows, so the result looks more
        accurate than new forecasts would be. To judge a method, use `backtest`.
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
        """Reconcile the table's own forecasts, each with weights from earlier actuals only.

        Parameters
        ----------
        table : pandas or polars frame
            Past forecasts with their actuals, as for `fit`.
        n_windows : int, default 5
            At how many dates the weights are learnt anew. If the table has the column `origin`,
            they are learnt anew at each origin instead.

        Returns
        -------
        frame
            The reconciled rows, ready for `evaluate`. Rows with no earlier actuals to learn from
            are left out, and so are weeks that cross a date at which the weights are learnt anew.
        """
        n_windows = require_count("n_windows", n_windows)
        if self.target is None:
            return clone(self).fit_transform(table)
        options = self._options()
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
        """Say why one reconciled forecast differs from its base forecast.

        Parameters
        ----------
        table : pandas or polars frame
            The base forecasts, as for `transform`.
        series : str or mapping
            The name of the series, such as "shop=A", or its keys, such as `{"shop": "A"}`.
        time : date or int
            The date of the forecast.
        model : str, optional
            The output column to explain, by default the last.
        **where : object
            Values of other columns, such as `grain="month"`. They pick one row where the series has
            several at that date.

        Returns
        -------
        DataFrame
            A row for each `cause`, with the `change` that it made, as in `Reconciler.explain`.
        """
        return explain_row(self._require_fit(), table, self._options(), series, time, model, where)

    def score(self, X: Frame, y: None = None) -> float:
        """Measure how much reconciling gains, on a table X of base forecasts and their actuals.

        The score is 1 − `metrics.avg_rel_mse`. Above 0, reconciling was a gain, and the best
        possible score is 1. With several models or groups, the result is the mean of their scores.
        To cross-validate it, pass `cv=DateSplit()`, which keeps the rows of each date together.
        A split by rows can part a sum from its series, or learn from later dates than it tests.
        """
        fitted = self._require_fit()
        options = self._options()
        forecasts = fitted.read(X, options)
        models = forecasts.output.models
        targets = options.targets_of(models)
        actuals = {
            model: numbers_of(forecasts.frame, targets.get(model, "y"), "the actuals")
            for model in models
        }
        if self.combine is not None:
            actuals[self.combine] = actuals[models[0]]
        problems = fitted.problems(forecasts, options)
        # A known measure has no errors, before or after.
        return mean_skill(
            (pair for pair in problems if pair[1].model not in options.known), actuals
        )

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
        names = [field.name for field in fields(TableOptions)]
        return TableOptions(**{name: getattr(self, name) for name in names})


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
