"""Random plants in trouble, and a check of their orders that shares no code with the controller or the plant.

A plant is made of plain dictionaries. The check reads those, and the orders as JSON, with its own arithmetic.
"""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import product

import numpy as np

from control import ControlSettings, Microgrid, Outlook, Readings, State, issue_orders, make_controller

NOW = datetime(2024, 3, 5, 7)
TABLES = {"generators": "generator", "storage": "storage", "renewables": "renewable", "sinks": "sink", "links": "link"}
CONTROLLERS = ("stochastic", "stochastic", "load-following", "cycle-charging", "certainty-equivalent")
SLACK = 0.02


@dataclass
class Trouble:
    """A plant, what has failed in it, its state and its forecast (path, lead, series)."""

    plant: dict
    derated: dict
    energy: dict
    on: dict
    since: dict
    fan: np.ndarray
    controller: str


def random_trouble(seed):
    rng = np.random.default_rng(seed)
    draw, chance = rng.uniform, lambda share: bool(rng.random() < share)

    def outages():
        start = NOW + timedelta(hours=int(rng.choice([-1, 2])))
        return [{"start": start, "end": start + timedelta(hours=3)}] if chance(0.15) else []

    def generator():
        most = draw(40, 160)
        return {
            "max_power": most,
            "min_power": most * draw(0.1, 0.4),
            "running_cost": draw(2, 12),
            "energy_cost": draw(0.25, 0.35),
            "start_cost": draw(0, 8),
            "min_up_time": timedelta(hours=int(rng.choice([0, 0, 1, 2]))),
            "min_down_time": timedelta(hours=int(rng.choice([0, 0, 1]))),
            "start_time": timedelta(minutes=int(rng.choice([0, 0, 2]))),
            "must_run": chance(0.05),
            "outages": outages(),
        }

    def store():
        power = float(rng.choice([5, 40, 120]))
        return {
            "max_charge": power * draw(0.6, 1),
            "max_discharge": power,
            "min_energy": 0.2 * power,
            "max_energy": power * draw(1, 5),
            "charge_efficiency": draw(0.85, 1),
            "discharge_efficiency": draw(0.85, 1),
            "grid_forming": chance(0.4),
            "outages": outages(),
        }

    def link():
        most = draw(20, 120)
        limit = {"00:00": 1.5 * most, "06:00": most} if chance(0.5) else most
        return {"max_import": limit, "max_export": draw(0, 40), "import_price": draw(0.1, 0.5), "outages": outages()}

    def some(prefix, make, *counts):
        return {f"{prefix}{number}": make() for number in range(rng.choice(counts))}

    plant = {
        "loads": {"town": {}},
        "generators": some("diesel", generator, 1, 2, 2, 3),
        "storage": some("store", store, 0, 1, 1, 2),
        "renewables": some("wind", lambda: {"max_power": draw(50, 300), "outages": outages()}, 0, 1, 1, 2),
        "sinks": some(
            "boiler", lambda: {"max_power": draw(20, 90), "value": draw(0, 0.2), "outages": outages()}, 0, 0, 1
        ),
        "links": some("cable", link, 0, 0, 1),
        "dispatch_step": timedelta(minutes=int(rng.choice([5, 5, 30]))),
        "auto_start": chance(0.5),
        "saturating_droop": chance(0.5),
        "min_generators_on": int(chance(0.3)),
        "spinning_reserve": 15.0 * chance(0.2),
        "lost_load_cost": 20,
    }
    if chance(0.25):
        plant["lines"] = {"feeder": {"from_bus": "hill", "to_bus": "port", "max_power": draw(40, 120)}}
        for kind in (*TABLES, "loads"):
            for unit in plant[kind].values():
                unit["bus"] = "hill" if kind == "renewables" else "port"
        if not plant["renewables"]:
            del plant["lines"]
    derated = {}
    for name, unit in ((name, unit) for kind in TABLES for name, unit in plant[kind].items()):
        if chance(0.25):
            derated[name] = 0.0 if chance(0.6) else unit.get("min_power", 0) + draw(2, 20)
    stores, generators = plant["storage"].items(), plant["generators"]
    fill = {name: rng.choice([0, 0.03, draw(), draw(), 1]) for name, _ in stores}
    energy = {name: float(np.interp(fill[name], [0, 1], [u["min_energy"], u["max_energy"]])) for name, u in stores}
    on = {name: chance(0.5) and derated.get(name) != 0 for name in generators}
    since = {name: float(rng.choice([0.25, 5, 5])) for name in generators}
    ratings = np.array([np.inf, *(unit["max_power"] for unit in plant["renewables"].values())])
    level = np.array([draw(30, 150), *(ratings[1:] * draw(-0.2, 1.1, len(ratings) - 1).clip(0))])
    noise = rng.normal(0, [0.04] + [0.12] * (len(level) - 1), (40, 6, len(level))).cumsum(axis=1)
    return Trouble(plant, derated, energy, on, since, (level * (1 + noise)).clip(0, ratings), rng.choice(CONTROLLERS))


def planned(trouble):
    """The orders as a plant gets them, and the controller's own decision."""
    grid = Microgrid.model_validate(trouble.plant).impaired(trouble.derated)
    state = State(trouble.energy, trouble.on, trouble.since, time=NOW)
    outlook = Outlook(trouble.fan, readings=Readings(trouble.fan[:, 0].mean(axis=0, keepdims=True), 5 / 60))
    settings = ControlSettings(lookahead="3h", horizon=3 if trouble.controller == "certainty-equivalent" else None)
    decision = make_controller(trouble.controller, grid, settings).decide(state, outlook)
    return json.loads(json.dumps(issue_orders(grid, state, outlook, decision, settings)[1].to_dict(), allow_nan=False))


class Checker:
    """What each unit of a plant in trouble can do, worked out from its keys."""

    def __init__(self, trouble):
        self.trouble, self.plant = trouble, trouble.plant
        self.hours = self.plant["dispatch_step"] / timedelta(hours=1)
        self.units = {name: (kind, unit) for kind in TABLES for name, unit in self.plant[kind].items()}
        self.generators = self.plant["generators"]
        first, mean = trouble.fan[:, 0], trouble.fan[:, 0].mean(axis=0)
        usable = [self.rating(name)[1] for name in self.plant["renewables"]]
        ranked = first[np.argsort(first[:, 0] - np.minimum(first[:, 1:], usable).sum(axis=1), kind="stable")]
        # The middle nine tenths of the fan, narrowed for a short dispatch step.
        band = mean + (ranked[2:-2] - mean) * (self.hours / 0.5) ** 0.5
        self.cases, self.ends = np.vstack([mean, band]), np.vstack([mean, band[[0, -1]]])

    def is_out(self, name):
        outages = self.units[name][1]["outages"]
        return self.trouble.derated.get(name) == 0 or any(each["start"] <= NOW < each["end"] for each in outages)

    def rating(self, name):
        """Its least and most power."""
        kind, unit = self.units[name]
        imported = unit.get("max_import", 0)
        low = unit.get("min_power", -unit.get("max_charge", unit.get("max_export", 0)))
        high = unit.get(
            "max_power", unit.get("max_discharge", imported["06:00"] if isinstance(imported, dict) else imported)
        )
        low, high = (-high, 0) if kind == "sinks" else (low, high)
        limit = 0 if self.is_out(name) else self.trouble.derated.get(name, np.inf)
        return max(min(low, limit), -limit), min(high, limit)

    def reach(self, name, energy):
        """The same, as far as a store's energy lasts for the dispatch step."""
        (kind, unit), (low, high) = self.units[name], self.rating(name)
        if kind == "storage":
            low = max(low, -(unit["max_energy"] - energy[name]) / unit["charge_efficiency"] / self.hours)
            high = min(high, (energy[name] - unit["min_energy"]) * unit["discharge_efficiency"] / self.hours)
        return low, high

    def forced(self, name):
        unit, on = self.generators[name], self.trouble.on[name]
        if self.is_out(name) or unit["must_run"]:
            return not self.is_out(name)
        return (
            on if timedelta(hours=self.trouble.since[name]) < unit["min_up_time" if on else "min_down_time"] else None
        )

    def is_allowed(self, run):
        formed = any(
            unit.get("grid_forming", kind == "links") and not self.is_out(name)
            for name, (kind, unit) in self.units.items()
        )
        able = sum(self.forced(name) is not False for name in self.generators)
        enough = formed or sum(run.values()) >= min(self.plant["min_generators_on"], able)
        return enough and all(self.forced(name) in (None, runs) for name, runs in run.items())

    def imbalance(self, orders, cases):
        """The largest deficit or surplus that the followers leave, once every generator that is to run does."""
        worst = 0.0
        for load, *weather in cases:
            low = high = wind_low = wind_high = 0.0
            for name, available in zip(self.plant["renewables"], weather, strict=True):
                given = min(available, orders[name]["cap"], self.rating(name)[1])
                wind_low, wind_high = wind_low + given * (orders[name]["mode"] != "follow"), wind_high + given
            for name, order in orders.items():
                if "cap" not in order and order.get("run", True):
                    least, most = self.reach(name, self.trouble.energy)
                    held = [min(max(order["power"], least), most)] * 2
                    least, most = (least, most) if order["mode"] == "follow" else held
                    low, high = low + least, high + most
            line = self.plant["lines"]["feeder"]["max_power"] if "lines" in self.plant else np.inf
            worst = max(worst, load - high - min(wind_high, line), low + wind_low - load, wind_low - line)
        return worst

    def is_led(self, orders):
        """Whether a unit in service follows. Where there is storage, a generator, a store or a link must."""
        kinds = ("generators", "storage", "links") if self.plant["storage"] else TABLES
        following = [name for name, order in orders.items() if order["mode"] == "follow" and order.get("run", True)]
        return any(self.units[name][0] in kinds and not self.is_out(name) for name in following)

    def waits(self, run):
        return any(
            runs and not self.trouble.on[name] and self.generators[name]["start_time"] for name, runs in run.items()
        )

    def sound_set(self):
        """A set of generators that is ready at once, and with which the whole band is balanced with room to spare."""
        for runs in product([False, True], repeat=len(self.generators)):
            run = dict(zip(self.generators, runs, strict=True))
            orders = {name: {"mode": "follow", "power": 0, "run": run.get(name, True)} for name in self.units}
            orders |= {name: {"mode": "follow", "cap": np.inf} for name in self.plant["renewables"]}
            wider = np.vstack([self.cases * np.r_[factor, np.ones(self.cases.shape[1] - 1)] for factor in (0.99, 1.01)])
            is_ready = self.is_allowed(run) and self.is_led(orders) and not self.waits(run)
            if is_ready and self.imbalance(orders, wider) <= 0:
                return run
        return None

    def unit_faults(self, orders):
        first = [each for each in orders.values() if each["mode"] == "follow" and not each.keys() & {"backup", "cap"}]
        for name, order in orders.items():
            low, high = self.rating(name) if order.get("run", True) else (0, 0)
            if not all(low - 1e-6 <= order[key] <= high + 1e-6 for key in ("power", "cap") if key in order):
                yield f"{name} is ordered beyond its limits"
            if order.get("backup") and (order["mode"] != "follow" or not first):
                yield f"{name} is a backup, but does not follow or has nobody to wait for"
            if order["mode"] not in ("follow", "power") or order.get("in_service", True) == self.is_out(name):
                yield f"{name} has a wrong mode or state of service"
            if (order["mode"] == "follow" or order.get("run")) and (self.is_out(name) or order.get("run") is False):
                yield f"{name} is dead, but is told to run or follow"

    def faults(self, plan):
        """What is wrong with the orders, in words."""
        orders = _by_name(plan)
        run, codes = (
            {name: orders[name]["run"] for name in self.generators},
            {each["code"] for each in plan["findings"]},
        )
        assert set(orders) == set(self.units)
        yield from self.unit_faults(orders)
        if not self.is_allowed(run):
            yield "a generator is switched against a rule of the plant"
        if plan["passed"]:
            if not self.is_led(orders):
                yield "nobody follows"
            if (left := self.imbalance(orders, self.ends)) > SLACK:
                yield f"the followers leave {left:.3g} unbalanced"
            if abs(sum(order["power"] for order in orders.values()) - self.cases[0, 0]) > SLACK:
                yield "the powers do not add up to the load"
        elif "none_passes" not in codes:
            yield "the orders fail, and do not say that none pass"
        elif codes & {"unserved", "surplus", "no_follower"} and (sound := self.sound_set()):
            yield f"no orders are said to pass, but {sound} would"
        for level in plan["levels"]:
            yield from self.unit_faults(_by_name(level["then"]))
            above = level["energy"] - sum(self.trouble.energy[name] for name in level["storage"])
            if above == 0 or (above > 0) != (level["when"] == "above") or any(map(self.is_out, level["storage"])):
                yield "a level is reached already, or is that of a dead store"
        yield from (f"the cause {cause} is untrue" for cause in plan["causes"] if not self.is_true(cause, run))

    def is_true(self, cause, run):
        code, names = cause["code"], cause["names"]
        if code == "outage":
            return all(map(self.is_out, names))
        if code == "must_run":
            return all(self.generators[name]["must_run"] for name in names)
        if code in ("min_up_time", "min_down_time"):
            left = self.generators[names[0]][code] / timedelta(hours=1) - self.trouble.since[names[0]]
            return self.forced(names[0]) == (code == "min_up_time") and abs(left - cause["hours"]) < 1e-6
        if code == "min_generators":
            return not self.is_allowed(dict.fromkeys(run, False)) and self.plant["min_generators_on"] == cause["count"]
        return code != "floor" or not any(map(self.is_out, names))


def _by_name(plan):
    return {name: order for table in TABLES.values() for name, order in plan[table].items()}
