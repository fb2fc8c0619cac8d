"""Write the manual's tables of keys from the fields' docstrings: python docs/build_tables.py.

A table follows a line such as `<!-- keys of Generator -->`. `control.fields.key_help` says how to write a docstring.
"""

import re
from pathlib import Path

from control import ControlSettings, Event, Line
from control.fields import key_help
from control.microgrid.unit import Unit
from pipelines.site import event_files, tables, units

MODULES = (tables, units, event_files)
OTHERS = {model.__name__: model for model in (ControlSettings, Event, Line, Unit)}
MARKED = re.compile(r"^(<!-- keys of (\w+) -->\n)(?:\n(?:\|.*\n)+)?", re.MULTILINE)


def table(name: str) -> str:
    model = OTHERS.get(name) or next(getattr(module, name) for module in MODULES if hasattr(module, name))
    # Tables of units, and the keys that every unit has, stand apart.
    keys = [key for key in key_help(model) if model is not tables.SiteFile or key.name not in units.NAMED_TABLES]
    keys = [key for key in keys if model is Unit or not issubclass(model, Unit) or key.name not in Unit.model_fields]
    rows = [["Key", "Unit", "Default", "Meaning"], ["---"] * 4]
    rows += [[f"`{key.name}`", key.unit, key.default, key.meaning.removesuffix(".")] for key in keys if key.meaning]
    return "".join(f"| {' | '.join(row)} |\n".replace("|  |", "| |") for row in rows)


def with_tables(page: str) -> str:
    return MARKED.sub(lambda match: f"{match[1]}\n{table(match[2])}", page)


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        path.write_text(with_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
