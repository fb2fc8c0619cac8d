"""The command `serve`."""

import logging
import os
import signal
import tempfile
import threading
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import click

from pipelines.cli import options, run_module

DEMO_STEP_SECONDS = 1.0


@click.command("serve")
@options.site_argument
@click.option("--port", type=click.IntRange(0, 65535), default=8080, show_default=True, help="0 takes any free one.")
@click.option("--host", default="127.0.0.1", show_default=True, help="Any but loopback needs SKERRY_TOKEN.")
@click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Folder of the journal.  [default: out/serve]",
)
@click.option(
    "--clock",
    type=click.Choice(["wall", "readings"]),
    default="wall",
    show_default=True,
    help="With `readings`, the time is that of the latest reading: for tests and replays.",
)
@click.option("--demo", is_flag=True, help="Advise a simulated plant, at a dispatch step a second.")
@click.option("--steps", type=click.IntRange(1), metavar="N", help="End the demo after so many dispatch steps.")
@options.seed_option
@options.cache_option
@options.cache_size_option
def command(
    site_file: Path | None,
    port: int,
    host: str,
    data: Path | None,
    clock: str,
    demo: bool,
    steps: int | None,
    seed: int,
    cache: Path,
    cache_size: float,
) -> None:
    """Stay up beside a plant: take readings by HTTP or MQTT, give orders, and show them on a page.

    It advises, and never writes to a device. Writes need the token in SKERRY_TOKEN.
    """
    from pipelines.engine.memory import favour_level_memory
    from pipelines.service.chores import Folders
    from pipelines.service.demo import SimulatedPlant, simulate
    from pipelines.service.journal import FILE_NAME
    from pipelines.service.server import http_server, listen, running
    from pipelines.site import load_site

    if steps and not demo:
        raise click.UsageError("--steps goes with --demo.")
    if demo and data and (data / FILE_NAME).exists():
        raise click.UsageError(
            f"{data} holds a journal, and the demo would add made-up readings to it. Leave --data out."
        )
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S%z", level=logging.WARNING)
    logging.getLogger("skerry").setLevel(logging.INFO)
    site, token = load_site(site_file), os.environ.get("SKERRY_TOKEN", "").strip() or None
    # uvicorn raises a signal again after it has stopped. Both then end the command in the same orderly way.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as stack:
            listener = stack.enter_context(listen(host, port, token))
            if data is None:
                data = Path(stack.enter_context(tempfile.TemporaryDirectory()) if demo else "out/serve")
            folders, by_readings = Folders(data, cache, cache_size), demo or clock == "readings"
            # Orders for a simulated plant must never reach the broker of a real one.
            service = stack.enter_context(running(site, folders, by_readings=by_readings, seed=seed, publish=not demo))
            server = http_server(service, host, token)
            favour_level_memory()
            if demo:
                plant, stop = SimulatedPlant(service.loaded.past), threading.Event()
                stack.callback(stop.set)

                def live() -> None:
                    for _ in islice(simulate(service.station, plant, stop, DEMO_STEP_SECONDS), steps):
                        pass
                    server.should_exit = True

                threading.Thread(target=live, daemon=True).start()
            elif token is None:
                click.echo("Note: SKERRY_TOKEN is not set, so no readings are taken over HTTP.", err=True)
            click.echo(f"{site.name}: http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/")
            server.run([listener])
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    run_module("serve")
