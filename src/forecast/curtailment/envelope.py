"""What a solar unit could give under a clear sky, from a log in which curtailment has cut off the top."""

import numpy as np
import pandas as pd

_DAYS = 14
_RISEN = 0.27  # the share of the day's best below which light from the sky outweighs that from the sun
_MARGIN = 0.1  # the angle of the day, in radians, from that share to nothing
_PULL = 0.07  # towards the curve that the span of daylight gives
_DOUBT = 4
_FLATTER = 0.8  # heat and the inverter keep the top of a real day below the cosine through its flanks


def clear_sky(delivered: np.ndarray, curtailed: np.ndarray, day: int) -> np.ndarray:
    """For each step, the best of the 14 days before at that time of day, or more where that was often curtailed.

    The sun's light on a fixed plane is a cosine of the hour plus a constant. That curve is fitted to the other times.
    """

    def lately(values: np.ndarray, how: str) -> np.ndarray:
        table = pd.DataFrame(np.pad(values.astype(float), (0, -len(values) % day)).reshape(-1, day))
        return table.rolling(_DAYS, min_periods=1).agg(how).shift(1, fill_value=0.0).to_numpy(copy=True)

    power = np.nan_to_num(delivered)
    best, cut = lately(power, "max"), lately(curtailed, "sum") / _DAYS
    # The best reading is believed if it was not curtailed itself, and the more so the fewer others were.
    belief = (lately(power * ~curtailed, "max") >= best) * (1 - cut) ** _DOUBT
    for row in np.flatnonzero(cut.any(axis=1) & (best.max(axis=1) > 0)):
        share = np.where(belief[row] > 0, cut[row] > 0, _FLATTER)
        best[row] += share * (_arc(best[row], belief[row]) - best[row]).clip(0.0)
    return best.ravel()[: len(delivered)]


def clear_sky_around(delivered: np.ndarray, curtailed: np.ndarray, day: int) -> np.ndarray:
    """The higher of `clear_sky` from the days before and from the days after. It looks ahead, so no forecast may."""

    def days_reversed(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, -len(values) % day)).reshape(-1, day)[::-1].ravel()

    later = days_reversed(clear_sky(days_reversed(delivered), days_reversed(curtailed), day))
    return np.maximum(clear_sky(delivered, curtailed, day), later[: len(delivered)])


def _arc(best: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """The cosine through the believed part of a day. Where that says little, it follows the span of daylight."""
    angle, peak, risen = 2 * np.pi * np.arange(len(best)) / len(best), best.max(), best > _RISEN * best.max()
    noon = np.angle(np.exp(1j * angle) @ np.sqrt(best.clip(0.0)))
    horizon = np.cos(min(np.pi * risen.mean() + _MARGIN, np.pi))
    terms = np.column_stack([np.cos(angle - noon) - horizon, np.sin(angle - noon), np.ones(len(best))])
    weighted = terms.T * (belief * risen * 24 / len(best))
    return terms @ np.linalg.solve(
        weighted @ terms + np.diag([1e-4, _PULL, _PULL]), weighted @ best + [1e-4 * peak, 0, 0]
    )
