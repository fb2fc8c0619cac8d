"""The tables of a site file that say how to forecast, and from what weather."""

import re
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from control.fields import Description, Duration
from forecast import SarimaOrder
from forecast.forecasters.registry import check_forecaster_name
from forecast.history import WeatherSource
from forecast.spec import check_holidays
from pipelines.errors import SiteError
from scenarios.selection import MAX_PATHS

DAY = timedelta(days=1)
MAX_PLACES = 8
# The columns of the downloaded file that each kind of series learns from.
DOWNLOADED_COLUMNS = {
    "load": ("temperature_c", "ghi_w_m2", "wind_speed_10m_m_s"),
    "wind": ("wind_speed_100m_m_s", "wind_from_100m_deg", "wind_speed_10m_m_s", "temperature_c"),
    "solar": ("ghi_w_m2", "direct_w_m2", "cloud_cover_pct", "temperature_c", "humidity_pct", "precipitation_mm"),
}
# Those that are also fetched for further places.
PLACE_COLUMNS = {"load": (), "wind": ("wind_speed_100m_m_s", "wind_from_100m_deg"), "solar": ("ghi_w_m2",)}


def _web_address(address: str) -> str:
    parts = urlsplit(address)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.fragment or parts.port == 0:
        raise ValueError('it must be an address without a query, such as "https://api.open-meteo.com/v1/forecast"')
    return address


Method = Annotated[str, AfterValidator(check_forecaster_name)]
Holidays = Annotated[str, AfterValidator(check_holidays)]
Address = Annotated[str, AfterValidator(_web_address)]
Coordinates = tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]]


class OpenMeteo(Description):
    """`[forecast.open_meteo]`: the file that `skerry weather` keeps, and where it gets its content."""

    file: str = Field(default="open-meteo.csv", min_length=1)
    model: str = Field(default="ecmwf_ifs", pattern=r"^[a-z0-9_]+$")
    places: dict[str, Coordinates] = Field(default_factory=dict, max_length=MAX_PLACES)
    url: Address | None = None
    runs_url: Address | None = None

    @field_validator("places")
    @classmethod
    def _plain_names(cls, places: dict[str, Any]) -> dict[str, Any]:
        for name in places:
            if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name == "site":
                raise ValueError(f"{name!r} cannot name a place. Use a to z, 0 to 9 and _, and not the name 'site'")
        return places

    def sources(self, kind: str, folder: Path) -> tuple[WeatherSource, ...]:
        """The file, once it exists, with those of its columns that this kind of series learns from."""
        try:
            with (folder / self.file).open(encoding="utf-8", errors="replace") as file:
                header = [file.readline(10_000) for _ in range(2)][-1].strip().split(",")
        except FileNotFoundError:
            return ()
        if header[:2] != ["issued", "time"]:
            raise SiteError(
                f"{folder / self.file} was not written by `skerry weather`. Correct forecast.open_meteo.file."
            )
        further = [f"{column}_at_{place}" for place in self.places for column in PLACE_COLUMNS[kind]]
        if not (columns := tuple(name for name in (*DOWNLOADED_COLUMNS[kind], *further) if name in header)):
            return ()
        return (WeatherSource(file=self.file, columns=columns, issued="issued", time_column="time", stamp="start"),)


class _Inputs(Description):
    """What forecasts are made from beside the history."""

    weather: WeatherSource | None = None
    more_weather: tuple[WeatherSource, ...] = Field(default=(), max_length=MAX_PLACES)
    holidays: Holidays | None = None
    special_days: tuple[date, ...] | None = None

    @property
    def sources(self) -> tuple[WeatherSource, ...]:
        return (self.weather, *self.more_weather) if self.weather else self.more_weather


class SeriesForecast(_Inputs):
    """`[forecast.series.NAME]`: where one series departs from `[forecast]`."""

    method: Method | None = None
    order: SarimaOrder | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.order is not None and self.method not in (None, "sarima", "sarimax"):
            raise ValueError(f'order is for the method "sarima" or "sarimax", not {self.method!r}; remove one of them')
        return self


class ForecastSettings(_Inputs):
    method: Method = "default"
    paths: Annotated[int, Field(ge=1, le=MAX_PATHS)] = 500
    refit: Duration = timedelta(days=28)
    pretrained_model: str | None = Field(default=None, min_length=1)
    """A folder with the weights of Chronos-2, relative to the site file. By default they are downloaded once."""
    open_meteo: OpenMeteo | None = None
    series: dict[str, SeriesForecast] = Field(default_factory=dict)

    def weather_sources(self, name: str, kind: str, folder: Path) -> tuple[WeatherSource, ...]:
        """A series' own weather files or else the common ones, and the downloaded file once it exists."""
        sources = self.series.get(name, SeriesForecast()).sources or self.sources
        if self.open_meteo and all(source.issued is not None for source in sources):
            return (*sources, *self.open_meteo.sources(kind, folder))
        return sources

    def calendar_of(self, name: str) -> dict[str, Any]:
        """The fields of `SeriesSpec` that name a load's unusual days."""
        own = self.series.get(name, SeriesForecast())
        days = self.special_days if own.special_days is None else own.special_days
        return {"holidays": own.holidays or self.holidays, "special_days": days or ()}

    @field_validator("refit")
    @classmethod
    def _whole_days(cls, refit: timedelta) -> timedelta:
        if not refit or refit % DAY or refit > 3650 * DAY:
            raise ValueError('it must be a whole number of days, from "1 day" to "3650 days"')
        return refit
