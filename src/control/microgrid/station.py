"""The plant's own use."""

from typing import Annotated

import numpy as np
from pydantic import Field

from control.fields import Description, NonNegative


class StationUse(Description):
    """The power that the plant uses itself, or loses outside storage: `constant + load_share * load`.

    It is supplied together with the loads. Each load carries its own share, and the first one the constant.
    """

    constant: NonNegative = 0.0
    """[power] Always drawn: fans, pumps, controls, converters that idle. It is drawn where the first load is."""
    load_share: Annotated[float, Field(gt=-1, le=1)] = 0.0
    """[share] Of each load, as a number or as text such as `"8%"`. It is negative only if the load's meter reads too
    high."""

    def added_to(self, values: np.ndarray, loads: int) -> np.ndarray:
        """Powers (..., series) with the plant's own use in the first so many series, which are the loads."""
        if not loads or not (self.constant or self.load_share):
            return values
        supplied = np.array(values, dtype=float)
        supplied[..., :loads] *= 1 + self.load_share
        supplied[..., 0] += self.constant
        return supplied
