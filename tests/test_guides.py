"""The commands of the guides run as printed, in an empty folder, and print what the guides show."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.pipelines.sites import run

DOCS = Path(__file__).parents[1] / "docs"
NUMBER = r"-?\d[\d,]*(?:\.\d+)?"


def steps(page):
    """Each command of a `console` block, with the output below it."""
    blocks = re.findall(r"^```console\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [part.split("\n", 1) for block in blocks for part in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]]


def assert_prints(output, shown):
    """The words must be the same. Figures may move a little from machine to machine, and `...` leaves out lines."""
    output = " ".join(output.split())
    for piece in filter(None, (" ".join(piece.split()) for piece in shown.split("..."))):
        pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, piece)))
        found = re.search(pattern, output)
        assert found, f"Not printed: {piece}\nPrinted: {output}"
        output = output[found.end() :]
        printed, expected = (
            [float(n.replace(",", "")) for n in each] for each in (found.groups(), re.findall(NUMBER, piece))
        )
        assert printed == pytest.approx(expected, rel=0.35, abs=2), piece


@pytest.mark.parametrize("page", ["guide-engineer.md"])
def test_a_guide_runs_as_printed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = steps(page)
    assert len(commands) > 3
    for line, shown in commands:
        program, *arguments = shlex.split(line)
        assert program == "skerry"
        if arguments[0] == "serve":  # It would run until it is stopped, and takes over its process's signals.
            command = [sys.executable, "-m", "pipelines", *arguments, "--steps", "1", "--port", "0"]
            output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            assert_prints(re.sub(r":\d+/", ":8080/", output), shown)
        else:
            result = run(*arguments, *["--scheduler", "synchronous"] * (arguments[0] != "init"))
            assert result.exit_code == 0, result.output
            assert_prints(result.output, shown)


@pytest.mark.parametrize("shown", ["It saves 900 EUR.", "It costs 400 EUR.", "Done. ... It saves"])
def test_other_output_is_found(shown):
    assert_prints("It saves\n412 EUR. Done.", "It saves 400 EUR. ...")
    with pytest.raises(AssertionError):
        assert_prints("It saves\n412 EUR. Done.", shown)
