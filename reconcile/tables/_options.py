"""What to do with a table, and which actuals each column forecasts. Its `Schema` has the rest."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._engine import (
    ABSENT_CHOICES,
    SPREAD_CHOICES,
    JointRatio,
    Output,
    reconciler_of_one_measure,
)
from reconcile._messages import listed, require_choice, setting
from reconcile._reading import (
    NamedIntervals,
    NamedQuantiles,
    NamedRatios,
    QuantileColumns,
    Ratio,
    as_list,
    find_quantiles,
    read_named_intervals,
    read_named_quantiles,
    read_ratios,
    require_measures,
)
from reconcile._steps import read_probabilities
from reconcile._typing import Names
from reconcile.probabilistic import QuantileReconciler
from reconcile.reconcilers import MinTReconciler, RatioReconciler

Target: TypeAlias = str | Mapping[str, str] | None

# One column for all the models, or a column for each of some models and ratios.
LimitColumns: TypeAlias = str | Mapping[str, str] | None


def read_targets(target: Target) -> dict[str, str]:
    """Check the argument `target`. Return its dict, which is empty if it names a single column."""
    if target is None or np.isscalar(target):
        return {}
    if not isinstance(target, Mapping) or not target or not all(map(np.isscalar, target.values())):
        raise TypeError(
            "target must name one column, which is summed, or be a dict from each forecast to its "
            f"actuals, such as {{'units_f': 'units', 'revenue_f': 'revenue'}}; got {target!r}."
        )
    both = [name for name in target if name in target.values() and target[name] != name]
    if both:
        raise ValueError(
            "In "
            + setting("target")
            + f", {listed(both)} is both a forecast and actuals. The keys are "
            "the columns of forecasts, and the values those of their actuals."
        )
    return dict(target)


def target_of(model: str, target: Target) -> str | None:
    """Return the column of actuals that a model forecasts, if there are any."""
    if not isinstance(target, Mapping):
        return target
    if model not in target:
        raise ValueError(
            setting("target")
            + f" does not say which actuals {model!r} forecasts. It has {listed(target)}."
        )
    return target[model]


def require_two_targets(ratios: Mapping[str, Ratio], target: Target) -> None:
    """Raise if the two measures of a ratio would be compared with the same actuals."""
    if target is None:
        return
    for name, (numerator, denominator) in ratios.items():
        if target_of(numerator, target) == target_of(denominator, target):
            example = setting("target", {numerator: "...", denominator: "..."})
            raise ValueError(
                f"The two measures of {name!r} need actuals of their own. Name them, as in "
                + example
                + ". A measure that is known ahead is its own actuals, as in "
                + setting("target", {denominator: denominator})
                + ". With no actuals at all, pass target=None."
            )


def require_separate_ratios(ratios: Mapping[str, Ratio], known: Collection[str]) -> None:
    """Raise unless a `RatioReconciler` can take each ratio with its two measures."""
    if not ratios:
        raise ValueError(
            "A RatioReconciler needs to know the ratio and its two measures. Name them, as in "
            "ratios={'price': ('revenue', 'units')}."
        )
    uses = Counter(part for ratio in ratios.values() for part in ratio)
    kept = [measure for measure in uses if measure in known]
    if kept:
        raise ValueError(
            f"{listed(kept)} is its own actuals in target=, so it is known, but a RatioReconciler "
            "moves both measures. Use MinTReconciler."
        )
    shared = [measure for measure, count in uses.items() if count > 1]
    if shared:
        raise ValueError(
            f"{listed(shared)} is part of several ratios, and a RatioReconciler ties two measures "
            "to one. Keep one of them, or use MinTReconciler, which gives each as a quotient."
        )


class _Default(float):
    """A default that can be told from the same number, when that is passed."""


USUAL_COVERAGE = _Default(0.9)


class RatioOutput(NamedTuple):
    """A ratio's column in the result: its `name` in `ratios`, and the outputs that it divides."""

    name: str
    parts: Ratio
    reconciler: BaseEstimator | None


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `TableReconciler` that have these names. The command makes them too."""

    reconciler: BaseEstimator | Mapping[str, BaseEstimator] | None = None
    target: Target = "y"
    models: Names | None = None
    id: str = "unique_id"
    coverage: float | Sequence[float] = USUAL_COVERAGE
    absent: str = "auto"
    intervals: NamedIntervals | None = None
    fixed: LimitColumns = None
    lower: LimitColumns = None
    upper: LimitColumns = None
    combine: str | None = None
    n_jobs: int | None = None
    ratios: NamedRatios | None = None
    spread: str = "errors"
    quantiles: NamedQuantiles = "auto"

    def __post_init__(self) -> None:
        read_probabilities(self.coverage, "coverage")
        read_named_intervals(self.intervals)
        read_named_quantiles(self.quantiles)
        require_choice("absent", self.absent, ABSENT_CHOICES)
        require_choice("spread", self.spread, SPREAD_CHOICES)
        if self.targets:
            require_measures(
                self.ratio_parts, self.targets, "the forecasts in " + setting("target")
            )
        require_two_targets(self.ratio_parts, self.target)
        self._require_one_meaning_per_column()
        reconcilers = self._reconcilers_by_suffix.values()
        if any(isinstance(reconciler, RatioReconciler) for reconciler in reconcilers):
            require_separate_ratios(self.ratio_parts, self.known)
        if isinstance(self.reconciler, Mapping) and not self.reconciler:
            raise ValueError(
                "reconciler is an empty dict. Pass {name: reconciler}, or one reconciler."
            )

    @property
    def coverages(self) -> list[float]:
        return read_probabilities(self.coverage, "coverage").tolist()

    @property
    def names_coverage(self) -> bool:
        """Whether `coverage` was passed."""
        return not isinstance(self.coverage, _Default)

    @property
    def names_quantiles(self) -> bool:
        return isinstance(self.quantiles, Mapping)

    @property
    def named_forecasts(self) -> list[str]:
        """The forecasts that `models`, `target` and `ratios` name. Some may be no columns yet."""
        return [*as_list(self.models), *self.targets, *self.measures_of_ratios]

    @property
    def named_quantiles(self) -> QuantileColumns | None:
        """The columns that `quantiles` names. Their mean is named as the other arguments do."""
        named = read_named_quantiles(self.quantiles)
        if named is None:
            return None
        for found in find_quantiles(named.names, self.named_forecasts):
            if found.mean in self.named_forecasts:
                return named._replace(mean=found.mean)
        return named

    @property
    def interval_ends(self) -> list[str]:
        """The columns that `intervals` names."""
        return [end for named in (self.intervals or {}).values() for end in named[:2]]

    @property
    def targets(self) -> dict[str, str]:
        """The actuals of each forecast, if `target` is a dict; and else nothing."""
        return read_targets(self.target)

    @property
    def known(self) -> list[str]:
        """The measures that are their own actuals, as a population that is known ahead."""
        return [name for name, actuals in self.targets.items() if name == actuals]

    @property
    def measures_of_ratios(self) -> list[str]:
        return [part for parts in self.ratio_parts.values() for part in parts]

    @property
    def names_models(self) -> bool:
        """Whether `models` or `target` says which columns are the forecasts."""
        return self.models is not None or bool(self.targets)

    @property
    def ratio_parts(self) -> dict[str, Ratio]:
        return read_ratios(self.ratios)

    @property
    def limit_columns(self) -> list[str]:
        """Every column that holds overrides or limits."""
        names: list[str] = []
        for given in self._limits.values():
            names += given.values() if isinstance(given, Mapping) else [given]
        return names

    def limits_of(self, model: str) -> dict[str, str]:
        """Return the columns with the limits of a model or a ratio, by their argument."""
        columns = {}
        for argument, given in self._limits.items():
            if not isinstance(given, Mapping):
                columns[argument] = given
            elif model in given:
                columns[argument] = given[model]
        return columns

    def targets_of(self, models: list[str]) -> dict[str, str]:
        """Return the column of actuals of each model. Without actuals, that is nothing."""
        targets = {model: target_of(model, self.target) for model in models}
        return {model: target for model, target in targets.items() if target is not None}

    def summed_among(self, names: list[str]) -> list[str]:
        """Return some columns without the ratios, and with the measures that those need."""
        with_measures = dict.fromkeys([*names, *self.measures_of_ratios])
        return [name for name in with_measures if name not in self.ratio_parts]

    def outputs(self, models: list[str], distributions: Collection[str] = ()) -> dict[str, Output]:
        """Return the reconciled columns that some models and their combination give, by name.

        Those of the models that are `distributions` have a default reconciler of their own.
        """
        models = [*models, *as_list(self.combine)]
        outputs = {}
        for model in models:
            for suffix, reconciler in self._reconcilers_by_suffix.items():
                if isinstance(reconciler, RatioReconciler):
                    reconciler = reconciler_of_one_measure(reconciler)
                elif reconciler is None and model in distributions:
                    reconciler = QuantileReconciler()
                elif reconciler is None:
                    reconciler = MinTReconciler()
                outputs[_with_suffix(model, suffix)] = Output(model, reconciler)
        return outputs

    def outputs_to_learn(
        self, models: list[str], distributions: Collection[str] = ()
    ) -> dict[str, Output]:
        """Return the `outputs`, but a known measure has no errors to learn from."""
        outputs = self.outputs(models, distributions)
        for name, output in outputs.items():
            if output.model in self.known:
                outputs[name] = Output(output.model, MinTReconciler(covariance="struc"))
        return outputs

    def ratio_outputs(self) -> dict[str, RatioOutput]:
        """Return the ratios' columns in the result, by name."""
        outputs = {}
        for name, parts in self.ratio_parts.items():
            for suffix, reconciler in self._reconcilers_by_suffix.items():
                reconciled = Ratio(*(_with_suffix(part, suffix) for part in parts))
                outputs[_with_suffix(name, suffix)] = RatioOutput(name, reconciled, reconciler)
        return outputs

    def joint_ratios(self) -> dict[str, JointRatio]:
        """Return those of the ratios' columns that a `RatioReconciler` makes."""
        return {
            output: JointRatio(name, parts, reconciler)
            for output, (name, parts, reconciler) in self.ratio_outputs().items()
            if isinstance(reconciler, RatioReconciler)
        }

    def require_known_limits(self, models: list[str]) -> None:
        """Raise if a dict of limits has a key that is neither one of `models` nor a ratio."""
        known = [*models, *self.ratio_parts]
        for argument, given in self._limits.items():
            unknown = isinstance(given, Mapping) and [name for name in given if name not in known]
            if unknown:
                raise ValueError(
                    setting(argument) + f" has limits for {listed(unknown)}, but the forecasts are "
                    f"{listed(known)}. Its keys are those, and its values the columns of limits."
                )

    def require_free_name(self, columns: list[str]) -> None:
        """Raise if the combination would replace one of these columns."""
        if self.combine is not None and self.combine in columns:
            raise ValueError(
                f"The table has a column {self.combine!r} already. Pass another name in "
                + setting("combine")
                + "."
            )

    @property
    def _reconcilers_by_suffix(self) -> dict[str, BaseEstimator | None]:
        """Each reconciler, by what follows a model's name in its output: "/shr", or nothing."""
        if isinstance(self.reconciler, Mapping):
            return {f"/{name}": reconciler for name, reconciler in self.reconciler.items()}
        return {"": self.reconciler}

    @property
    def _limits(self) -> dict[str, str | Mapping[str, str]]:
        given = {"fixed": self.fixed, "lower": self.lower, "upper": self.upper}
        return {argument: columns for argument, columns in given.items() if columns is not None}

    def _require_one_meaning_per_column(self) -> None:
        """Refuse what would mix several measures: one mean of them, or one column of limits."""
        has_several_measures = bool(self.ratios) or len(set(self.targets.values())) > 1
        if self.combine is not None and has_several_measures:
            raise ValueError(
                setting("combine")
                + " takes the mean of all the models, but these forecast different "
                "measures. Combine each measure's models in a fit of its own."
            )
        for argument, given in self._limits.items():
            if isinstance(given, Mapping) and self.combine is not None:
                raise ValueError(
                    "With "
                    + setting("combine")
                    + ", "
                    + setting(argument)
                    + " must name one column for all models."
                )
            if has_several_measures and not isinstance(given, Mapping):
                example = next(iter(self.ratio_parts or self.targets))
                raise ValueError(
                    f"There are several measures, so say which one {given!r} is for, as in "
                    f"{argument}={{{example!r}: {given!r}}}."
                )


def _with_suffix(name: str, suffix: str) -> str:
    """A column's name need not be text, so without a suffix it stays as it is."""
    return f"{name}{suffix}" if suffix else name
