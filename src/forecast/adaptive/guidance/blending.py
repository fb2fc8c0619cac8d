"""The inputs with which a regression blends the guidance with the latest readings."""

from collections.abc import Iterator

import numpy as np

from forecast.adaptive.guidance.editions import Editions
from forecast.adaptive.signals import HOUR, Frame, Inputs, SeriesSignals, WeatherTerms

_OVERDUE = 1.5  # times the usual interval between issues


class Guidance:
    """For each edition and place, the `value` that the weather gives and the expected size of its `error`.

    Both are NaN where there is no weather, and `inferred` marks where only some columns were missing.
    """

    def __init__(
        self,
        signals: SeriesSignals,
        editions: Editions,
        value: np.ndarray,
        error: np.ndarray,
        inferred: np.ndarray,
        earlier: np.ndarray,
        issues: np.ndarray,
        interval: int,
    ) -> None:
        self.signals, self.editions, self.issues, self.interval = signals, editions, issues, interval
        self.value, self.error, self.inferred = value, error, inferred.astype(float)
        later = np.arange(len(earlier), len(signals.values))
        self.past = np.concatenate([earlier, editions.read(value, later, later[:, None])[:, 0]])
        self._miss = (signals.values - signals.unusual[: len(self.past)] - self.past) / signals.weight
        self._miss[np.isnan(signals.anomaly)] = np.nan
        self._recent_misses = [signals.recent_mean(self._miss, hours * HOUR) for hours in (1, 3, 12, 72, 480)]
        self._daily_misses = [signals.day.profile(self._miss, gain) for gain in (1.0, 0.25, 0.07)]

    def terms(
        self, origins: np.ndarray, known: np.ndarray, targets: np.ndarray, frame: Frame, plain: Inputs, mean: np.ndarray
    ) -> WeatherTerms:
        signals, hour = self.signals, self.signals.series.steps(HOUR)
        value = self.editions.read(self.value, known, targets)
        expected = (value + signals.unusual[targets] - frame.baseline) / frame.scale
        around = [np.nan_to_num(self.editions.read(self.value, known, targets + by) - value) for by in (-hour, hour)]
        sources = signals.day.latest(origins, targets)
        ahead = [expected, mean - expected, *(each / frame.scale for each in around)]
        ahead += [profile[sources] for profile in self._daily_misses]

        # A new run changes what the weather says of the last step too.
        last = origins - 1
        revision = (self.editions.read(self.value, known, last[:, None])[:, 0] - self.past[last]) / signals.weight[last]
        misses = [np.nan_to_num(each) for each in (self._miss[last], self._miss[np.maximum(last - 1, 0)], revision)]
        now = np.column_stack([*misses, *(each[origins] for each in self._recent_misses)])

        error = self.editions.read(self.error, known, targets) / frame.scale
        spread = [np.log(error + 0.05), np.abs(around[1] - around[0]) / frame.scale]
        if signals.kind == "load":  # its profiles say more than the weather does
            return WeatherTerms(mean + 0 * expected, Inputs(np.hstack([plain.now, now]), plain.ahead + ahead), spread)
        return WeatherTerms(expected, Inputs(np.hstack([plain.now[:, :2], now]), ahead), spread)

    def shortfalls(self, origin: int, horizon: int) -> Iterator[str]:
        """What was lacking in the weather that a fan did use."""
        latest = self.issues[: np.searchsorted(self.issues, origin, side="right")]
        if self.interval and len(latest) and origin - latest[-1] >= _OVERDUE * self.interval:
            yield "a run of the weather was missing, so an older one was used"
        if self.inferred.any():
            leads = origin + np.arange(horizon)[None]
            if (self.editions.read(self.inferred, np.array([origin]), leads) > 0).any():
                yield "some columns of the weather were missing, and were inferred from the others"
