"""Whether a loaded module may be older than its file, as it is in a notebook after an edit.

Python does not record when it loaded a module. But a module that was absent at one look, and is there at the next, was
loaded in between. A reload shows in the same way, since it gives the module a new `__spec__`.
"""

import sys
import time
import uuid
from dataclasses import dataclass, field


@dataclass
class _Load:
    """One import or reload of a module. `spec` is None while it is not loaded."""

    spec: object
    not_before: float
    last_seen: float
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


_WATCHED_SINCE = time.time()
_LOADED_EARLIER = frozenset(sys.modules) - {"pipelines", "pipelines.engine", __name__}
_loads: dict[str, _Load] = {}


def doubtful_load(name: str, written: float) -> str | None:
    """None if the module runs, or will run, its file as `written` at that time. Else a token of this one load."""
    now, module = time.time(), sys.modules.get(name)
    spec = module and (getattr(module, "__spec__", None) or module)  # A script has no spec.
    load = _loads.get(name)
    if load is None or load.spec is not spec:
        load = _loads[name] = _Load(spec, load.last_seen if load else _earliest_import(name), now)
    load.last_seen = now
    # A time in the future comes from a wrong clock, and says nothing.
    return load.token if module and load.not_before < written <= now else None


def _earliest_import(name: str) -> float:
    if name not in _LOADED_EARLIER:
        return _WATCHED_SINCE
    import psutil

    return float(psutil.Process().create_time())
