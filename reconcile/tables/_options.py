"""What to do with a table. What its columns mean is in its `Schema`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sklearn.base import BaseEstimator

from reconcile._engine import ABSENT_CHOICES, Output
from reconcile._messages import require_choice
from reconcile._schema import NamedIntervals, as_list, read_named_intervals
from reconcile._typing import Names
from reconcile._validation import read_probabilities
from reconcile.reconcilers import MinTReconciler


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `TableReconciler` that have these names. The command makes them too."""

    reconciler: BaseEstimator | Mapping[str, BaseEstimator] | None = None
    target: str | None = "y"
    models: Names | None = None
    id: str = "unique_id"
    coverage: float | Sequence[float] = 0.9
    absent: str = "auto"
    intervals: NamedIntervals | None = None
    fixed: str | None = None
    lower: str | None = None
    upper: str | None = None
    combine: str | None = None
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        read_probabilities(self.coverage, "coverage")
        read_named_intervals(self.intervals)
        require_choice("absent", self.absent, ABSENT_CHOICES)
        if as_list(self.target) not in ([], [self.target]):
            raise TypeError(f"target must name one column, which is summed; got {self.target!r}.")
        if isinstance(self.reconciler, Mapping) and not self.reconciler:
            raise ValueError(
                "reconciler is an empty dict. Pass {name: reconciler}, or one reconciler."
            )

    @property
    def coverages(self) -> list[float]:
        return read_probabilities(self.coverage, "coverage").tolist()

    @property
    def limits(self) -> dict[str, str]:
        """The columns of limits that are named, by their argument."""
        names = {"fixed": self.fixed, "lower": self.lower, "upper": self.upper}
        return {argument: name for argument, name in names.items() if name is not None}

    @property
    def reconcilers(self) -> list[BaseEstimator]:
        """The unfitted reconcilers, whether one or several were given."""
        return [output.reconciler for output in self.outputs([""]).values()]

    def outputs(self, models: list[str]) -> dict[str, Output]:
        """Return the reconciled columns that some models and their combination give, by name."""
        models = [*models, *as_list(self.combine)]
        if isinstance(self.reconciler, Mapping):
            return {
                f"{model}/{name}": Output(model, reconciler)
                for model in models
                for name, reconciler in self.reconciler.items()
            }
        reconciler = MinTReconciler() if self.reconciler is None else self.reconciler
        return {model: Output(model, reconciler) for model in models}

    def require_free_name(self, columns: list[str]) -> None:
        """Raise if the combination would replace one of these columns."""
        if self.combine is not None and self.combine in columns:
            raise ValueError(
                f"The table has a column {self.combine!r} already. Pass another name in combine=."
            )
