"""A year of hours under load following, here and in the package `microgrids`, taken in turns.

python -m benchmarks.rule_speed
"""

from statistics import median

import microgrids as peer
import xarray as xr

from benchmarks.common import cpu_seconds, print_table
from control import ControlSettings, Generator, Load, Microgrid, Renewable, Storage, make_controller, replay, summarise
from pipelines import Workspace, load_site
from pipelines.studies.replay.inputs import ReplayInputs

DAYS, REPEATS = 360, 25


def main() -> None:
    site = load_site(None, {"step": "1h", "dispatch_step": None, "solar": None})
    seen: xr.DataArray = ReplayInputs.of(site, None, DAYS, Workspace()).actual[: 24 * DAYS]
    load, wind = seen.values[1:, 0].T
    grid = Microgrid(
        step="1h",
        auto_start=True,
        loads={"village": Load()},
        renewables={"turbine": Renewable(max_power=600)},
        generators={"diesel": Generator(max_power=900, energy_cost=0.3)},
        storage={"battery": Storage(max_charge=400, max_discharge=400, max_energy=1000, initial_energy=500)},
    )
    rule, actual = make_controller("load-following", grid, ControlSettings(start_level=0)), seen[1:]
    theirs = peer.Microgrid(
        peer.Project(timestep=1.0),
        load,
        peer.DispatchableGenerator(900, 0.0, 0.25, 1.2, 0.0, 0.0, 1e5),
        peer.Battery(1000, 0.0, 0.0, 15, 3000, charge_rate=0.4, discharge_rate=0.4, loss_factor=0.0, SoC_ini=0.5),
        {"turbine": peer.WindPower(600, wind / 600, 0.0, 0.0, 25)},
    )
    runs = {
        "Skerry": lambda: replay(grid, rule, actual, [], seen=seen),
        "microgrids": lambda: peer.sim_operation(theirs),
    }
    generated = summarise(grid, runs["Skerry"]())["generator_energy"], runs["microgrids"]().gen_energy
    pairs = [[cpu_seconds(run) for run in runs.values()] for _ in range(REPEATS)]
    times = [1e6 * median(column) / len(load) for column in zip(*pairs, strict=True)]
    rows = [[name, f"{time:.2f}", f"{energy:,.0f}"] for name, time, energy in zip(runs, times, generated, strict=True)]
    print_table(["Package", "Microseconds a step", "Generated kWh"], rows)


if __name__ == "__main__":
    main()
