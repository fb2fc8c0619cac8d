"""Which lags a SARIMA model has."""

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, field_validator

FACTORS = ("ar", "seasonal_ar", "ma", "seasonal_ma")
MAX_LAG = 20_160  # two weeks of minutes


class SarimaOrder(BaseModel):
    """Which lags and differences a SARIMA model has. All count steps: a day of half-hours is 48.

    Parameters
    ----------
    ar, ma
        The lags of the autoregressive and of the moving-average polynomial.
    seasonal_ar, seasonal_ma
        Those of the two seasonal polynomials, also in steps.
    differences
        The power of (1 - B): 0, 1 or 2.
    season
        The lag s of one seasonal difference (1 - B^s), or 0 for none.
    constant
        Whether the model has the term c. By default it has only if it takes no difference.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    ar: tuple[PositiveInt, ...] = ()
    ma: tuple[PositiveInt, ...] = ()
    seasonal_ar: tuple[PositiveInt, ...] = ()
    seasonal_ma: tuple[PositiveInt, ...] = ()
    differences: int = Field(default=0, ge=0, le=2)
    season: int = Field(default=0, ge=0, le=MAX_LAG)
    constant: bool | None = None

    @field_validator(*FACTORS)
    @classmethod
    def _sort_lags(cls, lags: tuple[int, ...]) -> tuple[int, ...]:
        if max(lags, default=0) > MAX_LAG:
            raise ValueError(f"lags count steps and may be at most {MAX_LAG}, but one is {max(lags)}")
        return tuple(sorted(set(lags)))

    @property
    def has_constant(self) -> bool:
        """Whether the model has the term c."""
        return self.lost_to_differences == 0 if self.constant is None else self.constant

    @property
    def terms(self) -> list[tuple[str, int]]:
        """The polynomial and the lag of each coefficient, in the order in which models hold them."""
        return [(factor, lag) for factor in FACTORS for lag in getattr(self, factor)]

    @property
    def lost_to_differences(self) -> int:
        """The number of first values that the differences use up."""
        return self.differences + self.season

    @property
    def warm_up(self) -> int:
        """The number of first observations that only start the recursion and have no residual."""
        return self.lost_to_differences + max(self.ar, default=0) + max(self.seasonal_ar, default=0)

    @property
    def state_size(self) -> int:
        """The number of values in the state of the model's Kalman filter."""
        moving = max(self.ma, default=0) + max(self.seasonal_ma, default=0) + 1
        return max(self.warm_up, self.lost_to_differences + moving)

    @property
    def min_observations(self) -> int:
        """The shortest series that reaches past every lag and leaves five residuals for each coefficient."""
        longest_ma = max(self.ma + self.seasonal_ma, default=0)
        return self.warm_up + longest_ma + max(24, 5 * len(self.terms))

    def without(self, factor: str, lag: int) -> "SarimaOrder":
        """This order less one lag of a polynomial, such as `without("ar", 2)`."""
        return self.model_copy(update={factor: tuple(kept for kept in getattr(self, factor) if kept != lag)})

    def __str__(self) -> str:
        """The notation of the 2015 paper, such as ARIMA({1, 3-7, 9}, 0, {1-4})."""
        plain = f"{_as_ranges(self.ar)}, {self.differences}, {_as_ranges(self.ma)}"
        if not (self.season or self.seasonal_ar or self.seasonal_ma):
            return f"ARIMA({plain})"
        return f"SARIMA({plain}, {self.season}, {_as_ranges(self.seasonal_ar)}, {_as_ranges(self.seasonal_ma)})"


def _as_ranges(lags: tuple[int, ...]) -> str:
    firsts = [lag for lag in lags if lag - 1 not in lags]
    lasts = [lag for lag in lags if lag + 1 not in lags]
    ranges = [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)]
    return "{" + ", ".join(ranges) + "}"
