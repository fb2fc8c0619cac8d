"""Tables with a row for each controller."""

from collections.abc import Mapping
from typing import Any

from pipelines.formats import MISSING, currency_of, number
from pipelines.reports.daily.names import titled
from pipelines.reports.daily.saving import Rounding, time_text
from pipelines.studies.replay.comparison import Replay

Table = tuple[list[str], list[list[str]]]


def comparison(replay: Replay) -> Table:
    site = replay.site
    currency = currency_of(site.currency)
    unit, has_fuel = site.energy_unit, replay.summary[replay.subject]["fuel"] is not None
    columns = {"adjusted_cost": f"Cost compared, {currency}", "cost": f"Cost, {currency}"}
    if site.generator:
        columns |= {"fuel": "Fuel burnt, litres"} if has_fuel else {"generator_energy": f"Generated, {unit}"}
        columns |= {"running_hours": "Running hours", "starts": "Starts"}
    columns |= {"unserved_energy": f"Not served, {unit}", "violations": "Violations"}
    return _table(replay, columns)


def limits(replay: Replay) -> Table | None:
    """For the controllers under which a limit was passed or the reserve was short, if there are any."""
    rows = []
    for name, figures in replay.summary.items():
        excess = replay.results[name]["excess"].max("time").to_series()
        passed, short = (figures[key] for key in ("violation_hours", "reserve_missed_hours"))
        worst = f"{number(excess.max(), 3)} {replay.site.power_unit}, {excess.idxmax()}" if passed else MISSING
        if passed or short:
            rows.append(
                [titled(name), time_text(passed) if passed else MISSING, worst, time_text(short) if short else MISSING]
            )
    return (
        (["Controller", "A limit was passed for", "By up to, at", "The reserve was short for"], rows) if rows else None
    )


def missed_events(replay: Replay) -> Table | None:
    """For a site with quiet hours or targets, what each controller missed of them."""
    grid, columns = replay.site.grid, {}
    if any(unit.emergency_only or grid.varies(name, "emergency_only") for name, unit in grid.generators.items()):
        columns["emergency_hours"] = "Running hours in quiet hours"
    if any(grid.varies(name, "target_energy") for name in grid.storage):
        columns |= {"missed_targets": "Targets missed", "target_shortfall": f"Short by, {replay.site.energy_unit}"}
    price = {"event_penalty": f"Price put on that, {currency_of(replay.site.currency)}"}
    return _table(replay, columns | price) if columns else None


def services(replay: Replay) -> Table | None:
    rows = [
        [
            name,
            number(each["at_running_hours"]),
            number(each["running_hours_a_day"], 2),
            each["expected_date"] or MISSING,
        ]
        for name, each in replay.services.items()
    ]
    return (["Next service of", "At running hours", "Hours a day", "Expected on"], rows) if rows else None


def energies(replay: Replay) -> Table:
    """Only the flows that the plant has."""
    columns = {
        "load_energy": "Load",
        "generator_energy": "Generators",
        "renewable_energy": "Wind and sun",
        "imported_energy": "Imported",
        "exported_energy": "Exported",
        "sink_energy": "To sinks",
        "curtailed_energy": "Curtailed",
        "spilled_energy": "Spilled",
        "surplus_energy": "Dumped",
        "final_energy": "Stored at the end",
    }
    return _table(replay, _if_any(replay, columns))


def workings(replay: Replay) -> Table:
    columns = {
        "switches": "Starts and stops",
        **({"auto_starts": "Automatic starts"} if replay.site.auto_start else {}),
        "time_outs": "Solver timed out",
        "fallbacks": "Rule stood in",
        "median_step_seconds": "Seconds a plan",
    }
    return _table(replay, columns)


def _if_any(replay: Replay, columns: Mapping[str, str]) -> dict[str, str]:
    return {key: title for key, title in columns.items() if any(each[key] > 1e-6 for each in replay.summary.values())}


def _table(replay: Replay, columns: Mapping[str, str]) -> Table:
    shown, kinds = (
        Rounding(replay),
        {"cost": "money", "fuel": "fuel", "running_hours": "running_hours", "unserved_energy": "unserved_energy"},
    )

    def cell(figures: Mapping[str, Any], key: str) -> str:
        if key == "median_step_seconds":
            return f"{figures[key]:.3f}"
        # Hindsight's own operation minimises `cost`; the least adjusted cost is a figure of its own.
        if key == "adjusted_cost":
            return shown.of("money", figures.get("adjusted_bound", figures[key]))
        return (
            shown.of(kinds[key], figures[key]) if key in kinds and figures[key] is not None else number(figures[key], 3)
        )

    rows = [[titled(name), *(cell(figures, key) for key in columns)] for name, figures in replay.summary.items()]
    return ["Controller", *columns.values()], rows
