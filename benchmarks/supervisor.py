"""How soon the service names injected faults, and how often it raises a false alarm on a real plant's log.

python benchmarks/supervisor.py faults [--days 30] [--hours 12] [--lasts 4]
python benchmarks/supervisor.py appledore [--days 17] [--site FITTED] [--threshold]

`faults` runs the example, with its wind and sun metered as power and no automatic starts, under the service's control.
Meters have 1 % of noise, and the gauge counts in whole percent. Every so many hours the next fault begins. It
lasts for some hours after it has become detectable, or for a day if it does not, and is then printed. When it becomes
detectable is judged from the plant's true values alone:

- a gauge, once it is 6 % of the capacity from the truth;
- a meter, once it is wrong by a quarter of the load and by 40 kW, if the battery is not so full or busy that
  curtailment could explain it, and provided that this holds for two dispatch steps;
- an engine, once it is ordered to run.

`appledore` fits the site file to the first half of July 2021, and feeds the service the rest as advice only. Every
alarm about the plant or a coming blackout counts as false, but for those about readings that the log does lack. With
`--threshold` the supervisor runs alone, which is fifty times quicker: in place of the controller's orders, the diesel
is ordered whenever the battery is within 4 % of its floor, and the series are not judged by their own history.
"""

import argparse
import logging
import re
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, shared

from control import Outcome, State, run_plant
from control.orders.audit import as_decision
from pipelines import Site, Workspace, calibrate_site, load_site
from pipelines.service.actions import Actions
from pipelines.service.chores import Folders
from pipelines.service.health import standing_alarms
from pipelines.service.journal.journal import Journal
from pipelines.service.readings import Reading, local_text, millis
from pipelines.service.records import Advice
from pipelines.service.server import running
from pipelines.service.station import Station
from pipelines.stages.history import read_histories

STEP = timedelta(minutes=5)
ABOUT_THE_PLANT = ("gauge_", "generator_failed", "imbalance", "load_sign", "capacity_drift", "fuel_drift", "known_load")
ABOUT_A_SERIES = ("suspect_readings", "no_output", "outage")
WARNINGS = ("decision", "blackout_ahead")


@dataclass(frozen=True)
class Fault:
    """`false(true, first)` is the reading, given the true value and the one at which the fault began."""

    name: str
    part: str
    unit: str
    false: Callable[[float, float], float] = lambda true, first: true


FAULTS = (
    Fault("Gauge frozen", "gauge", "battery", lambda true, first: first),
    Fault("Engine does not start", "engine", "small"),
    Fault("Battery meter with the wrong sign", "meter", "battery", lambda true, first: -true),
    Fault("Gauge leaps to full and sticks", "gauge", "battery", lambda true, first: 100),
    Fault("Load meter with the wrong sign", "meter", "village", lambda true, first: -true),
    Fault("Engine stops by itself", "running engine", "small"),
    Fault("Gauge drops to zero", "gauge", "battery", lambda true, first: 0),
    Fault("Load meter reads half", "meter", "village", lambda true, first: true / 2),
    Fault("Engine's meter dead", "meter", "small", lambda true, first: 0),
    Fault("Gauge as a fraction", "gauge", "battery", lambda true, first: true / 100),
    Fault("Battery meter stuck", "meter", "battery", lambda true, first: first),
    Fault("Engine's meter in watts", "meter", "small", lambda true, first: 1000 * true),
    Fault("Load meter dead", "meter", "village", lambda true, first: 0),
    Fault("Wind meter dead", "meter", "turbine", lambda true, first: 0),
)


@dataclass
class Episode:
    """One injected fault. `began` is when it first made a difference."""

    fault: Fault
    first: float | None = None
    began: pd.Timestamp | None = None
    detectable: pd.Timestamp | None = None
    showed: pd.Timestamp | None = None
    named: pd.Timestamp | None = None
    shed_until_named: float = 0.0
    shed_later: float = 0.0
    others_blamed: set[str] = field(default_factory=set)

    @property
    def steps(self) -> int | str:
        """From when it became detectable until it was named."""
        return max((self.named - self.detectable) // STEP, 0) if self.named else "never"

    def __str__(self) -> str:
        steps = f"named after {self.steps} steps" if self.detectable else "not detectable"
        shed, others = self.shed_until_named + self.shed_later, sorted(self.others_blamed) or "none"
        return (
            f"{self.detectable or self.began}  {self.fault.name}: {steps}, {shed:.1f} kWh shed, others blamed: {others}"
        )


@contextmanager
def service_of(site: Site, folder: Path) -> Iterator[Station]:
    with running(site, Folders(folder / "data", folder / "cache", 1), by_readings=True) as service:
        yield service.station


@contextmanager
def supervisor_of(site: Site, folder: Path) -> Iterator[Station]:
    class Alone(Station):
        def announce(self, seconds: float) -> None:
            now, store = self.now(), site.storage["battery"]
            self.supervisor.watch(now, self.orders.advice, self.orders.mode)
            self.supervisor.review(now, self.orders.advice)
            run = self.supervisor.meters.energy(now)["battery"] < store.min_energy + 0.04 * store.full_energy
            orders = {"generator": {"diesel": {"run": run, "power": 20.0 * run}}, "storage": {"battery": {"power": 0}}}
            period = {"time": local_text(now, site), "until": local_text(now + millis(STEP), site)}
            standing_alarms(self)
            self.orders.give(Advice(period | {"orders": orders, "reasons": []}))

    with closing(Journal(folder / "data")) as journal:
        yield Alone(site, journal, by_readings=True)


def example_in_power(folder: Path, days: float) -> tuple[Site, pd.DataFrame]:
    """The site with files that end where the run begins, and the powers from there on."""
    example = load_site()
    series = {name: each["value"] for name, each in read_histories(example, Workspace()).series.items()}
    power = pd.DataFrame(
        {name: each.copy(data=example.spec(name).to_power(each.values)).to_series() for name, each in series.items()}
    )
    power = power.tz_localize("UTC").interpolate().dropna()
    start = power.index[-1].floor("D") - timedelta(days=59)
    power[power.index < start].add_suffix("_kw").to_csv(folder / "log.csv", index_label="time")
    keys = {
        f"{example.key_of(name)}.history": {"file": str(folder / "log.csv"), "column": f"{name}_kw"} for name in power
    }
    site = example.with_keys(keys | {"auto_start": False, "service.mode": "control", "service.wait_for_solver": "5min"})
    return site, power[start - timedelta(hours=1) : start + timedelta(days=days)].resample(STEP).interpolate()[start:]


def inject_faults(folder: Path, days: float, hours: float, lasts: timedelta) -> None:
    site, power = example_in_power(folder, days)
    grid, rng, faults = site.grid.at_step(STEP), np.random.default_rng(0), cycle(FAULTS)
    state, true = State.initial(grid), dict(power.iloc[0])
    episodes: list[Episode] = []
    episode, due, clean_from = None, power.index[0] + timedelta(hours=2), power.index[0]
    false_alarms, shed_otherwise = {}, 0.0
    with service_of(site, folder) as station:
        for time, series in power.iterrows():
            if episode and time >= (episode.detectable + lasts if episode.detectable else due + timedelta(days=1)):
                print(episode, file=sys.stderr)
                if episode.fault.unit in station.supervisor.fleet.failures():
                    Actions(station, "Mechanic").return_to_service(episode.fault.unit)
                due = max(time + timedelta(hours=2), (episode.began or time) + timedelta(hours=hours))
                episode, clean_from = None, time + timedelta(hours=1.5)
            if episode is None and time >= due:
                episodes.append(episode := Episode(next(faults)))
            sent = {name: value * rng.normal(1, 0.01) for name, value in true.items()}
            percent = 100 * state.energy["battery"] / site.storage["battery"].full_energy
            gauge = falsify(episode, time, sent, true, percent) if episode else round(percent)
            stamp, energy = millis(time), gauge / 100 * site.storage["battery"].full_energy
            readings = [Reading("reading", name, stamp, float(value)) for name, value in sent.items()]
            readings += [Reading("on", name, stamp, float(on)) for name, on in state.on.items()]
            station.inbox.receive([*readings, Reading("energy", "battery", stamp, energy)])
            alarms = [each for each in standing_alarms(station) if each.code.startswith(ABOUT_THE_PLANT)]
            if episode and episode.began:
                if not episode.named and any(each.subject == episode.fault.unit for each in alarms):
                    episode.named = time
                episode.others_blamed |= {
                    f"{each.subject} ({each.code})"
                    for each in alarms
                    if each.subject not in ("", episode.fault.unit) and each.began >= millis(episode.began)
                }
            elif time >= clean_from:
                false_alarms |= {each.id: each for each in alarms if each.began >= millis(clean_from)}

            orders, plant = station.orders.advice.orders, grid
            if episode and "engine" in episode.fault.part:
                name = episode.fault.unit
                if not episode.began and orders.on[name] and state.on[name] == (episode.fault.part != "engine"):
                    episode.began = episode.detectable = time
                plant = grid.impaired({name: 0}) if episode.began else grid
            now = replace(state, time=time.tz_convert(None).to_pydatetime())
            outcome = run_plant(plant, now, as_decision(orders.units), series.values)
            state, true = outcome.state, dict(outcome.power) | dict(series)
            shed = shed_beside_a_spare(outcome, episode)
            if episode and episode.began and episode.named:
                episode.shed_later += shed
            elif episode and episode.began:
                episode.shed_until_named += shed
            else:
                shed_otherwise += shed
    report(episodes)
    print(f"\nFalse alarms between faults: {[each.message for each in false_alarms.values()] or 0}")
    print(f"kWh shed between faults, for want of automatic starts: {shed_otherwise:.1f}")


def falsify(episode: Episode, time: pd.Timestamp, sent: dict, true: dict, percent: float) -> float:
    """Change what is sent, note when the fault shows, and return the gauge's reading."""
    fault, gauge = episode.fault, round(percent)
    if "engine" in fault.part:
        return gauge
    value = gauge if fault.part == "gauge" else sent.get(fault.unit, 0.0)
    episode.first = value if episode.first is None else episode.first
    false = fault.false(value, episode.first)
    if abs(false - value) > (0.5 if fault.part == "gauge" else 20):
        episode.began = episode.began or time
    if fault.part == "gauge":
        episode.detectable = episode.detectable or (time if abs(false - percent) >= 6 else None)
        return false
    sent[fault.unit] = false
    could_be_curtailing = percent >= 85 or true.get("battery", 0.0) <= -340
    shows = abs(false - value) > max(true["village"] / 4, 40) and not could_be_curtailing
    episode.detectable = episode.detectable or (episode.showed if shows else None)
    episode.showed = time if shows else None
    return gauge


def shed_beside_a_spare(outcome: Outcome, episode: Episode | None) -> float:
    """The kWh that were not served while a sound generator stood still."""
    broken = episode.fault.unit if episode and episode.began and "engine" in episode.fault.part else None
    return outcome.unserved / 12 * any(not on and name != broken for name, on in outcome.state.on.items())


def report(episodes: list[Episode]) -> None:
    by_fault = defaultdict(list)
    for episode in episodes:
        if episode.began:
            by_fault[episode.fault.name].append(episode)
    rows = []
    for name, each in by_fault.items():
        shown = [one for one in each if one.detectable]
        steps, others = ", ".join(str(one.steps) for one in shown), sum(bool(one.others_blamed) for one in each)
        shed = (f"{sum(getattr(one, key) for one in each):.1f}" for key in ("shed_until_named", "shed_later"))
        rows.append((name, len(each), steps or "not detectable", others, *shed))
    header = ["Fault", "Injected", "Dispatch steps until named", "Times that another unit was blamed too"]
    print_table([*header, "kWh shed until named", "kWh shed later"], rows)


def feed_appledore(folder: Path, days: float, fitted: Path | None, alone: bool) -> None:
    file, start = shared("data/appledore_2021_07_1min.csv.gz"), pd.Timestamp("2021-07-15")
    log = pd.read_csv(file, index_col="time", parse_dates=True)
    gauge = {"storage.battery.charge_history": {"file": str(file), "column": "soc_percent", "unit": "%"}}
    site = (
        load_site(fitted) if fitted else calibrate_site(load_site(shared("sites/appledore.toml"), gauge), days=14).site
    )
    log[log.index < start].to_csv(folder / "log.csv")
    site = site.with_keys({f"{site.key_of(name)}.history.file": str(folder / "log.csv") for name in site.series})
    columns = {name: each.history.column for name, each in site.series.items()} | {"diesel": "diesel_kw"}
    log = log[start : start + timedelta(days=days)].tz_localize(site.timezone)
    capacity = site.storage["battery"].full_energy
    with (supervisor_of if alone else service_of)(
        site.with_keys({"service.wait_for_solver": "5min"}), folder
    ) as station:
        batch: list[Reading] = []
        for time, row in zip(log.index, log.to_dict("records"), strict=True):
            values = {("reading", name): row[column] for name, column in columns.items()}
            values["on", "diesel"] = np.heaviside(row["diesel_kw"] - 1, 0)
            values["energy", "battery"] = row["soc_percent"] / 100 * capacity
            batch += [Reading(*key, millis(time), float(value)) for key, value in values.items() if np.isfinite(value)]
            if time.minute % 5 == 0 and batch:
                station.inbox.receive(batch)
                batch = []
            if (time.hour, time.minute) == (23, 59):
                print(f"{time:%d %b}: {dict(Counter(each.code for each in station.journal.alarms()))}", file=sys.stderr)
        alarms = station.journal.alarms()
    false = [each for each in alarms if each.code.startswith((*ABOUT_THE_PLANT, *ABOUT_A_SERIES, *WARNINGS))]
    for each in false:
        print(f"{each.to_dict(site)['began']}  {re.sub(r'(?<=[.]) .*', '', each.first_message)}")
    print_table(["Alarm", "Times raised"], Counter(each.code for each in alarms).most_common())
    print(f"\nFalse alarms a week: {7 * len(false) / ((log.index[-1] - log.index[0]) / timedelta(days=1)):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["faults", "appledore"])
    parser.add_argument("--days", type=float)
    parser.add_argument("--hours", type=float, default=12, help="from one fault to the next")
    parser.add_argument("--lasts", type=float, default=4, help="the hours that a fault lasts")
    parser.add_argument("--site", type=Path, help="a fitted site file of Appledore, to save fitting one")
    parser.add_argument("--threshold", action="store_true")
    options = parser.parse_args()
    logging.getLogger("skerry").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        if options.what == "faults":
            inject_faults(Path(scratch), options.days or 30, options.hours, timedelta(hours=options.lasts))
        else:
            feed_appledore(Path(scratch), options.days or 17, options.site, options.threshold)


if __name__ == "__main__":
    main()
