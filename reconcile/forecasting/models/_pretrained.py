"""Pretrained models from chronos-forecasting. No other module imports that library, or torch."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from reconcile._messages import with_progress
from reconcile._reading import deviation_of_width
from reconcile.forecasting.models._seasons import stages, usual_horizon
from reconcile.forecasting.models._source import ModelForecast, Panel, Source, quietly
from reconcile.linalg import Array

if TYPE_CHECKING:
    from chronos import BaseChronosPipeline

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # Every Chronos model was trained on these.
_SERIES_PER_BATCH = 64
_SAMPLED_WEIGHTS = 64  # Of each layer. Further training changes nearly every one.


class PretrainedModel:
    """A Chronos pipeline, which a pickle holds by its name or folder and loads on first use."""

    def __init__(self, name: str, pipeline: "BaseChronosPipeline | None" = None) -> None:
        self.name = name
        self._pipeline = pipeline
        self._dtype: str | None = None
        self._fingerprint: str | None = None

    @staticmethod
    def around(pipeline: "BaseChronosPipeline") -> "PretrainedModel":
        name = str(pipeline.inner_model.name_or_path)
        if name and Path(name).is_dir():
            name = str(Path(name).resolve())
        return PretrainedModel(name, pipeline)

    @property
    def pipeline(self) -> "BaseChronosPipeline":
        if self._pipeline is None:
            self._pipeline = self._load()
        return self._pipeline

    def loaded(self) -> Self:
        """Load it now, so that a wrong name stops a fit at its start."""
        self._pipeline = self.pipeline
        return self

    def __repr__(self) -> str:
        return f"<pretrained model {self.name!r}>"

    def __deepcopy__(self, memo: object) -> Self:
        return self  # Nothing changes the weights, so copies can share them.

    def __getstate__(self) -> dict[str, object]:
        if (
            self._pipeline is None or not self.name
        ):  # One that was never saved has only its weights.
            return dict(vars(self))
        return vars(self) | {
            "_pipeline": None,
            "_dtype": str(self._pipeline.inner_model.dtype).removeprefix("torch."),
            "_fingerprint": _fingerprint(self._pipeline),
        }

    def _load(self) -> "BaseChronosPipeline":
        try:
            from chronos import BaseChronosPipeline
        except ImportError:
            raise ImportError(
                f"The model {self.name!r} needs chronos-forecasting. Install reconcile with its "
                "extra `pretrained`."
            ) from None
        try:
            with quietly():
                pipeline = BaseChronosPipeline.from_pretrained(self.name)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"{self.name!r} could not be loaded as a Chronos model, by name or as a folder. "
                f"The cause: {str(error).splitlines()[0]}"
            ) from error
        if self._dtype is not None:
            import torch

            pipeline.inner_model.to(vars(torch)[self._dtype])
        if self._fingerprint not in (None, _fingerprint(pipeline)):
            raise ValueError(
                f"The weights of {self.name!r} are not those with which this forecaster was "
                "stored. Fit it again. If you have trained the model further, save it with "
                "save_pretrained, and load the pipeline from that folder."
            )
        return pipeline


class Pretrained(Source):
    """A pretrained model. Its forecast is the mean of its deciles, and their width its deviation.

    The median would not do: the medians of sparse series sum to far too little.
    """

    gives_quantiles = True

    def __init__(self, model: PretrainedModel, horizon: int | None) -> None:
        self._model = model.loaded()
        self._horizon = horizon
        self._uses_regressors: bool | None = None

    @property
    def name(self) -> str:
        return "Chronos"

    def uses_regressors(self, n_periods: int) -> bool:
        if self._uses_regressors is None:
            pipeline = self._model.pipeline
            values = np.arange(4, dtype=np.float32)
            try:
                _deciles(pipeline, [{"target": values, "past_covariates": {"x": values}}], 1)
                self._uses_regressors = True
            except (AssertionError, AttributeError, TypeError, ValueError):
                self._uses_regressors = False
        return self._uses_regressors

    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        quantiles = np.full((len(DECILES), n_steps, len(panel.names)), np.nan)
        begun = np.flatnonzero(panel.has_begun)
        # Series of like length share a batch, which is padded to its longest.
        begun = begun[np.argsort((~np.isnan(panel.values[:, begun])).argmax(axis=0), kind="stable")]
        batches = np.array_split(begun, -(-len(begun) // _SERIES_PER_BATCH))
        regressors = self._regressors(panel)
        horizon = self._horizon or usual_horizon("auto", panel.grain)
        for batch in with_progress(batches, len(batches), f"Running {self._model.name}"):
            for first, length in stages(n_steps, horizon):
                inputs = [_input_of(panel, series, regressors, length) for series in batch]
                stage = _deciles(self._model.pipeline, inputs, length)
                quantiles[:, first:length, batch] = stage[:, first:n_steps]
        quantiles.sort(axis=0)
        std = deviation_of_width(quantiles[-1] - quantiles[0], DECILES[-1] - DECILES[0])
        return [ModelForecast(quantiles.mean(axis=0), std, quantiles)]

    def _regressors(self, panel: Panel) -> dict[str, Array]:
        """Return those that it takes, each with shape (periods, series)."""
        if not panel.has_regressors or not self.uses_regressors(len(panel.values)):
            return {}
        regressors = dict(panel.regressors)
        period, series = np.indices((len(panel.dates), len(panel.names))).reshape(2, -1)
        for name, category in panel.categories.items():
            if not category.is_static:  # It forecasts each series alone.
                labels = np.asarray(category.labels(period, series), dtype=str)
                regressors[name] = labels.reshape(len(panel.dates), -1)
        return regressors


def _input_of(panel: Panel, series: int, regressors: dict[str, Array], length: int) -> object:
    """Return one series as a pipeline takes it. These models take gaps as NaN."""
    import torch

    n_past = len(panel.values)
    start = int((~np.isnan(panel.values[:, series])).argmax())
    target = torch.tensor(panel.values[start:, series], dtype=torch.float32)
    if not regressors:
        return target
    past = {}
    future = {}
    for name, values in regressors.items():
        past[str(name)] = values[start:n_past, series].copy()
        known = values[n_past : n_past + length, series]
        # A stage may reach past the periods asked for, whose regressors are not known.
        future[str(name)] = np.pad(known, (0, length - len(known)), mode="edge")
    return {"target": target, "past_covariates": past, "future_covariates": future}


def _deciles(pipeline: "BaseChronosPipeline", inputs: list[object], length: int) -> Array:
    """Return shape (deciles, steps, series)."""
    import torch

    # The first Chronos models draw their forecasts. Seed them, and restore the user's seed.
    with quietly(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        quantiles, _ = pipeline.predict_quantiles(
            inputs, prediction_length=length, quantile_levels=list(DECILES)
        )
    by_series = [series.reshape(length, len(DECILES)).double().numpy() for series in quantiles]
    return np.array(by_series).T


def _fingerprint(pipeline: "BaseChronosPipeline") -> str:
    digest = hashlib.sha256()
    for _, weights in sorted(pipeline.inner_model.state_dict().items()):
        digest.update(weights.flatten()[:_SAMPLED_WEIGHTS].float().cpu().numpy().tobytes())
    return digest.hexdigest()
