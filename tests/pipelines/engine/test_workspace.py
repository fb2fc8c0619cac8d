import multiprocessing
from dataclasses import replace

import pytest

from pipelines import PipelineError, Workspace
from pipelines.engine.tasks import Failure
from tests.pipelines.engine import toy_stages
from tests.pipelines.engine.toy_stages import ADD, FAIL, NUMBER, chain


def value(workspace, task):
    return workspace.compute([task])[0]["value"].item()


def test_a_second_run_loads_only_its_target_and_starts_no_process(tmp_path):
    assert value(Workspace(tmp_path), chain(4)[-1]) == 10
    with Workspace(tmp_path, "processes") as again:
        assert value(again, chain(4)[-1]) == 10
        assert not multiprocessing.active_children()
    assert (again.computed, again.reused) == ({}, {"add": 1})


def test_work_goes_on_from_what_was_finished_before_a_failure(tmp_path):
    with pytest.raises(PipelineError, match="bad input"):
        value(Workspace(tmp_path), FAIL.task(chain(3)[-1], kind="input"))
    again = Workspace(tmp_path)
    assert value(again, chain(5)[-1]) == 15
    assert again.computed == {"fans": 2, "add": 2}


def test_damaged_entries_are_computed_again_and_reported(tmp_path):
    value(Workspace(tmp_path), chain(3)[-1])
    for path in tmp_path.rglob("add-*.nc"):
        path.write_bytes(path.read_bytes()[:100])
    again = Workspace(tmp_path)
    assert value(again, chain(3)[-1]) == 6
    assert again.computed == {"add": 3}
    assert again.notes == ["Damaged cache entries, computed again: 3."]


def test_a_cache_with_no_room_costs_no_second_computation(tmp_path):
    workspace = Workspace(tmp_path, cache_gigabytes=0)
    assert value(workspace, chain(6, bulk=10**8)[-1]) == 21
    assert workspace.computed == {"number": 1, "fans": 6, "add": 6}


def test_a_long_chain_needs_neither_deep_recursion_nor_all_its_inputs_in_memory():
    toy_stages.most_alive[0] = 0
    assert value(Workspace(), chain(1100, bulk=10**7)[-1]) == 1100 * 1101 // 2
    assert toy_stages.most_alive[0] <= 50


def test_a_failure_reaches_only_the_tasks_that_need_it_and_is_not_cached(tmp_path):
    good = NUMBER.task(value=1)
    bug = ADD.task(good, FAIL.task(kind="bug"))
    workspace = Workspace(tmp_path)
    failed, finished = workspace.attempt([bug, ADD.task(good, offset=1)])
    assert failed.message == "ZeroDivisionError: a bug"
    assert finished["value"] == 2
    with pytest.raises(RuntimeError, match=r"(?s)in _fail.*a bug"):
        workspace.compute([bug])


def test_a_task_that_kills_its_worker_fails_alone():
    with Workspace(None, "processes", workers=1) as workspace:
        crashed, finished = workspace.attempt([ADD.task(FAIL.task(kind="crash")), chain(2)[-1]])
    assert "killed its worker" in crashed.message
    assert finished["value"] == 3
    assert not multiprocessing.active_children()


def test_a_worker_with_other_code_refuses_the_task():
    call = NUMBER.task(value=1).call
    assert call.on_another_machine()["value"] == 1
    refused = replace(call, fingerprint="of another version").on_another_machine()
    assert isinstance(refused, Failure)
    assert "same versions" in refused.message


def test_a_misspelt_scheduler_is_not_taken_for_a_host():
    with pytest.raises(PipelineError, match="Did you mean 'processes'"):
        Workspace(scheduler="process")
