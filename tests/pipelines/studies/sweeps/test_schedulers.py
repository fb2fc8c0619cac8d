"""The same sweep in one process, on local processes and on a cluster, disturbed and not. All is on loopback."""

import multiprocessing
import socket
import subprocess
import sys
import time

import psutil
import pytest

from pipelines import PipelineError, Workspace, load_site, sweep_site
from pipelines.engine import runners
from tests.pipelines.sites import summary_in, without_timings, write_site

VALUES = {"storage.battery.max_energy": [200, 400]}
ARGUMENTS = ["--set", "storage.battery.max_energy=200,400", "--days", "2"]
BLOCKS = 4


def swept(folder, workspace):
    return without_timings(sweep_site(load_site(write_site(folder)), VALUES, days=2, workspace=workspace).runs)


@pytest.fixture(scope="module")
def in_one_process(tmp_path_factory):
    return swept(tmp_path_factory.mktemp("sweep"), Workspace())


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class KillMidway:
    """Stands in for the progress bar, and kills a worker when the first block of control is done."""

    def __init__(self, kill):
        self.kill, self.killed = kill, False

    def begin(self, totals):
        pass

    def advance(self, stage):
        if stage == "control" and not self.killed:
            self.killed = True
            self.kill()

    def end(self):
        pass


def test_local_processes_give_the_same_although_a_worker_is_killed(tmp_path, in_one_process):
    others = set(multiprocessing.active_children())
    killer = KillMidway(lambda: (set(multiprocessing.active_children()) - others).pop().kill())
    with Workspace(tmp_path / "cache", "processes", workers=2, progress=killer) as workspace:
        assert swept(tmp_path, workspace) == in_one_process
    assert workspace.lost_workers == 1
    assert workspace.computed["control"] == BLOCKS


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler and two workers, started as the docs say, in a folder from which no relative path leads to data."""
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", str(folder)]
    with (folder / "log.txt").open("w") as log:
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *role, *local, "--no-dashboard"], cwd=folder, stderr=log)
            for role in (["scheduler", "--port", str(port)], worker, worker)
        ]
    try:
        wait_for(lambda: (folder / "log.txt").read_text().count("Registered to") == 2)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_although_a_worker_is_killed(tmp_path, cluster, in_one_process):
    address, workers = cluster
    killer = KillMidway(workers[0].kill)
    with Workspace(tmp_path / "cache", address, progress=killer) as workspace:
        assert swept(tmp_path, workspace) == in_one_process
    assert killer.killed


def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, monkeypatch):
    monkeypatch.setattr(runners, "CONNECT_SECONDS", 0.2)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{not_listening.getsockname()[1]}"
        with Workspace(None, address) as workspace, pytest.raises(PipelineError, match="cannot be reached"):
            swept(tmp_path, workspace)


def start_sweep(folder, *arguments):
    command = [sys.executable, "-m", "pipelines.sweep", "site.toml", *ARGUMENTS, "--cache", "cache", *arguments]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def test_a_killed_command_leaves_no_worker_and_two_commands_finish_its_work_in_one_cache(tmp_path, in_one_process):
    write_site(tmp_path)
    with start_sweep(tmp_path, "--workers", "1") as command:
        wait_for(lambda: any(tmp_path.glob("cache/*/control-*.entry")) or command.poll() is not None)
        workers = psutil.Process(command.pid).children()
        command.kill()
        command.communicate(timeout=300)  # It returns when the last worker has let go of the pipe.
    assert workers
    finished = {path: path.stat().st_ino for path in tmp_path.glob("cache/*/control-*.entry")}
    assert 0 < len(finished) < BLOCKS

    with start_sweep(tmp_path, "--scheduler", "synchronous", "--out", "out") as command:
        wait_for(
            lambda: len(list(tmp_path.glob("cache/*/control-*.entry"))) > len(finished) or command.poll() is not None
        )
        alongside = sweep_site(
            load_site(tmp_path / "site.toml"), VALUES, days=2, workspace=Workspace(tmp_path / "cache")
        )
        errors = command.communicate()[1]
    assert command.returncode == 0, errors
    assert without_timings(summary_in(tmp_path)["runs"]) == without_timings(alongside.runs) == in_one_process
    assert {path: path.stat().st_ino for path in finished} == finished
