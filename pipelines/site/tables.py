"""The top level of a site file, and its tables of settings."""

from collections.abc import Iterable
from datetime import timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import BeforeValidator, Field, field_validator, model_validator

from control.fields import Description, Duration, NonNegative, Positive, Share
from control.microgrid.grid import Microgrid
from control.microgrid.network import Line
from control.microgrid.station import StationUse
from control.settings import MAX_HORIZON, ControlSettings
from pipelines.errors import suggest
from pipelines.site.actual import Actual
from pipelines.site.forecasting import ForecastSettings
from pipelines.site.investment import AS_IT_IS, EconomicsTable, Option
from pipelines.site.series import key_series
from pipelines.site.service import ServiceSettings
from pipelines.site.units import NAMED_TABLES, FuelHistory, UnitTables, share_in

FORMAT_VERSION = 1
DIESEL_CO2 = 2.68
"""In kg a litre: 0.84 kg of fuel, of which 87 % is carbon, at 44/12 kg of CO2 for each kg of carbon."""
DAY = timedelta(days=1)
MINUTE = timedelta(minutes=1)


def _percentage_as_share(given: object) -> object:
    return share if isinstance(given, str) and (share := share_in(given)) is not None else given


ShareOrPercentage = Annotated[Share, BeforeValidator(_percentage_as_share)]


class Reserve(Description):
    """`[reserve]`: the `reserve_share` of each unit that has none of its own, and whether to cover a trip."""

    load: ShareOrPercentage = 0.0
    """[share] Of the load."""
    wind: ShareOrPercentage = 0.0
    """[share] Of the power that wind units give."""
    solar: ShareOrPercentage = 0.0
    """[share] Of the power that solar units give."""
    largest_unit: bool = False
    """Also cover the loss of any one running generator or link."""


class StationTable(StationUse):
    """`[station]`, whose share may be written as a percentage."""

    load_share: Annotated[float, Field(gt=-1, le=1), BeforeValidator(_percentage_as_share)] = 0.0


class PlanSettings(Description):
    controller: str = "stochastic"
    """The controller of `skerry plan`."""
    schedule: Duration = timedelta(hours=6)
    """Length of the expected schedule. A longer one makes `plan` slower."""
    max_data_age: Duration = timedelta(hours=6)
    """`plan` refuses a history that ends earlier than this before the step."""
    max_state_age: Duration = timedelta(hours=1)
    """`plan --at` refuses an older state."""


class SiteFile(UnitTables):
    """The top level of the file."""

    _shares_keys_with = (Microgrid,)

    version: int = FORMAT_VERSION
    """Version of this format."""
    name: str = "Unnamed site"
    """Shown in reports. Default: the file's name."""
    timezone: str = "UTC"
    step: Duration = timedelta(minutes=30)
    dispatch_step: Duration | None = None
    plant_step: Duration | None = None
    """A replay runs the plant at this finer step, on finer readings where the history has them. It divides
    `dispatch_step`. Default: `dispatch_step`."""
    auto_start: bool = False
    power_unit: Literal["kW", "MW", "pu"] = "kW"
    """`"kW"`, `"MW"` or `"pu"`."""
    currency: str | None = None
    """A code or sign, such as `"EUR"`, shown with every sum of money."""
    co2_per_litre: NonNegative = DIESEL_CO2
    """[kg per litre] Turns litres of fuel into CO2 in reports. Default: 2.68, that of diesel."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """[degrees north] Sharpens the clear-sky envelope of solar forecasts."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """[degrees east] Goes with `latitude`."""
    lost_load_cost: Positive | None = None
    stored_energy_value: NonNegative | None = None
    spinning_reserve: NonNegative = 0.0
    min_generators_on: Annotated[int, Field(ge=0)] = 0
    saturating_droop: bool = True
    fuel_history: FuelHistory | None = None
    """[table] A [fuel meter](calibration.md#what-to-log) that the generators without one of their own share."""

    line: dict[str, Line] = Field(default_factory=dict)
    event: tuple[dict[str, Any], ...] = ()
    """[tables] What is known ahead, each under `[[event]]`: see [Events](events.md)."""

    station: StationTable = StationTable()
    actual: Actual = Actual()
    reserve: Reserve = Reserve()
    forecast: ForecastSettings = ForecastSettings()
    control: ControlSettings = ControlSettings()
    plan: PlanSettings = PlanSettings()
    service: ServiceSettings = ServiceSettings()
    economics: EconomicsTable = EconomicsTable()
    option: dict[str, Option] = Field(default_factory=dict)

    @field_validator("option")
    @classmethod
    def _named_options(cls, options: dict[str, Option]) -> dict[str, Option]:
        for name in options:
            if not name.strip() or not name.isprintable() or name == AS_IT_IS:
                raise ValueError(f"{name!r} cannot be the name of an option; rename it")
        return options

    @field_validator("event", mode="before")
    @classmethod
    def _list_of_events(cls, events: object) -> object:
        if isinstance(events, dict):
            raise ValueError("write [[event]] with double brackets above each event, and give its name as a key")
        return events

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            near = suggest(name, sorted(available_timezones()))
            advice = near if near.startswith("Did") else 'Give a name such as "Atlantic/Canary" or "UTC".'
            raise ValueError(f"{name!r} is not a known time zone. {advice}") from None
        return name

    @field_validator("currency")
    @classmethod
    def _short_text(cls, currency: str | None) -> str | None:
        if currency is not None and not (0 < len(currency.strip()) <= 12 and currency.isprintable()):
            raise ValueError('it must be a code or a sign of at most 12 characters, such as "EUR" or "$"')
        return currency and currency.strip()

    @field_validator("step", "dispatch_step", "plant_step")
    @classmethod
    def _divides_a_day(cls, step: timedelta | None) -> timedelta | None:
        if step is not None and (step < MINUTE or step % MINUTE or DAY % step):
            raise ValueError('it must be a whole number of minutes that divides a day, such as "10min" or "1h"')
        return step

    @model_validator(mode="after")
    def _check(self) -> Self:
        steps = [(key, step) for key in ("step", "dispatch_step", "plant_step") if (step := getattr(self, key))]
        for (long_key, long), (short_key, short) in pairwise(steps):
            if long % short:
                raise ValueError(f"{short_key} ({short // MINUTE} min) must divide {long_key} ({long // MINUTE} min)")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("latitude and longitude go together; give both or neither")
        for key, span in (("control.lookahead", self.control.lookahead), ("plan.schedule", self.plan.schedule)):
            if span > MAX_HORIZON * self.step:
                raise ValueError(f"{key} is {span // self.step:,} steps, and the limit is {MAX_HORIZON:,}; shorten it")
        self._check_names()
        return self

    def _check_names(self) -> None:
        kind_of: dict[str, str] = {}
        for kind in NAMED_TABLES:
            for name in getattr(self, kind):
                if not name.strip() or not name.isprintable():
                    raise ValueError(f"the name {name!r} in [{kind}] is blank or holds a control character; rename it")
                if kind_of.setdefault(name, kind) != kind:
                    raise ValueError(f"{name!r} names both a {kind_of[name]} and a {kind} table; rename one of them")
        series = [*self.load, *self.wind, *self.solar, *dict(key_series(self))]
        by_series: dict[str, Iterable[str]] = {
            "forecast.series": self.forecast.series,
            "control.error_bounds": self.control.error_bounds,
        }
        for key, table in by_series.items():
            for name in table:
                if name not in series:
                    raise ValueError(f"{key} names {name!r}, which has no history to forecast. {suggest(name, series)}")
        for name in self.actual.readings:
            if name not in (read := [*series, *self.storage]):
                raise ValueError(f"actual.readings names {name!r}, which is no series or store. {suggest(name, read)}")
        self.service.check_names(self.target_names)

    @property
    def target_names(self) -> dict[str, list[str]]:
        """The names that a live signal may go to: under `readings`, and in each table of units."""
        units = {kind: list(getattr(self, kind)) for kind in NAMED_TABLES if kind != "line"}
        return units | {"readings": [*(name for names in units.values() for name in names), *dict(key_series(self))]}
