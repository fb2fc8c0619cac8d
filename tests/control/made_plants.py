"""Plants with known figures, and the logs that their noisy, rounded meters would write.

The simulation is a plain loop over minutes. It shares no code with the product's plant, so that each checks the other.
"""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

MEAN_LOAD, SOLAR_RATING, CONVERTER, NAMEPLATE = 60.0, 220.0, 130.0, 600.0
RATINGS = {"big": 140.0, "small": 100.0}
DATA_SHEET = {"big": (9.0, 0.25), "small": (6.5, 0.255)}  # litres an hour without load, and for each kWh
FIRST_DAY = "2024-04-01"


@dataclass(frozen=True)
class MadePlant:
    """The truth. Levels are states of charge. The two engines take turns, a day or two each."""

    capacity: float = 480.0
    round_trip: float = 0.84
    self_discharge: float = 0.0
    constant: float = 2.0
    load_share: float = 0.05
    fuel_factors: tuple[float, float] = (1.12, 1.05)
    start_minutes: int = 2
    least_share: float = 0.3
    start_at: float = 0.3
    stop_at: float = 0.55
    charge_power: float | None = 25.0
    """Above the net load. Without it, the engines run at `run_level` of their rating."""
    run_level: float = 0.85
    taper_from: float | None = None
    """The charge from which the battery takes less and less, down to a tenth of its power when full."""

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng([seed, 1])
        start_at = rng.uniform(0.25, 0.4)
        return cls(
            capacity=NAMEPLATE * rng.uniform(0.65, 1.05),
            round_trip=rng.uniform(0.76, 0.94),
            self_discharge=rng.choice([0.0, 3e-4]),
            constant=rng.uniform(0, 4),
            load_share=rng.uniform(0, 0.1),
            fuel_factors=tuple(rng.uniform(0.9, 1.25, 2)),
            start_minutes=int(rng.integers(1, 5)),
            start_at=start_at,
            stop_at=start_at + rng.uniform(0.15, 0.35),
            charge_power=rng.choice([None, rng.uniform(10, 35)]),
            run_level=rng.uniform(0.75, 1.0),
        )

    def litres_an_hour(self, name, power):
        no_load, slope = DATA_SHEET[name]
        return self.fuel_factors[list(RATINGS).index(name)] * (no_load + slope * power)

    def run(self, days, seed=0):
        """What really happened in each minute. `charge` is that at the minute's start."""
        load, sun = _load_and_sun(days, np.random.default_rng([seed, 2]))
        each_way, charge, engine, waited, rows = self.round_trip**0.5, 0.6, None, 0, []
        for minute, (drawn, available) in enumerate(zip(load.tolist(), sun.tolist(), strict=True)):
            if engine is None and charge <= self.start_at:
                engine, waited = ("big", "big", "small", "big", "small")[(minute + 720) // 1440 % 5], 0
            elif engine and charge >= self.stop_at:
                engine = None
            needed, made, least = drawn * (1 + self.load_share) + self.constant, 0.0, 0.0
            if engine and waited >= self.start_minutes:
                least, most = self.least_share * RATINGS[engine], RATINGS[engine]
                wanted = self.run_level * most if self.charge_power is None else needed - available + self.charge_power
                made = min(max(wanted, least), most)
            waited += 1
            room = min(CONVERTER, (1 - charge) * self.capacity * 60 / each_way)
            if self.taper_from is not None:
                room = min(room, CONVERTER * (0.1 + 0.9 * (1 - charge) / (1 - self.taper_from)))
            made -= min(max(made + available - needed - room, 0.0), made - least)
            solar = available - max(made + available - needed - room, 0.0)
            battery, fuel = needed - made - solar, self.litres_an_hour(engine, made) if engine else 0.0
            is_big = engine == "big"
            rows.append(
                (solar, battery, charge, made * is_big, made * (not is_big), fuel * is_big, fuel * (not is_big))
            )
            drain = battery / each_way if battery > 0 else battery * each_way
            charge -= (drain / self.capacity + self.self_discharge * charge) / 60
        columns = ["solar", "battery", "charge", "big", "small", "big_fuel", "small_fuel"]
        times = pd.date_range(FIRST_DAY, periods=len(load), freq="1min", name="time")
        return pd.DataFrame(rows, times, columns).assign(load=load, available=sun)


def _wandering(rng, count, minutes):
    """Standard normal noise that lasts for about so many minutes."""
    memory = np.exp(-1 / minutes)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(count))


def _load_and_sun(days, rng):
    hour = np.arange(1440 * days) / 60 % 24
    shape = 1 + 0.25 * np.sin(2 * np.pi * (hour - 9) / 24) + 0.3 * np.exp(-(((hour - 19.5) / 1.8) ** 2))
    load = MEAN_LOAD * shape * (1 + 0.07 * _wandering(rng, len(hour), 300) + 0.04 * _wandering(rng, len(hour), 5))
    clouds = 1 / (1 + np.exp(-1.2 - 1.3 * _wandering(rng, len(hour), 900) - 0.5 * _wandering(rng, len(hour), 15)))
    return load, SOLAR_RATING * np.sin(np.pi * (hour - 6) / 12).clip(0) * clouds


def metered(truth, seed=0, minutes=1):
    """The log, with a row every so many minutes.

    Powers have 1 % of noise and are rounded to 0.1 kW. The gauge is read every ten minutes in whole percent, with an
    error of 0.4 points that lasts for hours. Fuel is a flow with 3 % of noise, and a counter of whole litres.
    """
    rng = np.random.default_rng([seed, 3])
    means = truth.resample(f"{minutes}min").mean()

    def read(column, noise=0.01):
        return (means[column] * (1 + noise * rng.standard_normal(len(means)))).round(1)

    log = pd.DataFrame({name: read(name) for name in ("load", "solar", "available", "big", "small", "battery")})
    gauge = (100 * truth["charge"] + 0.4 * _wandering(rng, len(truth), 180)).round().clip(0, 100)
    log["soc"] = gauge[:: max(10, minutes)]
    for name in RATINGS:
        log[f"{name}_flow"] = read(f"{name}_fuel", 0.03)
    log["counter"] = np.floor(5000 + ((truth["big_fuel"] + truth["small_fuel"]).cumsum() / 60).shift(fill_value=0))
    return log


def site_text(logs=("soc", "battery", "flows"), plant_step="1min"):
    """The plant as its nameplates describe it, with these logs besides the load, the sun and the engines."""

    def history(column, **keys):
        more = "".join(f", {key} = {json.dumps(value)}" for key, value in keys.items())
        return f'{{ file = "log.csv", column = "{column}"{more} }}'

    lines = ['dispatch_step = "5min"', f'plant_step = "{plant_step}"', "auto_start = true", "lost_load_cost = 10"]
    lines += [f"fuel_history = {history('counter', unit='l', cumulative=True)}"] * ("counter" in logs)
    lines += ["[load.village]", f"history = {history('load')}", "[solar.array]", f"max_power = {SOLAR_RATING}"]
    lines += [f"history = {history('available', available=True) if 'available' in logs else history('solar')}"]
    for name, rating in RATINGS.items():
        no_load, slope = DATA_SHEET[name]
        curve = [[power, no_load + slope * power] for power in (rating / 4, rating)]
        lines += [
            f"[generator.{name}]",
            f"max_power = {rating}",
            f"min_power = {0.3 * rating}",
            f"fuel_curve = {curve}",
        ]
        lines += ["fuel_price = 1.3", "start_cost = 2", f"history = {history(name)}"]
        lines += [f"fuel_history = {history(name + '_flow', unit='l/h')}"] * ("flows" in logs)
    lines += ["[storage.battery]", f"capacity = {NAMEPLATE}  # on the nameplate", 'min_energy = "20%"']
    lines += ['max_energy = "100%"', f"max_charge = {CONVERTER}", f"max_discharge = {CONVERTER}", "grid_forming = true"]
    lines += ["charge_efficiency = 0.97", "discharge_efficiency = 0.97"]
    lines += [f"charge_history = {history('soc', unit='%')}"] * ("soc" in logs)
    lines += [f"history = {history('battery')}"] * ("battery" in logs)
    return "\n".join([*lines, ""])


def as_table(log, logs=("soc", "battery", "flows")):
    """The log with the columns that `control.calibrate` takes. `daily` in `logs` is the engines' fuel by the day."""
    table = log[["big", "small", *(["battery"] if "battery" in logs else [])]].assign(village=log["load"])
    table["array.available" if "available" in logs else "array"] = log["available" if "available" in logs else "solar"]
    if "soc" in logs:
        table["battery.charge"] = log["soc"] / 100
    for name in RATINGS if "flows" in logs else ():
        table[f"{name}.fuel"] = log[f"{name}_flow"]
    flow = log["counter"].diff().shift(-1) * (pd.Timedelta("1h") / (log.index[1] - log.index[0]))
    if "counter" in logs or "daily" in logs:
        table["fuel"] = flow.groupby(log.index.date).transform("mean") if "daily" in logs else flow
    return table


def nameplate_grid():
    """The same description as `site_text`, for the library."""
    from control import Generator, Load, Microgrid, Renewable, Storage

    engines = {
        name: Generator(
            max_power=rating,
            min_power=0.3 * rating,
            fuel_curve=[(power, DATA_SHEET[name][0] + DATA_SHEET[name][1] * power) for power in (rating / 4, rating)],
            fuel_price=1.3,
            start_cost=2,
        )
        for name, rating in RATINGS.items()
    }
    limits = {
        "max_charge": CONVERTER,
        "max_discharge": CONVERTER,
        "min_energy": 0.2 * NAMEPLATE,
        "max_energy": NAMEPLATE,
    }
    return Microgrid(
        dispatch_step="5min",
        auto_start=True,
        loads={"village": Load()},
        renewables={"array": Renewable(max_power=SOLAR_RATING)},
        generators=engines,
        storage={"battery": Storage(**limits, charge_efficiency=0.97, discharge_efficiency=0.97, grid_forming=True)},
    )
