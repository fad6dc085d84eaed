"""Many settings of exponential smoothing, run side by side and weighted by their errors."""

import math
from copy import copy

import numpy as np

# The level's gain in each setting: from a memory of about 100 periods to almost none.
GAINS = np.array([0.01, 0.04, 0.15, 0.4, 0.9, 0.1, 0.5])[:, None, None]
# The last settings have a trend, which takes this share of each correction to the level.
TREND_SHARES = np.array([0.05, 0.1])[:, None, None]
TRENDED = slice(-len(TREND_SHARES), None)
# The share of a trend that is left a period later.
DAMPING = 0.98
# An error's part in a loss falls by a factor of e in this many horizons. A short horizon
# counts as LEAST_HORIZON, or a handful of errors would choose among the candidates.
MEMORY = 6
LEAST_HORIZON = 6
# A candidate's weight falls as this power of its loss, once the memory is full. With fewer errors
# the power is less in proportion, so the weights start equal.
POWER = 8
# This share of the worst loss without a season is added to all. Otherwise one exact hit would take
# all the weight, and rounding would decide which hits are exact.
LEAST_LOSS_SHARE = 1e-6
# How many forecasts from earlier origins, the trials, are being scored at any time.
N_TRIALS = 4
# A trial is scored on about this many of its steps. More cost time, and say much the same.
SCORED_STEPS = 7


def trend_steps(step: int) -> float:
    """Return how many periods' worth of trend a forecast `step` periods ahead holds."""
    return DAMPING * (1 - DAMPING**step) / (1 - DAMPING)


class Candidates:
    """A level and a damped trend for every setting, seasonal shape and series.

    A candidate forecasts (level + trend_steps(step) × trend) × factor + offset, where the factor
    and the offset are its shape's. After an error e,

        mass = (1 − gain) × mass + factor,    level += e / mass,    trend += share × e / mass.

    Without a trend, the level is so a weighted sum of values over the same sum of factors. It needs
    no starting value, and a quiet period says little about it.

    Attributes
    ----------
    level, mass : (settings, shapes, series)
    trend : (settings with a trend, shapes, series)
    near_loss, far_loss : (settings, shapes, series)
        Discounted sums of squared errors: one step ahead, and of the trials.
    evidence : (series,)
        How full the losses' memory is, from 0 to 1.
    trials : list of (origin, level, trend)
        Copies from recent origins, each scored for about a horizon.
    """

    def __init__(self, n_shapes: int, n_series: int, horizon: int) -> None:
        self.horizon = horizon
        self.level = np.zeros((len(GAINS), n_shapes, n_series))
        self.trend = np.zeros_like(self.level[TRENDED])
        self.mass = np.zeros_like(self.level)
        self.near_loss = np.zeros_like(self.level)
        self.far_loss = np.zeros_like(self.level)
        self.evidence = np.zeros(n_series)
        self.trials: list[tuple[int, np.ndarray, np.ndarray]] = []

    def take(self, series: np.ndarray) -> "Candidates":
        """Return a copy with the series at some positions."""
        taken = copy(self)
        taken.level = self.level.take(series, -1)
        taken.trend = self.trend.take(series, -1)
        taken.mass = self.mass.take(series, -1)
        taken.near_loss = self.near_loss.take(series, -1)
        taken.far_loss = self.far_loss.take(series, -1)
        taken.evidence = self.evidence[series]
        taken.trials = [
            (origin, level.take(series, -1), trend.take(series, -1))
            for origin, level, trend in self.trials
        ]
        return taken

    def restart(self, series: np.ndarray, shapes: slice, level: np.ndarray, count: int) -> None:
        """Set some shapes of the masked series to a `level`, as if it had held for `count` periods.

        The losses of all shapes start afresh, so that they stay comparable.
        """
        self.mass[:, shapes, series] = (1 - (1 - GAINS) ** count) / GAINS
        for _, levels, trends in [(0, self.level, self.trend), *self.trials]:
            levels[:, shapes, series] = level[series]
            trends[:, shapes, series] = 0
        self.near_loss[:, :, series] = 0
        self.far_loss[:, :, series] = 0
        self.evidence[series] = 0

    def learn(
        self, period: int, targets: np.ndarray, factors: np.ndarray, is_known: np.ndarray
    ) -> None:
        """Take in a period. `targets` (values less offsets) and `factors` are (shapes, series)."""
        targets = targets * is_known
        factors = factors * is_known
        is_empty = self.mass[0, 0] == 0
        discount = 1 - is_known / (MEMORY * max(self.horizon, LEAST_HORIZON))
        self.evidence = 1 - discount * (1 - self.evidence)
        self.far_loss *= discount
        self._score_trials(period, targets, factors)

        self.trend *= DAMPING
        self.level[TRENDED] += self.trend
        errors = self.level * factors
        np.subtract(targets, errors, out=errors)
        self.near_loss *= discount
        self.near_loss += np.square(errors)

        self.mass *= 1 - GAINS * is_known
        self.mass += factors
        if is_empty.any():
            # Before the first value there is neither mass nor error.
            np.divide(errors, self.mass, out=errors, where=self.mass > 0)
        else:
            errors /= self.mass
        self.level += errors
        self.trend += TREND_SHARES * errors[TRENDED]

        is_first = is_empty & is_known
        if is_first.any():
            self.restart(is_first, slice(None), targets[0], count=1)

    def _score_trials(self, period: int, targets: np.ndarray, factors: np.ndarray) -> None:
        """Start a trial if one is due, and add the errors of those whose turn it is."""
        if period % math.ceil(self.horizon / N_TRIALS) == 0:
            self.trials.append((period, self.level.copy(), self.trend.copy()))
            del self.trials[:-N_TRIALS]
        n_turns = min(max(self.horizon // SCORED_STEPS, 1), N_TRIALS)
        for origin, level, trend in self.trials[period % n_turns :: n_turns]:
            errors = level * factors
            errors[TRENDED] += trend * (trend_steps(period - origin + 1) * factors)
            errors -= targets
            self.far_loss += np.square(errors, out=errors)

    def averages(self, is_usable: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights, weighted levels and weighted trends, summed over settings.

        `is_usable` is (shapes, series). Each result is (2, shapes, series): by the near losses, and
        by the far ones.
        """
        losses = np.where(is_usable, [self.near_loss, self.far_loss], np.inf)
        losses += LEAST_LOSS_SHARE * losses[:, :, :1].max(axis=1, keepdims=True)
        least = losses.min(axis=(1, 2), keepdims=True)
        with np.errstate(invalid="ignore"):  # Where no loss is above zero, all count alike.
            weights = np.fmin(least / losses, 1.0)
        weights **= POWER * self.evidence
        weights *= is_usable
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        levels = (weights * self.level).sum(axis=1)
        trends = (weights[:, TRENDED] * self.trend).sum(axis=1)
        return weights.sum(axis=1), levels, trends
