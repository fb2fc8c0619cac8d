from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from control import (
    ControlError,
    ConversionLoss,
    Decision,
    Line,
    Link,
    Load,
    Microgrid,
    PowerLimits,
    Renewable,
    Sink,
    State,
    constant_setpoints,
    run_plant,
)
from control.microgrid import storage_physics as physics
from control.microgrid.unit import Offer
from control.model.network import flow_matrix
from tests.control.plants import battery, generator, paper_grid, village


def step(grid, values, energy=100.0, on=True, saturating=False, **setpoints):
    decision = Decision({"diesel": on}, {"diesel": 50, "battery": 0, "wind": 150} | setpoints, saturating)
    return run_plant(grid, State({"battery": energy}, {"diesel": False}), decision, values)


def test_a_deviation_is_shared_by_rating():
    outcome = step(village(), [88, 20])
    assert outcome.power == pytest.approx({"diesel": 60, "battery": 8, "wind": 20})
    assert outcome.state.energy["battery"] == pytest.approx(100 - 0.5 * 8 / 0.9)
    assert outcome.operating_cost == pytest.approx(4 + 0.5 * (9 + 0.3 * 60))
    assert not any(outcome.excess.values())


def test_a_unit_at_its_limit_leaves_the_rest_to_others_and_that_is_a_violation():
    outcome = step(village(), [40, 80])
    assert outcome.power == pytest.approx({"diesel": 30, "battery": -70, "wind": 80})
    assert outcome.excess == pytest.approx({"diesel": 30, "battery": 0})
    assert not any(step(village(), [40, 80], saturating=True).excess.values())


def test_a_surplus_curtails_first_and_a_deficit_is_unserved():
    full = step(village(), [40, 80], energy=200)
    assert (full.power["wind"], full.surplus) == pytest.approx((10, 0))
    assert step(village(), [20, 80], energy=200).surplus == pytest.approx(10)
    assert step(village(), [50, 10], energy=30, on=False).unserved == pytest.approx(40 - 10 * 0.9 / 0.5)


def test_flows_equal_the_matrix_of_the_2022_paper():
    grid = paper_grid()
    printed = np.array([[1, 0, 0, 0], [0, -1 / 3, 1 / 3, 0], [0, 2 / 3, 1 / 3, 0], [0, 1 / 3, 2 / 3, 0]])
    matrix = [[row[name] for name in ("diesel", "battery", "wind", "load")] for row in flow_matrix(grid).values()]
    np.testing.assert_allclose(matrix, printed, atol=1e-9)
    outcome = step(grid, [2.9, 1.9], energy=3, diesel=0.5, battery=0.5, wind=2)
    np.testing.assert_allclose(list(outcome.flow.values()), printed @ [0.5, 0.5, 1.9, 0], atol=1e-9)
    assert outcome.excess["d"] == pytest.approx(0.5 / 3 + 2 * 1.9 / 3 - 1.3)


def test_a_finer_plant_records_how_long_and_how_far_a_limit_is_passed():
    grid = village(storage={"battery": battery(power_limits=PowerLimits(upper=[(1.0, -20.0)]))})
    outcome = step(grid, np.tile([60, 0], (30, 1)), on=False)
    # At 60 kW the limit, energy less 20, is met after 20 minutes. From then on the limit decays by 1/61 a minute.
    assert outcome.excess_hours["battery"] == outcome.violation_hours == pytest.approx(10 / 60)
    assert outcome.excess["battery"] == pytest.approx(60 - 60 * (60 / 61) ** 10)


def test_fuel_reserve_and_self_discharge():
    grid = village(
        generators={
            "diesel": generator(running_cost=0, energy_cost=0, fuel_curve=[(0, 5), (50, 17), (100, 31)], fuel_price=2)
        },
        storage={"battery": battery(self_discharge=0.19, max_discharge=40)},
        spinning_reserve=100,
    )
    outcome = step(grid, [50, 0])
    assert (outcome.fuel, outcome.operating_cost) == pytest.approx((8.5, 4 + 17))
    assert outcome.state.energy["battery"] == pytest.approx(90)
    assert outcome.reserve_shortfall == pytest.approx(100 - 50 - 40)


def test_the_plant_holds_a_generator_to_its_minimum_time():
    grid = village(generators={"diesel": generator(min_up_time="1h")})
    running = step(grid, [50, 0]).state
    stop = Decision({"diesel": False}, dict.fromkeys(grid.units, 0.0))
    held = run_plant(grid, running, stop, [50, 0])
    assert held.overridden == ("diesel",)
    assert run_plant(grid, held.state, stop, [50, 0]).state.on == {"diesel": False}
    with pytest.raises(ControlError, match="lacks a finite setpoint"):
        run_plant(grid, running, replace(stop, setpoints={}), [50, 0])


def test_constant_setpoints_are_those_of_the_2026_paper():
    grid = village(
        generators={"diesel": generator(min_power=0.2, max_power=1)},
        storage={"battery": battery(max_charge=1, max_discharge=1)},
        renewables={"wind": Renewable(max_power=1.5, droop=1)},
    )
    assert constant_setpoints(grid) == pytest.approx({"diesel": -0.8, "battery": 0, "wind": 2.5})


@given(st.floats(20, 200), st.floats(0, 1e-3), st.floats(0.8, 1), st.sampled_from([1 / 60, 0.5, 1]))
def test_the_power_range_is_what_a_search_finds(energy, quadratic, efficiency, hours):
    limits = PowerLimits(upper=[(0.9, 0), (-0.1, 85)], lower=[(0.4, -90)])
    unit = battery(loss=ConversionLoss(quadratic=quadratic), charge_efficiency=efficiency, power_limits=limits)
    (store,), lines = physics.store_arrays([unit], 0)
    powers = np.linspace(-80, 80, 1601)
    drained = np.where(powers > 0, powers, efficiency * powers) + quadratic * powers**2
    ends = np.array([np.full_like(powers, energy), energy - hours * drained])
    inside = (
        (ends >= 20)
        & (ends <= 200)
        & (powers <= 0.9 * ends)
        & (powers <= 85 - 0.1 * ends)
        & (powers >= 0.4 * ends - 90)
    )
    allowed = powers[inside.all(axis=0)]
    found = physics.power_range(store, lines, energy, np.array(Offer(-80.0, 80, min_energy=20, max_energy=200)), hours)
    assert found == pytest.approx((allowed.min(), allowed.max()), abs=0.101)


@given(st.lists(st.floats(-300, 300), min_size=3, max_size=3), st.floats(0, 250), st.floats(0, 150), st.floats(20, 200))
def test_any_setpoints_balance_within_the_limits(setpoints, load, wind, energy):
    grid = village(renewables={"wind": Renewable(max_power=150, droop=40)})
    outcome = step(grid, [load, wind], energy, **dict(zip(grid.units, setpoints, strict=True)))
    assert sum(outcome.power.values()) + outcome.unserved - outcome.surplus == pytest.approx(load, abs=1e-6)
    assert 20 - 1e-9 <= outcome.state.energy["battery"] <= 200 + 1e-9
    assert outcome.unserved == pytest.approx(max(load - 100 - wind - min(80, (energy - 20) * 1.8), 0), abs=1e-6)


def test_the_plant_starts_the_cheapest_generator_that_covers_a_deficit():
    units = {"small": generator(min_power=10, max_power=40, running_cost=4, start_cost=1), "large": generator()}
    grid = village(generators=units, auto_start=True)
    state = State({"battery": 30.0}, dict.fromkeys(units, False))
    off = Decision(state.on, constant_setpoints(grid), saturating=True)
    # The battery can give 18 for the step.
    assert run_plant(grid, state, off, [18, 0]).auto_starts == 0
    outcome = run_plant(grid, state, off, [50, 0])
    assert outcome.power == pytest.approx({"small": 32, "large": 0, "battery": 18, "wind": 0})
    assert (outcome.auto_starts, outcome.unserved, outcome.overridden) == (1, 0, ())
    assert outcome.operating_cost == pytest.approx(1 + 0.5 * (4 + 0.3 * 32))
    assert run_plant(grid, state, off, [80, 0]).state.on == {"small": False, "large": True}


@pytest.mark.parametrize("rows", [1, 30])
def test_a_starting_generator_idles_until_it_takes_load(rows):
    grid = village(storage={}, generators={"diesel": generator(start_time="6min")})
    order = Decision({"diesel": True}, constant_setpoints(grid), saturating=True)
    outcome = run_plant(grid, State({}, {"diesel": False}), order, [[50, 0]] * rows)
    assert (outcome.unserved, outcome.power["diesel"]) == pytest.approx((10, 40))
    assert outcome.operating_cost == pytest.approx(4 + 0.5 * (9 + 0.3 * 40))


def test_a_generator_stops_only_once_its_relief_takes_load():
    grid = village(storage={}, generators={"old": generator(), "new": generator(start_time="6min")})
    swap = Decision({"old": False, "new": True}, constant_setpoints(grid), saturating=True)
    outcome = run_plant(grid, State({}, {"old": True, "new": False}), swap, [50, 0])
    assert (outcome.power["old"], outcome.power["new"], outcome.unserved) == pytest.approx((10, 40, 0))
    assert outcome.state.running_hours == pytest.approx({"old": 0.1, "new": 0.5})


def test_held_units_take_what_droop_leaves_in_order_of_price():
    grid = village(
        sinks={"boiler": Sink(max_power=20, value=0.1)},
        links={"cable": Link(max_import=15, max_export=30, import_price=0.5, export_price=0.04)},
    )
    idle = {"on": False, "saturating": True, "boiler": 0, "cable": 0}
    over = step(grid, [40, 75], energy=200, **idle)
    assert over.power == pytest.approx({"diesel": 0, "battery": 0, "wind": 75, "boiler": -20, "cable": -15})
    assert over.operating_cost == pytest.approx(-0.5 * (2 + 0.6))
    assert step(grid, [40, 150], energy=200, **idle).power["wind"] == pytest.approx(90)
    short = step(grid, [40, 0], energy=30, **idle)
    assert (short.power["battery"], short.power["cable"], short.unserved) == pytest.approx((18, 15, 7))


def test_a_reservoir_spills_and_a_tank_that_runs_dry_is_unserved_load():
    lake = village(storage={"battery": battery(max_charge=0, inflow="series")})
    spilling = step(lake, [10, 0, 50], energy=190, on=False, saturating=True)
    assert (spilling.spill["battery"], spilling.state.energy["battery"]) == pytest.approx((20, 200))
    tank = village(storage={"battery": battery(max_discharge=0, outflow=30)})
    assert step(tank, [10, 20], energy=100, on=False).state.energy["battery"] == pytest.approx(90)
    dry = step(tank, [10, 20], energy=25, on=False)
    assert (dry.power["battery"], dry.unserved, dry.state.energy["battery"]) == pytest.approx((-10, 10, 20))


def test_reserve_as_shares_and_for_the_largest_unit():
    shares = {
        "loads": {"load": Load(reserve_share=0.5)},
        "renewables": {"wind": Renewable(max_power=150, reserve_share=1)},
    }
    assert step(village(**shares), [100, 40], energy=20).reserve_shortfall == pytest.approx(50 + 40 - 40)
    # If the diesel trips, the battery's 36 stand in for a net load of 60.
    assert step(village(reserve_largest_unit=True), [100, 40], energy=40).reserve_shortfall == pytest.approx(24)


@pytest.mark.parametrize(("forms", "runs"), [(False, True), (True, False)])
def test_a_least_number_of_generators_runs_unless_storage_forms_the_grid(forms, runs):
    outcome = step(village(min_generators_on=1, storage={"battery": battery(grid_forming=forms)}), [50, 90], on=False)
    assert outcome.state.on["diesel"] == bool(outcome.overridden) == runs


def test_a_generator_is_off_in_an_outage_or_once_tripped_and_is_held_to_a_derating():
    grid = village(storage={}, generators={"diesel": generator(outages=[{"start": "2024-01-02", "end": "2024-01-02"}])})
    order = Decision({"diesel": True}, constant_setpoints(grid), saturating=True)

    def unserved(plant, day):
        return run_plant(plant, State({}, {"diesel": True}, time=datetime(2024, 1, day, 12)), order, [70, 0]).unserved

    assert [unserved(grid, day) for day in (1, 2, 3)] == [0, 70, 0]
    assert [unserved(grid.impaired({"diesel": limit}), 1) for limit in (0, 50)] == [70, 20]


def test_curtailment_falls_on_the_renewable_that_loads_a_line():
    grid = Microgrid(
        loads={"town": Load(bus="town")},
        renewables={"far": Renewable(max_power=400, bus="hill"), "near": Renewable(max_power=400, bus="town")},
        generators={"diesel": generator(bus="town")},
        lines={"line": Line(from_bus="hill", to_bus="town", max_power=146)},
    )
    order = Decision({"diesel": True}, constant_setpoints(grid), saturating=True)
    state = State({}, {"diesel": True})
    assert run_plant(grid, state, order, [330, 400, 200]).power == pytest.approx(
        {"diesel": 30, "far": 146, "near": 154}
    )
    assert run_plant(grid, state, order, [230, 400, 0]).excess["line"] == pytest.approx(54)
    relieved = run_plant(grid, state, replace(order, relieves_lines=True), [230, 400, 0])
    assert (relieved.power["diesel"], relieved.flow["line"], relieved.violation_hours) == pytest.approx((84, 146, 0))
