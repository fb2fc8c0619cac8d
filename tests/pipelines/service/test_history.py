from contextlib import closing
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from pipelines import Workspace
from pipelines.service.history import read_past, step_means
from pipelines.service.journal.journal import Journal
from pipelines.service.readings import HOUR, MINUTE, Reading, millis, parse_readings
from pipelines.service.recent import Recent
from pipelines.service.supervisor import Supervisor
from tests.pipelines.service.plants import HANDOVER, LOG, TEXT, body, logged, site_in

T0 = millis(HANDOVER)


def state_of(recent, site):
    supervisor = Supervisor(site, recent, None, by_readings=True)
    supervisor.review(recent.time, None)
    return supervisor.state(recent.time)


def means(site, by_minute, step=30):
    rows = np.array([(minute * MINUTE, value, 1) for minute, value in by_minute.items()])
    start, values = step_means(rows, site, timedelta(minutes=step), 0)
    return start // MINUTE, values.tolist()


def test_a_reading_stands_for_the_time_before_it_but_not_for_a_gap(tmp_path):
    site = site_in(tmp_path)
    assert means(site, {30: 1, 40: 4, 60: 7}) == (0, [1, (10 * 4 + 20 * 7) / 30])
    assert means(site, {60: 1, 120: 2, 180: 3}) == (30, [1, 2, 2, 3, 3])
    np.testing.assert_equal(means(site, {30: 1, 60: 2, 180: 3}), (0, [1, 2, np.nan, np.nan, np.nan, 3]))


def test_received_readings_extend_the_files_to_what_a_longer_file_holds(tmp_path):
    site, times = (
        site_in(tmp_path, TEXT.replace('"load" }', '"load", trust = ["2021-01-01", "2022-01-01"] }')),
        pd.date_range(HANDOVER, periods=49, freq="30min"),
    )
    with closing(Journal(tmp_path)) as journal:
        for time in times:
            journal.add(parse_readings(body(time, **logged(time)), site))
    past = read_past(site, Workspace(), tmp_path)
    expected = LOG["load"][LOG.index < times[-1]].to_numpy()
    np.testing.assert_array_equal(past.histories.series["town"]["value"][:-1], expected)
    np.testing.assert_array_equal(past.finest["town"]["value"][:-1], expected.repeat(2))
    assert past.histories.series["town"]["trusted"].all()


@pytest.mark.parametrize("seed", range(3))
def test_order_repeats_and_a_restart_change_nothing(tmp_path, seed):
    rng, site = np.random.default_rng(seed), site_in(tmp_path)
    batches = [
        parse_readings(body(HANDOVER + timedelta(seconds=int(second)), float(n), town=float(rng.integers(99))), site)
        for n, second in enumerate(np.cumsum(rng.integers(1, 90, 60)))
    ]
    outcomes = []
    for name, order in (("plain", range(60)), ("muddled", rng.permutation([*range(60), *rng.integers(0, 60, 30)]))):
        with closing(Journal(tmp_path / name)) as journal:
            recent = Recent(journal)
            for index in order:
                recent.add(journal.add(batches[index]))
            outcomes += [(each.minutes("town", 0).tolist(), state_of(each, site)) for each in (recent, Recent(journal))]
    assert all(outcome == outcomes[0] for outcome in outcomes)
    assert outcomes[0][1].energy == {"battery": 59}


def test_a_generators_last_switch_is_what_the_plant_said_or_else_what_was_seen(tmp_path):
    site = site_in(tmp_path)
    with closing(Journal(tmp_path)) as journal:
        recent = Recent(journal)

        def since(*readings):
            recent.add(journal.add([Reading("energy", "battery", T0, 100), *readings]))
            assert state_of(Recent(journal), site) == state_of(recent, site)
            return {name: (millis(time) - T0) / HOUR for name, time in state_of(recent, site).since.items()}

        assert since(Reading("on", "diesel", T0, 0)) == {}
        assert since(Reading("on", "diesel", T0 + HOUR, 1), Reading("since", "diesel", T0 + HOUR, T0 + HOUR / 2)) == {
            "diesel": 0.5
        }
        assert since(Reading("on", "diesel", T0 + 2 * HOUR, 0), Reading("on", "diesel", T0 + 3 * HOUR, 0)) == {
            "diesel": 2
        }
