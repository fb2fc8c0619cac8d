"""The expected anomaly and the expected size of its error, at every lead."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecast.adaptive.backbone import Backbone
from forecast.adaptive.guidance.blending import Guidance
from forecast.adaptive.guidance.shapes import Shapes
from forecast.adaptive.linear_weather import LinearWeather
from forecast.adaptive.regression import MIN_ROWS, BackTest, between_knots, fit_log_size, predict
from forecast.adaptive.signals import Frame, Inputs, SeriesSignals, WeatherTerms
from forecast.series import DAY

# Bounds on the size of an error, in the units of the anomaly.
_SMALLEST, _LARGEST = 0.002, 10.0


@dataclass(frozen=True, eq=False)
class Refinement:
    """A regression that takes `share` of the forecast from what came before it, and the spread that is left.

    The first stage refines the SARIMA backbone. A second refines that with weather, wherever there is some.
    `regression` and `spread` are coefficients (input, lead). `share` is NaN at leads that had nothing to learn from.
    """

    regression: np.ndarray
    share: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True, eq=False)
class AnomalyForecast:
    """Arrays (origin, lead) in the units of the anomaly. `has_weather` marks where weather had a say."""

    frame: Frame
    mean: np.ndarray
    spread: np.ndarray
    has_weather: np.ndarray


@dataclass(frozen=True, eq=False)
class FittedStages:
    """The `stages` without each block of the back-test, and last with all.

    `losses` are its root mean squared errors for the backbone alone and after each stage.
    """

    stages: list[list[Refinement]]
    losses: list[float]
    shapes: Shapes | None


@dataclass(frozen=True, eq=False)
class Predictor:
    signals: SeriesSignals
    backbone: Backbone
    weather: Guidance | LinearWeather | None

    def outlook(
        self, stages: Sequence[Refinement], origins: np.ndarray, known: np.ndarray | None = None
    ) -> AnomalyForecast:
        """From the readings before `origins`, and the weather issued before them or before the later steps `known`."""
        reach = len(stages[0].share)
        targets = origins[:, None] + np.arange(reach)
        frame = self.signals.frame(origins, targets)
        plain = self.signals.mean_inputs(origins, targets, frame)
        mean, log_spread = self.backbone.forecast(origins, reach), np.zeros(targets.shape)
        for number, stage in enumerate(stages[: 2 if self.weather else 1]):
            terms = self._terms(number, origins, origins if known is None else known, targets, frame, plain, mean)
            refined = mean + stage.share * (terms.start + predict(stage.regression, terms.inputs) - mean)
            covered = ~np.isnan(refined)
            mean = _attainable(np.where(covered, refined, mean), frame)
            spread_inputs = self.signals.spread_inputs(origins, targets, frame, mean).extended(terms.spread)
            log_spread = np.where(covered, predict(stage.spread, spread_inputs), log_spread)
        return AnomalyForecast(frame, mean, _spread(log_spread), covered & bool(number))

    def fit(self, test: BackTest) -> FittedStages:
        signals, origins, knots = self.signals, test.origins, test.knots
        targets = origins[:, None] + knots
        frame = signals.frame(origins, targets)
        plain = signals.mean_inputs(origins, targets, frame)
        actual, weight = frame.anomaly(signals.observed(targets)), frame.scale**2
        chunks = np.array_split(origins, len(origins) // 2000 + 1)
        mean = np.concatenate([self.backbone.forecast(chunk, knots[-1] + 1)[:, knots] for chunk in chunks])
        days = len(signals.values) / signals.series.steps(DAY)

        stages: list[list[Refinement]] = []
        losses, shapes = [_root_mean_square(actual - mean, weight)], None
        for number in range(2 if self.weather else 1):
            terms = self._terms(number, origins, origins, targets, frame, plain, mean)
            models = test.ridge(terms.inputs, actual - terms.start, weight)
            change = terms.start + test.predict_unseen(models, terms.inputs) - mean
            share = _best_share(actual - mean, change, weight)
            if not stages:
                share = np.nan_to_num(share)
            covered = ~np.isnan(share * change)
            mean = _attainable(np.where(covered, mean + share * change, mean), frame)
            size = np.where(covered, np.abs(actual - mean) + _SMALLEST, np.nan)
            inputs = signals.spread_inputs(origins, targets, frame, mean).extended(terms.spread)
            penalty = 3 / max(1.0, days * covered[:, 0].mean() if number else days)
            spread = fit_log_size(inputs, size, knots, penalty)
            stages.append([Refinement(model, between_knots(knots, share[:, None])[0], spread) for model in models])
            losses.append(_root_mean_square(actual - mean, weight))
            if number and signals.kind != "load" and not np.isnan(size).all():
                expected = np.where(covered, _spread(predict(spread[:, knots], inputs)), np.nan)
                shapes = Shapes.learn(signals, targets, frame, mean, expected)
        return FittedStages([list(stages_of_fold) for stages_of_fold in zip(*stages, strict=True)], losses, shapes)

    def _terms(
        self,
        stage: int,
        origins: np.ndarray,
        known: np.ndarray,
        targets: np.ndarray,
        frame: Frame,
        plain: Inputs,
        mean: np.ndarray,
    ) -> WeatherTerms:
        if stage and self.weather:
            return self.weather.terms(origins, known, targets, frame, plain, mean)
        return WeatherTerms(np.zeros(1), plain, [])


def _spread(logarithm: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logarithm, np.log(_SMALLEST), np.log(_LARGEST)))


def _attainable(anomaly: np.ndarray, frame: Frame) -> np.ndarray:
    return (frame.values(anomaly) - frame.baseline) / frame.scale


def _best_share(error: np.ndarray, change: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each knot, the share of `change` in [0, 1] that takes most out of the squared error."""
    known = ~np.isnan(error + change)
    gain, cost = np.sum(weight * error * change, axis=0, where=known), np.sum(weight * change**2, axis=0, where=known)
    return np.where(known.sum(axis=0) >= 2 * MIN_ROWS, np.clip(gain / (cost + 1e-12), 0.0, 1.0), np.nan)


def _root_mean_square(error: np.ndarray, weight: np.ndarray) -> float:
    return float(np.sqrt(np.nansum(weight * error**2) / max(1, np.count_nonzero(~np.isnan(error)))))
