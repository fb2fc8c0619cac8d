import errno
import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from pipelines import PipelineError, Workspace
from pipelines.engine.runners import Processes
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
    for path in tmp_path.rglob("add-*.entry"):
        path.write_bytes(path.read_bytes()[:-5])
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


def test_a_failure_ends_workers_that_are_inside_compiled_code(tmp_path):
    tasks = [stage.task(marker=str(tmp_path / "busy")) for stage in (toy_stages.BUSY, toy_stages.FAIL_ONCE_BUSY)]
    with Workspace(None, "processes", workers=2) as workspace, pytest.raises(PipelineError, match="bad input"):
        workspace.compute(tasks)
    assert not multiprocessing.active_children()


def test_threads_may_share_a_workspace_or_a_cache(tmp_path):
    shared = Workspace(tmp_path)

    def work(thread):
        workspace = shared if thread % 2 else Workspace(tmp_path)
        return [value(workspace, NUMBER.task(value=(thread + n) % 50)) - (thread + n) % 50 for n in range(100)]

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, range(6))) == [[0] * 100] * 6


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_full_or_read_only_cache_is_still_read_and_stops_no_work(tmp_path, monkeypatch, code):
    value(Workspace(tmp_path), chain(2)[-1])
    really_open = Path.open

    def refuse_writing(path, mode="r", *arguments, **options):
        if "w" in mode:
            raise OSError(code, os.strerror(code))
        return really_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", refuse_writing)
    monkeypatch.setattr(os, "access", lambda path, mode, access=os.access: not mode & os.W_OK and access(path, mode))
    workspace = Workspace(tmp_path)
    assert value(workspace, chain(4, bulk=10**9)[-1]) == 10
    assert (workspace.computed, workspace.reused) == ({"fans": 2, "add": 2}, {"add": 1})
    assert workspace.notes == [f"Results for which the cache {tmp_path} could not be used ({os.strerror(code)}): 4."]


def test_windows_gets_no_more_workers_than_its_pool_takes(monkeypatch):
    assert Processes(64).workers() == 64
    monkeypatch.setattr(sys, "platform", "win32")
    assert Processes(64).workers() == 61
