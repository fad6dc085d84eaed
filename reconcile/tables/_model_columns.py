"""Settles which columns of numbers are summed. Rates and prices are not."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

from reconcile._engine import PlacedHistory
from reconcile._messages import RecordedAssumption, listed, warn
from reconcile._schema import (
    RateEvidence,
    as_list,
    model_candidates,
    object_to_summing,
    pooled_evidence,
)
from reconcile._typing import AnyFrame
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array
from reconcile.tables._options import TableOptions

_Placed: TypeAlias = Mapping[Hashable, PlacedHistory]

_OVERRULE = "name the forecasts in models="


def candidate_models(frame: AnyFrame, free: list[str], options: TableOptions) -> list[str]:
    """Return the columns that may be models, by their names. `free` are those with no role."""
    names = as_list(options.models) or list(options.targets)
    return options.summed_among(names or model_candidates(free, frame.columns))


def settle_models(
    candidates: list[str],
    forecasts: Mapping[str, Array],
    actuals: Mapping[str, Array],
    placed: _Placed,
    options: TableOptions,
) -> list[str]:
    """Return the candidates that are models, by their values. Refuse to sum what is a rate.

    `forecasts` and `actuals` are the columns of the table that have those names.
    """
    if options.models is not None:
        return candidates
    named_amounts = [part for ratio in options.ratio_parts.values() for part in ratio]
    evidence = {}
    for name, column in forecasts.items():
        evidence[name] = RateEvidence() if name in named_amounts else _evidence(column, placed)
    of_actuals = {name: _evidence(column, placed) for name, column in actuals.items()}
    if options.targets:
        for model, found in evidence.items():
            if model not in named_amounts:
                target = options.targets[model]
                _object({model: found}, {target: of_actuals[target]})
        return candidates

    prices = [name for name, found in evidence.items() if found.is_rate]
    if prices == candidates or any(found.is_enough_for_error for found in of_actuals.values()):
        _object(evidence, of_actuals)
        prices = []
    if prices:
        text = (
            f"The totals of {listed(prices)} lie among their parts, as prices do, so they are left "
            "as they are. If they are forecasts, name them in models=, or in ratios=."
        )
        warn(AssumptionWarning(text, kind="prices", subject=prices, override="models"))
    models = [name for name in candidates if name not in prices]
    text = f"The forecasts are in {listed(models)}."
    warn(RecordedAssumption(text, kind="models", subject=models, override="models"))
    return models


def _evidence(column: Array, placed: _Placed) -> RateEvidence:
    largest_first = sorted(placed.values(), key=lambda group: -group.hierarchy.n_nodes)
    return pooled_evidence(group.rate_evidence(column) for group in largest_first)


def _object(forecasts: dict[str, RateEvidence], actuals: dict[str, RateEvidence]) -> None:
    """Object to summing rates. Forecasts of actuals that add up may only be poor ones."""
    actuals_add_up = any(found.is_amount for found in actuals.values())
    sure_actuals = {name: found for name, found in actuals.items() if found.is_enough_for_error}
    object_to_summing(forecasts | sure_actuals, _OVERRULE, may_refuse=not actuals_add_up)
