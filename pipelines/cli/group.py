"""The command `skerry`: finds the sub-commands, and turns bad input into a message and exit code 2."""

import atexit
import gc
import io
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from pipelines.engine.memory import favour_speed
from pipelines.errors import is_bad_input

# Each is the object `command` of the module `pipelines.NAME`.
COMMANDS = {
    "init": "Start a site file from files of measurements.",
    "check": "Show what was read from a site's files, and anything suspect.",
    "calibrate": "Fit the site file to the plant's own log, and check the fit.",
    "daily": "Replay a period in closed loop, then plan the hours after it.",
    "invest": "Say which battery, array or other option pays, over its life.",
    "plan": "Give the next commitment and setpoints from a measured state.",
    "weather": "Download weather forecasts for a site from Open-Meteo.",
    "serve": "Stay up beside a plant, with orders and an operator's page.",
    "probe": "Read a plant's registers and topics once, to check the wiring.",
    "monthly": "Report a month of a service's journal, with the checked saving.",
    "forecast_quality": "Score forecasters from every origin of a period.",
    "branching": "Compare sizes of scenario tree by cost, risk and time.",
    "sweep": "Compare values of any keys of the site file.",
    "papers": "Run the case study of a paper.",
    "cache": "Show or prune the cache.",
}


class BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Imports a command only when it is called."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = cmd_name.replace("-", "_")
        return import_module(f"pipelines.{name}").command if name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        _refuse_python_control()
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise BadInput(f"{place}{error.strerror or error}.") from error
        except ValueError as error:
            if is_bad_input(error):
                raise BadInput(str(error)) from error
            raise


def _refuse_python_control() -> None:
    """python-control installs a package `control` too, which may shadow ours or overwrite part of it."""
    spec = find_spec("control")
    if spec is None or spec.origin is None:
        return
    origin = Path(spec.origin)
    if not (origin.parent / "microgrid").is_dir() or b"statesp" in origin.read_bytes():
        raise BadInput(
            f"The package `control` at {origin.parent} is not Skerry's. It is probably python-control, which uses "
            "the same name. Install Skerry into a virtual environment of its own."
        )


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="skerry")
def skerry() -> None:
    """Forecast, plan and replay the operation of an islanded microgrid.

    Without a site file, a command runs on the built-in example: try `skerry daily`.
    """


def main(arguments: list[str] | None = None) -> None:
    favour_speed()
    atexit.register(gc.freeze)  # Nothing needs to be collected at the end.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may hold letters that the console's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    skerry(arguments, prog_name="skerry")


def run_module(name: str) -> None:
    """Make `python -m pipelines.NAME` the same as `skerry NAME`."""
    main([name, *sys.argv[1:]])
