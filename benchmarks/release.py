"""Processor time of a command under the first release and under the present code, taken in turns.

python benchmarks/release.py                  # start-up: a fully cached day of `village`
python benchmarks/release.py --cold -- papers pratap-2026 --days 1
python benchmarks/release.py --warm "daily SITE --days 28 --controllers load-following" -- daily SITE --days 28

The release is installed from the git history into .venv-release-*, unless SKERRY_RELEASE_PYTHON names an interpreter
that has it. Other benchmarks import `release`, `present` and `compare`.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import venv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from common import ROOT, print_table, shared

from pipelines import Site

RELEASE = "7026d8b"


@dataclass(frozen=True)
class Installation:
    name: str
    python: Path
    environment: Mapping[str, str]

    def cpu_seconds(self, arguments: Sequence[object], folder: Path) -> float:
        """Of `python ARGUMENTS` in the folder, with its workers."""
        command, output = [self.python, *map(str, arguments)], {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, env=self.environment, text=True, **output) as process:
            errors = process.stderr.read()
            _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise SystemExit(f"The {self.name} failed:\n{errors}")
        return usage.ru_utime + usage.ru_stime


def _environment(**changes: str) -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "SKERRY_CACHE")} | changes


def present() -> Installation:
    path = os.pathsep.join(map(str, (ROOT / "src", ROOT)))
    return Installation("present code", Path(sys.executable), _environment(PYTHONPATH=path))


def release(commit: str = RELEASE) -> Installation:
    if given := os.environ.get("SKERRY_RELEASE_PYTHON"):
        return Installation("release", Path(given), _environment())
    folder = ROOT / f".venv-release-{commit}"
    python = folder / "bin" / "python"
    if not (folder / "installed").exists():
        print(f"Installing the release into {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, clear=True)
        source = f"git+{ROOT.as_uri()}@{commit}"
        subprocess.run([python, "-m", "pip", "install", "--quiet", source], env=_environment(), check=True)
        (folder / "installed").touch()
    return Installation("release", python, _environment())


def portable_document(site: Site) -> dict[str, Any]:
    """A site file's content that a release can read from any folder: with whole paths, and without options to buy."""
    document = {key: value for key, value in site.document.items() if key not in ("option", "economics")}
    for table in ("load", "wind", "solar"):
        for unit in document.get(table, {}).values():
            unit["history"]["file"] = str(site.folder / unit["history"]["file"])
    return document


def compare(command: Sequence[object], warm: Sequence[object] | None, repeats: int) -> dict[str, list[float]]:
    """The seconds of each run of `skerry COMMAND`, by installation. Each finds the cache as `skerry WARM` left it."""
    installations = release(), present()
    seconds: dict[str, list[float]] = {each.name: [] for each in installations}
    with tempfile.TemporaryDirectory() as scratch:
        for each in installations:
            (folder := Path(scratch, each.name)).mkdir()
            # Without `warm`, this still lets Python and numba compile.
            each.cpu_seconds(["-m", "pipelines", *(warm or ["daily", "--cache", "other"])], folder)
        for repeat in range(repeats):
            for each in installations:
                folder = shutil.copytree(Path(scratch, each.name), Path(scratch, f"{each.name} {repeat}"))
                seconds[each.name].append(each.cpu_seconds(["-m", "pipelines", *command], folder))
                shutil.rmtree(folder)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", nargs="*", help="the arguments of skerry, with absolute paths")
    cache = parser.add_mutually_exclusive_group()
    cache.add_argument("--cold", action="store_true", help="start each run with an empty cache")
    cache.add_argument("--warm", type=shlex.split, help="fill the cache by this command, in place of the timed one")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    command = options.command or ["daily", shared("sites/village.toml")]
    seconds = compare(command, None if options.cold else options.warm or command, options.repeats)
    reference = median(seconds["release"])
    print_table(
        ["Code", "Median processor s", "Least", "Most", "Share of the release"],
        [
            [name, *(f"{pick(runs):.2f}" for pick in (median, min, max)), f"{median(runs) / reference:.2f}"]
            for name, runs in seconds.items()
        ],
    )


if __name__ == "__main__":
    main()
