"""Write a model in a format that any solver reads."""

import hashlib
import os
from pathlib import Path
from typing import Any

from control.errors import ControlError

FORMATS = (".lp", ".mps")


def write_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a Pyomo model, with its names, as LP or MPS according to the path's ending."""
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise ControlError(f"a model is written to a file that ends in {' or '.join(FORMATS)}, but got {path.name!r}")
    model.write(str(path), format=path.suffix.lower()[1:], io_options={"symbolic_solver_labels": True})


def save_failed_model(model: Any, folder: str, inputs: object) -> str:
    """Write a model under a name that follows from its inputs, and say what came of it."""
    path = Path(folder) / f"failed-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}.lp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_model(model, path)
    except (OSError, ValueError) as error:
        return f"the model could not be saved: {error}"
    return f"the model is saved as {path}"
