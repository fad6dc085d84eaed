"""The one warning about all that stood in for the base models of a forecast."""

from dataclasses import dataclass, field

import numpy as np

from reconcile._messages import counted, listed, warn
from reconcile.exceptions import FallbackWarning
from reconcile.forecasting.models._source import Failures
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask

_QUOTED_CAUSES = 2


@dataclass
class StandIns:
    """Gathers, grain by grain, the nodes whose base forecasts are not their model's.

    Attributes
    ----------
    series : CrossSectionalHierarchy
    open_nodes : int array
    failed, fallen_back, young, untested : dicts of nodes, by grain
        The `untested` have their model's forecasts, but not its errors.
    causes, backtest_causes : list of str
    short_grains : list of str
        Those with no model.
    """

    series: CrossSectionalHierarchy
    open_nodes: Array
    failed: dict[str, Array] = field(default_factory=dict)
    fallen_back: dict[str, Array] = field(default_factory=dict)
    young: dict[str, Array] = field(default_factory=dict)
    untested: dict[str, Array] = field(default_factory=dict)
    causes: list[str] = field(default_factory=list)
    backtest_causes: list[str] = field(default_factory=list)
    short_grains: list[str] = field(default_factory=list)

    def add(self, grain: str, failures: Failures, is_young: Mask | None) -> None:
        """Note one grain. A series that is too young has finer forecasts, so nothing has failed."""
        if is_young is None:
            is_young = np.zeros(len(self.open_nodes), dtype=bool)
        self.young[grain] = self.open_nodes[is_young]
        self.failed[grain] = self.open_nodes[failures.has_failed & ~is_young]
        self.fallen_back[grain] = self.open_nodes[failures.has_fallback & ~is_young]
        if len(self.failed[grain]) or len(self.fallen_back[grain]):
            self.causes += [cause for cause in failures.causes if cause not in self.causes]
        self.untested[grain] = self.open_nodes[failures.is_untested & ~is_young]
        if len(self.untested[grain]):
            self.backtest_causes += failures.backtest_causes

    def warn(self, *, has_intervals: bool) -> None:
        failed_place, failed_names = self._describe(self.failed)
        fallback_place, fallback_names = self._describe(self.fallen_back)
        young_place, young_names = self._describe(self.young)
        untested_place, untested_names = self._describe(self.untested)
        sentences = []
        if failed_names:
            sentences.append(
                f"A model failed on {failed_place}, where the mean of recent periods stands in."
            )
        if fallback_names:
            sentences.append(f"A model failed on {fallback_place}, where fallback_model stands in.")
        sentences += [f"The cause: {cause.rstrip('.')}." for cause in self.causes[:_QUOTED_CAUSES]]
        if untested_names:
            sentences.append(
                f"A model failed in every backtest window on {untested_place}, so the weights and "
                "intervals there rest on the errors of the mean of recent periods, not on the "
                f"model's own. The cause: {self.backtest_causes[0].rstrip('.')}. Pass a longer "
                "history, a shorter horizon, or a model that needs less history, such as one with "
                "shorter lags."
            )
        if young_names:
            sentences.append(
                f"There are too few whole periods of {young_place}, so finer forecasts are summed."
            )
        if self.short_grains:
            ending = "." if has_intervals else ", and have no intervals."
            sentences.append(
                f"The history has too few periods of {listed(self.short_grains)} to forecast, so "
                f"those are sums of the finer forecasts{ending}"
            )
        if sentences:
            names = failed_names + fallback_names + young_names + untested_names
            warning = FallbackWarning(
                " ".join(sentences),
                kind="stand_in",
                subject=list(dict.fromkeys(names)),
                failed=list(dict.fromkeys(failed_names + fallback_names)),
                causes=self.causes,
                untested=untested_names,
                backtest_causes=list(dict.fromkeys(self.backtest_causes)),
                young=young_names,
                short_grains=self.short_grains,
            )
            warn(warning)

    def _describe(self, nodes_by_grain: dict[str, Array]) -> tuple[str, list[str]]:
        """Say which series are meant at each grain, and return their names too."""
        phrases = []
        names: dict[str, None] = {}
        for label, nodes in nodes_by_grain.items():
            if len(nodes):
                grain = f" by {label}" if label else ""
                examples = self.series.labels.listed(nodes)
                phrases.append(f"{counted(len(nodes), 'series')}{grain} ({examples})")
                names |= dict.fromkeys(self.series.names[node] for node in nodes)
        return " and ".join(phrases), list(names)
