"""Call a peer in an environment of its own, since the peers' pins clash with ours."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT

REQUIREMENTS = {
    "statsforecast": ["statsforecast"],
    "scenarioreducer": ["ScenarioReducer", "numba"],
    "pypsa": ["pypsa", "highspy"],
}


def call_peer(peer: str, function: str, **arguments: Any) -> dict[str, Any]:
    folder = ROOT / f".venv-{peer}"
    python = folder / "bin" / "python"
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *REQUIREMENTS[peer]], check=True)
        (folder / "installed").touch()
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch) / "answer.json"
        request = json.dumps({"function": function, "arguments": arguments})
        done = subprocess.run(
            [python, Path(__file__).with_name("run.py"), answer], input=request, text=True, capture_output=True
        )
        if done.returncode:
            raise SystemExit(f"{peer} failed:\n{done.stderr}")
        return json.loads(answer.read_text())
