"""Tables with a row for each controller."""

from collections.abc import Mapping
from typing import Any

from pipelines.formats import number
from pipelines.studies.replay.comparison import Replay

Table = tuple[list[str], list[list[str]]]


def comparison(replay: Replay) -> Table:
    site = replay.site
    unit, has_fuel = site.energy_unit, replay.summary[replay.subject]["fuel"] is not None
    columns = {"adjusted_cost": f"Adjusted cost {site.currency or ''}", "cost": f"Cost {site.currency or ''}"}
    if site.generator:
        columns |= {"fuel": "Fuel L"} if has_fuel else {"generator_energy": f"Generators {unit}"}
        columns |= {"running_hours": "Running hours", "starts": "Starts"}
    columns |= {"unserved_energy": f"Not served {unit}", "violations": "Violations"}
    return _table(replay, columns | _if_any(replay, {"reserve_missed_hours": "Reserve short, hours"}))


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
    def cell(figures: Mapping[str, Any], key: str) -> str:
        if key == "median_step_seconds":
            return f"{figures[key]:.3f}"
        # Hindsight's own operation minimises `cost`; the least adjusted cost is a figure of its own.
        if key == "adjusted_cost":
            return number(figures.get("adjusted_bound", figures[key]))
        return number(figures[key], 4 if key == "cost" else 3)

    rows = [[name, *(cell(figures, key) for key in columns)] for name, figures in replay.summary.items()]
    return ["Controller", *(title.strip() for title in columns.values())], rows
