"""The measured series on which `young_sites.py` and `forecast_quality.py` score forecasters."""

from dataclasses import dataclass
from datetime import timedelta

import xarray as xr
from common import shared

from forecast import SeriesSpec
from forecast.history import HistorySource, read_history

HOUR = timedelta(hours=1)
EL_HIERRO, TRADE_STREET = "el_hierro_2016_2017_10min.csv", "ucsd_trade_street_2016_2018_15min.csv"
RYE, HOME = "rye_hackathon_2020_2021_1h.csv", "solarhome_30min.csv.gz"
HAUTE_BORNE, GOLDEN = "la_haute_borne_2014_2015_10min.csv", "nrel_golden_poa_2021_2022_15min.csv"
FARMS, PLANTS = "gefcom2012_wind_power_1h.csv.gz", "gefcom2014_solar_power_1h.csv.gz"


@dataclass(frozen=True)
class Case:
    """One column of a file in the data folder."""

    name: str
    kind: str
    file: str
    column: str
    timezone: str = "UTC"
    max_power: float | None = None
    unit: str = "kW"  # powers keep the file's own unit, whatever it is

    @property
    def step(self) -> timedelta:
        return HOUR if "_1h" in self.file else HOUR / 2

    def read(self) -> tuple[SeriesSpec, xr.DataArray]:
        source = HistorySource(file=self.file, column=self.column, unit=self.unit)
        history = read_history(source, step=self.step, power_unit="kW", timezone=self.timezone, folder=shared("data"))
        own = {key: getattr(self, key) for key in ("name", "kind", "max_power", "timezone")}
        return SeriesSpec(quantity=history.attrs["quantity"], **own), history["value"].where(~history["bridged"])


# The constants for short histories were chosen on these series, and on none of the next.
TRIAL = [
    Case("St Mary's load", "load", "st_marys_alaska_load_15min.csv", "load_kw", "America/Anchorage"),
    Case("El Espino load", "load", "el_espino_load_5min.csv.gz", "load_kw", "America/La_Paz"),
    Case("Victoria load", "load", "victoria_2012_2014_30min.csv", "load_mw", "Australia/Melbourne"),
    Case("Rye load", "load", RYE, "load_kw", "Europe/Oslo"),
    Case("Dix load", "load", "studer_dix_2020_1min.csv.gz", "load_kw"),
    Case("El Hierro wind", "wind", EL_HIERRO, "wind_mw", "Atlantic/Canary", 11.5),
    Case("Mast speed", "wind", "brightwind_mast_2016_2017_10min.csv", "wind_speed_80m_m_s", "UTC", 900, "m/s"),
    Case("Farm 1", "wind", FARMS, "farm1_pu", max_power=1),
    Case("Trade Street solar", "solar", TRADE_STREET, "pv_kw", "America/Los_Angeles", 250),
    Case("Solar plant 1", "solar", PLANTS, "zone1_pu", max_power=1),
    Case("Rye solar", "solar", RYE, "pv_kw", max_power=86.4),
]
HELD_OUT = [
    Case("El Hierro load", "load", EL_HIERRO, "load_mw", "Atlantic/Canary"),
    Case("Trade Street load", "load", TRADE_STREET, "derived_load_kw", "America/Los_Angeles"),
    Case("Chevak load", "load", "chevak_2016_2017_1min.csv.gz", "derived_load_kw", "America/Anchorage"),
    Case("Sydney house load", "load", HOME, "load_kw", "Etc/GMT-10"),
    Case("Haute Borne wind", "wind", HAUTE_BORNE, "wind_kw", max_power=2050),
    Case("Rye wind", "wind", RYE, "wind_kw", max_power=225),
    Case("Golden irradiance", "solar", GOLDEN, "poa_irradiance_w_m2", "UTC", 100, "W/m2"),
    Case("Sydney house solar", "solar", HOME, "pv_kw", "Etc/GMT-10", 4),
]
_BY_NAME = {case.name: case for case in (*TRIAL, *HELD_OUT)}
WITH_A_YEAR = [
    *(_BY_NAME[f"{site} load"] for site in ("El Hierro", "St Mary's", "Victoria", "Trade Street", "Rye")),
    *(_BY_NAME[name] for name in ("El Hierro wind", "Mast speed")),
    Case("Haute Borne speed", "wind", HAUTE_BORNE, "wind_speed_80m_m_s", max_power=2050, unit="m/s"),
    *(_BY_NAME[name] for name in ("Haute Borne wind", "Rye wind")),
    *(_BY_NAME[name] for name in ("Trade Street solar", "Golden irradiance", "Rye solar")),
]
