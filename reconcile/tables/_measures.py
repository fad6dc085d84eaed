"""What a table is scored by: each column's forecasts, interval or quantiles, and its actuals."""

from collections.abc import Collection, Iterator

from reconcile._engine.backtests import Scored
from reconcile._messages import listed, setting
from reconcile._reading import (
    NamedRatios,
    base_intervals,
    is_interval,
    numbers_of,
    quantile_intervals,
    quantiles_beside,
    quotient,
)
from reconcile._typing import AnyFrame
from reconcile.linalg import Array
from reconcile.tables._distributions import implied_means
from reconcile.tables._options import TableOptions, Target, target_of


def read_scored(frame: AnyFrame, name: str, forecast: Array, metrics: Collection[str]) -> Scored:
    """Return a model's forecasts, with as much of its spread as the `metrics` need."""
    if "coverage" not in metrics and "pinball" not in metrics:
        return Scored(forecast)
    intervals = base_intervals(name, frame.columns)
    columns = None
    if not intervals:
        columns = quantiles_beside(name, frame.columns)
        intervals = quantile_intervals(name, frame.columns)
    scored = Scored(forecast)
    if intervals:
        lower, upper = (numbers_of(frame, end, "the interval") for end in intervals[-1].ends)
        scored = Scored(forecast, lower, upper, intervals[-1].coverage)
    if columns is None:
        return scored
    values = [numbers_of(frame, column, "the quantiles") for column in columns.names]
    return scored._replace(quantiles=dict(zip(columns.probabilities, values, strict=True)))


class Measures:
    """Pairs the columns of a `frame` with their actuals, as `target` and `ratios` say."""

    def __init__(self, frame: AnyFrame, target: Target, ratios: NamedRatios | None) -> None:
        if target is None:
            raise ValueError("Scores need actuals. Name their column in " + setting("target") + ".")
        self._frame = frame
        self._target = target
        options = TableOptions(target=target, ratios=ratios)
        self._targets = options.targets
        self._ratios = options.ratio_parts
        self._named = list(self._targets | self._ratios)

    def first_actuals(self) -> Array:
        """Return the actuals of a measure that adds up."""
        amounts = [name for name in self._targets if name not in self._ratios]
        return self._actuals(amounts[0] if amounts else "")

    def named_forecasts(self) -> list[str]:
        """Return the forecasts that the dicts name, each followed by its reconciled columns."""
        columns = self._frame.columns
        names = []
        for model in self._named:
            parts = self._ratios.get(model, [model])
            if model in columns or all(map(self._has, parts)):
                names.append(model)
            reconciled = [name for name in columns if name != model and self._model(name) == model]
            names += [name for name in reconciled if not is_interval(name, columns)]
        if self._named and not names:
            raise ValueError(f"The table has none of the forecasts {listed(self._named)}.")
        return names

    def forecasts(self, name: str) -> Array:
        """Return a column, or a ratio or a mean of quantiles that is none."""
        if name in self._ratios and name not in self._frame.columns:
            return quotient(*map(self.forecasts, self._ratios[name]))
        quantiles = quantiles_beside(name, self._frame.columns)
        if quantiles is not None and name not in self._frame.columns:
            return implied_means(self._frame, quantiles)
        return numbers_of(self._frame, name, "the forecasts")

    def gathered(
        self, names: list[str], bases: list[str]
    ) -> Iterator[tuple[Array, list[str], str | None]]:
        """Yield each measure's actuals, its columns among `names`, and its one among `bases`."""
        by_measure: dict[str, list[str]] = {}
        for name in names:
            by_measure.setdefault(self._measure(self._model(name)), []).append(name)
        for measure, members in by_measure.items():
            own_bases = [name for name in bases if name in members]
            if bases and len(own_bases) != 1:
                raise ValueError(
                    f"base= must name one column for each measure, but has {len(own_bases)} for "
                    f"{measure!r}. Name one of {listed(members)}."
                )
            yield self._actuals(self._model(members[0])), members, next(iter(own_bases), None)

    def _has(self, name: str) -> bool:
        columns = self._frame.columns
        return name in columns or quantiles_beside(name, columns) is not None

    def _model(self, column: str) -> str:
        """Return the named forecast that a column such as "units_f/shr" was made from."""
        if column in self._named:
            return column
        sources = [model for model in self._named if str(column).startswith(f"{model}/")]
        return max(sources, key=lambda model: len(str(model)), default=column)

    def _measure(self, model: str) -> str:
        """Return the name of a model's actuals. For a ratio with no column of them, its own."""
        if model in self._ratios and model not in self._targets:
            return model
        target = target_of(model, self._target)
        assert target is not None
        return target

    def _actuals(self, model: str) -> Array:
        if model in self._ratios and model not in self._targets:
            return quotient(*map(self._actuals, self._ratios[model]))
        return numbers_of(self._frame, self._measure(model), setting("target"))
