import importlib
import os
import subprocess
import sys
import time
import zoneinfo

import pytest

from pipelines import Workspace
from pipelines.engine import code, tasks
from pipelines.engine.code import library_in_use, look_again, source_digest
from pipelines.engine.tasks import Stage
from pipelines.stages.control import CONTROL
from pipelines.stages.fans import FANS
from pipelines.stages.fit import FIT
from pipelines.stages.history import HISTORY
from pipelines.stages.trees import TREES

ANSWER = "import xarray\ndef answer(): return xarray.Dataset({{'value': {}}})\n"


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file of the importable package `rock`."""

    def write(name, text):
        path = tmp_path / "rock" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        os.utime(path, (time.time(), time.time()))  # The kernel's own stamp may lag by a tick.
        importlib.invalidate_caches()
        look_again()

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    write("__init__.py", "")
    yield write
    for name in [name for name in sys.modules if name.split(".")[0] == "rock"]:
        del sys.modules[name]


def answer(module, workspace):
    return workspace.compute([Stage("answer", module.answer).task()])[0]["value"].item()


def test_a_digest_follows_edits_below_its_package(write):
    for part in ("inner/deep.py", "other.py"):
        write(part, "a = 1")
    modules = ("rock", "rock.inner", "rock.other")
    before = list(map(source_digest, modules))
    write("inner/deep.py", "a = 2")
    assert [source_digest(module) != old for module, old in zip(modules, before, strict=True)] == [True, True, False]


def test_a_result_of_the_loaded_code_is_not_taken_for_one_of_the_code_on_disk(write, tmp_path):
    write("stage.py", ANSWER.format(1))
    module = importlib.import_module("rock.stage")
    write("stage.py", ANSWER.format(2))
    assert answer(module, Workspace(tmp_path / "cache")) == 1
    assert answer(importlib.reload(module), Workspace(tmp_path / "cache")) == 2


def test_an_edit_that_is_undone_after_a_reload_does_not_bring_back_its_results(write, tmp_path):
    write("stage.py", ANSWER.format(1))
    module = importlib.import_module("rock.stage")
    assert answer(module, Workspace(tmp_path / "cache")) == 1
    write("stage.py", ANSWER.format(2))
    importlib.reload(module)
    write("stage.py", ANSWER.format(1))
    assert answer(module, Workspace(tmp_path / "cache")) == 2


def test_a_module_that_is_loaded_after_its_last_edit_keeps_its_digest(write):
    write("stage.py", "a = 1")
    before = source_digest("rock.stage")
    importlib.import_module("rock.stage")
    look_again()
    assert source_digest("rock.stage") == before


def test_importing_the_package_leaves_pythons_import_system_alone():
    program = "import sys; before = list(sys.meta_path); import pipelines; sys.exit(sys.meta_path != before)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_workers_do_not_go_on_with_code_that_was_reloaded(write, tmp_path):
    write("stage.py", ANSWER.format(1))
    module = importlib.import_module("rock.stage")
    with Workspace(tmp_path / "cache", "processes", 1) as workspace:
        assert answer(module, workspace) == 1
        write("stage.py", ANSWER.format(2))
        assert answer(importlib.reload(module), workspace) == 2


def test_nothing_is_stored_if_the_code_changes_between_key_and_work(write, tmp_path):
    write("late.py", ANSWER.format(1))
    write("stage.py", "def answer():\n    from rock.late import answer\n    return answer()\n")
    task = Stage("answer", importlib.import_module("rock.stage").answer, ("rock",)).task()
    write("late.py", ANSWER.format(2))
    workspace = Workspace(tmp_path / "cache")
    workspace.compute([task])
    assert not list(tmp_path.glob("cache/*/*.entry"))
    assert "the code changed" in workspace.notes[0]


def test_the_zone_rules_are_those_that_python_uses(tmp_path, monkeypatch):
    rules = set()
    for version in ("old", "new"):
        (tmp_path / version).mkdir()
        (tmp_path / version / "Rock").write_text(version)
        monkeypatch.setattr(zoneinfo, "TZPATH", (str(tmp_path / version),))
        rules.add(library_in_use.__wrapped__("tzdata"))
    assert len(rules) == 2


@pytest.mark.parametrize(
    ("function", "changed", "stale"),
    [
        ("source_digest", "control", {"control"}),
        ("source_digest", "scenarios", {"trees", "control"}),
        ("source_digest", "forecast", {"fit", "fans"}),
        ("library_in_use", "highspy", {"control"}),
        ("library_in_use", "numpy", {"history", "fit", "fans", "trees", "control"}),
    ],
)
def test_a_change_of_code_touches_only_the_stages_that_run_it(monkeypatch, function, changed, stale):
    before = {stage: stage.fingerprint() for stage in (HISTORY, FIT, FANS, TREES, CONTROL)}
    monkeypatch.setattr(tasks, function, lambda name: "new" if name == changed else getattr(code, function)(name))
    assert {stage.name for stage, old in before.items() if stage.fingerprint() != old} == stale
