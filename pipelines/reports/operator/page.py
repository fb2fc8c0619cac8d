"""The page needs nothing from elsewhere, and all text in it is escaped."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr
from jinja2 import Environment, StrictUndefined, Template

from control import Orders
from pipelines.formats import number, percent
from pipelines.reports.operator.charts import charts, time_ticks
from pipelines.reports.orders import level_sentence, unit_orders, why_sentence
from pipelines.site import Site

_ASSETS = files(__package__) / "assets"
_SCRIPT, _STYLE = ((_ASSETS / name).read_text("utf-8") for name in ("page.js", "page.css"))
_SCRIPT_DIGEST = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
CONTENT_POLICY = (
    f"default-src 'none'; script-src 'sha256-{_SCRIPT_DIGEST}'; style-src 'unsafe-inline'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'"
)


class Heard(NamedTuple):
    """The last reading of a series, a store or a generator. Value and age are None if there never was one."""

    kind: str
    name: str
    value: float | None
    seconds: float | None
    overdue: bool


@dataclass(frozen=True)
class View:
    site: Site
    now: pd.Timestamp | None
    by_readings: bool
    plan: Mapping[str, Any] | None
    orders: Orders | None
    seconds_left: float
    """Real time until the orders expire."""
    renewing: bool
    heard: Sequence[Heard]
    alarms: Sequence[str]
    followed: Sequence[bool]
    schedule: xr.Dataset | None


def operator_page(view: View) -> str:
    site, plan, schedule = view.site, view.plan, view.schedule
    valid = plan is not None and not plan["expired"]
    running = {each.name: bool(each.value) for each in view.heard if each.kind == "on" and each.value is not None}
    content: dict[str, Any] = {"orders": [], "levels": [], "why": "", "charts": []}
    if plan is not None:
        content["until"] = _clock(pd.Timestamp(plan["until"]), view)
    if plan is not None and valid and (orders := view.orders):
        content |= {
            "orders": list(unit_orders(orders, running, plan["power_unit"])),
            "levels": [level_sentence(level, site) for level in orders.levels],
            "why": why_sentence(orders, site),
        }
    if schedule is not None:
        content |= {
            "charts": list(charts(site, schedule)),
            "ticks": time_ticks(site, schedule),
            "hours": f"{schedule.sizes['time'] * site.step / pd.Timedelta(hours=1):.3g}",
            "chances": {name: schedule["on"].sel(generator=name).values.tolist() for name in site.generator},
        }
    return _template().render(
        content,
        view=view,
        valid=valid,
        time="" if view.now is None else f"{view.now:%a} {view.now.day} {view.now:%b %Y, %H:%M}",
        stores=[_store(each, site) for each in view.heard if each.kind == "energy"],
        readings=[(each.name, _value(each, site), _age(each.seconds), each.overdue) for each in view.heard],
        followed=percent(sum(view.followed) / len(view.followed), 0) if view.followed else None,
        script=_SCRIPT,
        style=_STYLE,
    )


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string((_ASSETS / "page.html").read_text("utf-8"))


def _store(heard: Heard, site: Site) -> dict[str, Any]:
    store = site.storage[heard.name]
    share = None if heard.value is None else heard.value / store.full_energy
    return {
        "name": heard.name,
        "share": percent(share, 0),
        "energy": f"{number(heard.value, 3)} of {number(store.full_energy, 3)} {site.energy_unit}",
        "width": 100 * min(max(share or 0, 0), 1),
        "floor": 100 * store.min_energy / store.full_energy,
        "old": _age(heard.seconds) if heard.overdue else "",
    }


def _value(heard: Heard, site: Site) -> str:
    if heard.value is None:
        return ""
    if heard.kind == "on":
        return "running" if heard.value else "off"
    if heard.kind == "energy":
        return f"{number(heard.value, 3)} {site.energy_unit}"
    unit = {"speed": "m/s", "irradiance": "W/m²"}.get(site.spec(heard.name).quantity, site.unit_of(heard.name))
    return f"{number(heard.value, 3)} {unit}"


def _age(seconds: float | None) -> str:
    if seconds is None:
        return "never"
    size, unit = next(
        each
        for each in ((86_400, "days"), (3600, "h"), (60, "min"), (1, "s"))
        if seconds >= 2 * each[0] or each[0] == 1
    )
    return f"{seconds / size:.0f} {unit} ago"


def _clock(time: pd.Timestamp, view: View) -> str:
    time = time.tz_convert(view.site.timezone)
    near = view.now is not None and abs(time - view.now) < pd.Timedelta(hours=12)
    return f"{time:%H:%M}" if near else f"{time.day} {time:%b %Y, %H:%M}"
