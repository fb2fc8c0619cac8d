"""A user's code as an input of a task: it is part of the key, and travels to the worker with the task.

The text that was digested is the text that runs, whatever has been imported or edited since, and a worker needs no
copy of the working folder.
"""

from __future__ import annotations

import ast
import hashlib
import pickle
import sys
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib.abc import ExecutionLoader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import decode_source, find_spec, resolve_name, spec_from_file_location
from pathlib import Path
from pkgutil import resolve_name as resolve_object
from types import ModuleType
from typing import Any

from pipelines.errors import PipelineError

_OWN_PACKAGES = {"control", "forecast", "pipelines", "scenarios"}
_KEPT_VERSIONS = 16
_SWAPPING = threading.RLock()
_imported: dict[tuple[PluginSource, ...], dict[str, ModuleType]] = {}
_objects: dict[str, object] = {}


@dataclass(frozen=True)
class PluginSource:
    module: str
    text: str
    path: str = field(compare=False)


@dataclass(frozen=True)
class PluginSources:
    """A module, and those beside it that it imports."""

    sources: tuple[PluginSource, ...]

    @property
    def digests(self) -> dict[str, str]:
        return {source.module: hashlib.sha256(source.text.encode()).hexdigest() for source in self.sources}

    @contextmanager
    def loaded(self) -> Iterator[None]:
        """Inside the block, importing one of the modules gives the one made from this text."""
        names, finder = [source.module for source in self.sources], _Finder(self.sources)
        with _SWAPPING:
            outside = {name: sys.modules.pop(name) for name in names if name in sys.modules}
            sys.modules.update(_imported.pop(self.sources, {}))
            sys.meta_path.insert(0, finder)
            try:
                yield
            finally:
                sys.meta_path.remove(finder)
                _imported[self.sources] = {name: sys.modules.pop(name) for name in names if name in sys.modules}
                sys.modules.update(outside)
                if len(_imported) > _KEPT_VERSIONS:
                    del _imported[next(iter(_imported))]


@dataclass(frozen=True)
class PluginObject:
    """What a script or a notebook defined, and so has no module of its own. It stands at `name` in `home`."""

    home: str
    """A module or a dictionary, as `module` or `module:NAME`."""
    name: str
    pickled: bytes | None
    token: str
    """It tells this object from any other, also of another process, so its results serve only the present one."""

    @property
    def digests(self) -> dict[str, str]:
        return {self.name: hashlib.sha256(self.pickled or b"").hexdigest()}

    @classmethod
    def of(cls, home: str, name: str) -> PluginObject:
        import cloudpickle

        if name not in _entries(home):
            raise PipelineError(f"The plug-in {name!r} is not defined in {home}.")
        value = _entries(home)[name]
        token = next((token for token, known in _objects.items() if known is value), uuid.uuid4().hex)
        _objects[token] = value
        try:
            return cls(home, name, cloudpickle.dumps(value), token)
        except (TypeError, pickle.PicklingError):  # It can still run in this process.
            return cls(home, name, None, token)

    @contextmanager
    def loaded(self) -> Iterator[None]:
        if self.token in _objects:  # This is the process that defined it.
            yield
            return
        if self.pickled is None:
            raise PipelineError(
                f"The plug-in {self.name!r} cannot be pickled, so no worker can run it. Put it in a file and name it "
                "module:Class, or use the synchronous scheduler."
            )
        with _SWAPPING:
            entries = _entries(self.home)
            entries[self.name] = pickle.loads(self.pickled)
            try:
                yield
            finally:
                del entries[self.name]


Plugin = PluginSources | PluginObject


@contextmanager
def loaded(plugins: Sequence[Plugin]) -> Iterator[None]:
    """Make the plug-ins importable inside the block."""
    with ExitStack() as stack:
        for plugin in plugins:
            stack.enter_context(plugin.loaded())
        yield


def module_sources(module: str, *, working_folder: bool) -> PluginSources:
    """Read a module and what it imports from its own folder or package. None of it is run."""
    top = module.partition(".")[0]
    if top in _OWN_PACKAGES or top in sys.stdlib_module_names:
        if working_folder and Path(f"{top}.py").is_file():
            raise PipelineError(f"{top}.py has the name of a module of Skerry or of Python. Rename the file.")
        return PluginSources(())
    root = _root_of(module, working_folder)
    if root is None:
        raise PipelineError(
            f"The module {module!r} is neither in the working folder ({Path.cwd()}) nor installed. "
            "Name a plug-in as module:Class, without .py."
        )
    # Among installed packages, the others are libraries. In a user's folder, they are part of the plug-in.
    installed = root.name in ("site-packages", "dist-packages")
    sources: dict[str, PluginSource] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        first = name.partition(".")[0]
        if name in sources or first in _OWN_PACKAGES or first in sys.stdlib_module_names:
            continue
        if (first == top or not installed) and (file := _file_of(root, name)):
            parents = [name.rsplit(".", depth)[0] for depth in range(1, name.count(".") + 1)]
            sources[name], imports = _read(name, file)
            waiting += [*imports, *parents]
            for parent in parents:  # A folder without __init__.py is a package too.
                if not _file_of(root, parent):
                    sources[parent] = PluginSource(parent, "", str(root.joinpath(*parent.split("."), "__init__.py")))
    return PluginSources(tuple(sources[name] for name in sorted(sources)))


def _root_of(module: str, working_folder: bool) -> Path | None:
    if working_folder and _file_of(Path.cwd(), module):
        return Path.cwd()
    top = module.partition(".")[0]
    spec = None
    with suppress(ValueError, ImportError):
        spec = PathFinder.find_spec(top) or find_spec(top)
    places = [] if spec is None else spec.submodule_search_locations or [spec.origin or ""]
    return next((Path(place).parent for place in places if place), None)


def _file_of(root: Path, module: str) -> Path | None:
    place = root.joinpath(*module.split("."))
    return next((file for file in (place / "__init__.py", place.with_suffix(".py")) if file.is_file()), None)


def _read(module: str, file: Path) -> tuple[PluginSource, list[str]]:
    """A module's source, and all that its import statements may name."""
    try:
        text = decode_source(file.read_bytes())
        tree = ast.parse(text, file)
    except (OSError, SyntaxError, ValueError) as error:
        raise PipelineError(f"The plug-in's file {file} cannot be read: {error}") from None
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = resolve_name("." * node.level + (node.module or ""), package)
                names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    return PluginSource(module, text, str(file)), names


def _entries(home: str) -> dict[str, Any]:
    found = resolve_object(home)
    return found if isinstance(found, dict) else vars(found)


class _Finder(MetaPathFinder, ExecutionLoader):
    def __init__(self, sources: tuple[PluginSource, ...]) -> None:
        self._sources = {source.module: source for source in sources}

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if fullname not in self._sources:
            return None
        return spec_from_file_location(fullname, self.get_filename(fullname), loader=self)

    def get_filename(self, fullname: str) -> str:
        return self._sources[fullname].path

    def is_package(self, fullname: str) -> bool:
        return Path(self.get_filename(fullname)).name == "__init__.py"

    def get_source(self, fullname: str) -> str:
        return self._sources[fullname].text
