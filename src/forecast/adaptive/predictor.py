"""The expected anomaly and the expected size of its error, at every lead."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecast.adaptive.backbone import Backbone
from forecast.adaptive.regression import MIN_ROWS, BackTest, between_knots, fit_log_size, predict
from forecast.adaptive.signals import Frame, Inputs, Signals
from forecast.adaptive.weather_inputs import weather_inputs
from forecast.series import DAY
from forecast.weather import WeatherColumn

# Bounds on the size of an error, in the units of the anomaly.
_SMALLEST, _LARGEST = 0.002, 10.0


@dataclass(frozen=True, eq=False)
class Stage:
    """A regression that takes `share` of the forecast from what came before it, and the spread that is left.

    The first stage refines the SARIMA backbone. A second refines that with weather, wherever there is some.
    `regression` and `spread` are coefficients (input, lead). `share` is NaN at leads that had nothing to learn from.
    """

    regression: np.ndarray
    share: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True, eq=False)
class Outlook:
    """Arrays (origin, lead) in the units of the anomaly. `has_weather` marks where weather had a say."""

    frame: Frame
    mean: np.ndarray
    spread: np.ndarray
    has_weather: np.ndarray


@dataclass(frozen=True, eq=False)
class Predictor:
    signals: Signals
    backbone: Backbone
    columns: Sequence[WeatherColumn]
    bends: np.ndarray

    def outlook(self, stages: Sequence[Stage], origins: np.ndarray) -> Outlook:
        reach = len(stages[0].share)
        targets = origins[:, None] + np.arange(reach)
        frame = self.signals.frame(origins, targets)
        mean, log_spread = self.backbone.forecast(origins, reach), np.zeros(targets.shape)
        for stage, inputs in zip(stages, self._inputs(origins, targets, frame), strict=False):
            refined = mean + stage.share * (predict(stage.regression, inputs) - mean)
            covered = ~np.isnan(refined)
            mean = _attainable(np.where(covered, refined, mean), frame)
            spread_inputs = self.signals.spread_inputs(origins, targets, frame, mean)
            log_spread = np.where(covered, predict(stage.spread, spread_inputs), log_spread)
        spread = np.exp(np.clip(log_spread, np.log(_SMALLEST), np.log(_LARGEST)))
        return Outlook(frame, mean, spread, covered & bool(self.columns))

    def fit(self, test: BackTest) -> tuple[list[list[Stage]], list[float]]:
        """Fit the stages once without each block of the back-test, and last with all.

        Also returns the back-test's root mean squared error for the backbone alone and after each stage.
        """
        signals, origins, knots = self.signals, test.origins, test.knots
        targets = origins[:, None] + knots
        frame = signals.frame(origins, targets)
        actual, weight = frame.anomaly(signals.observed(targets)), frame.scale**2
        chunks = np.array_split(origins, len(origins) // 2000 + 1)
        mean = np.concatenate([self.backbone.forecast(chunk, knots[-1] + 1)[:, knots] for chunk in chunks])
        penalty = 3 / (len(signals.values) / signals.series.steps(DAY))

        stages: list[list[Stage]] = []
        losses = [_root_mean_square(actual - mean, weight)]
        for inputs in self._inputs(origins, targets, frame):
            models = test.ridge(inputs, actual, weight)
            change = test.predict_unseen(models, inputs) - mean
            share = _best_share(actual - mean, change, weight)
            if not stages:
                share = np.nan_to_num(share)
            covered = ~np.isnan(share * change)
            mean = _attainable(np.where(covered, mean + share * change, mean), frame)
            size = np.where(covered, np.abs(actual - mean) + _SMALLEST, np.nan)
            spread = fit_log_size(signals.spread_inputs(origins, targets, frame, mean), size, knots, penalty)
            stages.append([Stage(model, between_knots(knots, share[:, None])[0], spread) for model in models])
            losses.append(_root_mean_square(actual - mean, weight))
        return [list(stages_of_fold) for stages_of_fold in zip(*stages, strict=True)], losses

    def _inputs(self, origins: np.ndarray, targets: np.ndarray, frame: Frame) -> list[Inputs]:
        plain = self.signals.mean_inputs(origins, targets, frame)
        if not self.columns:
            return [plain]
        return [plain, plain.extended(weather_inputs(self.signals, self.columns, self.bends, origins, targets, frame))]


def _attainable(anomaly: np.ndarray, frame: Frame) -> np.ndarray:
    return (frame.values(anomaly) - frame.baseline) / frame.scale


def _best_share(error: np.ndarray, change: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each knot, the share of `change` in [0, 1] that takes most out of the squared error."""
    known = ~np.isnan(error + change)
    gain, cost = np.sum(weight * error * change, axis=0, where=known), np.sum(weight * change**2, axis=0, where=known)
    return np.where(known.sum(axis=0) >= 2 * MIN_ROWS, np.clip(gain / (cost + 1e-12), 0.0, 1.0), np.nan)


def _root_mean_square(error: np.ndarray, weight: np.ndarray) -> float:
    return float(np.sqrt(np.nansum(weight * error**2) / max(1, np.count_nonzero(~np.isnan(error)))))
