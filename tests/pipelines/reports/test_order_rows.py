from dataclasses import replace
from datetime import UTC, datetime

from control import ExpectedSwitch, Orders, UnitOrder
from pipelines.reports.orders import next_sentence, unit_orders


def test_every_unit_gets_a_row_whatever_its_kind():
    units = {
        "diesel": UnitOrder("generator", "follow", 80, run=True),
        "battery": UnitOrder("storage", "power", 0, in_service=False),
        "mill": UnitOrder("renewable", "follow", 40, cap=150),
        "pump": UnitOrder("desalination", "power", -25),
    }
    rows = unit_orders(Orders(units), {"diesel": False}, "kW")
    assert [f"{row.action} {row.detail}".replace("\N{NO-BREAK SPACE}", " ").strip() for row in rows] == [
        "Start and follow the load, about 80 kW",
        "Out of service",
        "Run up to 150 kW, and cut back if nothing can take it",
        "Take at 25 kW",
    ]


def test_a_switch_that_is_half_a_day_away_has_its_day():
    switch = ExpectedSwitch(("diesel",), (), 14.0, datetime(2024, 7, 2, 6, 30, tzinfo=UTC))
    assert next_sentence(Orders({}, next_switch=switch)) == "Expected next: start diesel at about 06:30 on Tuesday."
    today = replace(switch, hours=17.0, time=switch.time.replace(hour=17))
    assert next_sentence(Orders({}, next_switch=today)) == "Expected next: start diesel at about 17:30."
