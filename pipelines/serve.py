"""The command `serve`."""

import logging
import os
import signal
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import click

from pipelines.cli import options, run_module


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
@click.option(
    "--modbus", is_flag=True, help="In the demo, control the plant over Modbus, through a simulated controller."
)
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
    modbus: bool,
    steps: int | None,
    seed: int,
    cache: Path,
    cache_size: float,
) -> None:
    """Stay up beside a plant: take readings by HTTP, MQTT or Modbus, give orders, and show them on a page.

    It writes orders to the plant's controller only if the site file says `mode = "control"`. To post readings, set
    SKERRY_TOKEN.
    """
    from pipelines.engine.memory import favour_level_memory, share_one_heap
    from pipelines.service.chores import Folders
    from pipelines.service.demo.demo import Demo
    from pipelines.service.journal.reader import FILE_NAME
    from pipelines.service.lean_imports import start_xarray_without_dask_arrays
    from pipelines.service.notices import Notices, recipients_in
    from pipelines.service.server import http_server, listen, running
    from pipelines.site import load_site

    if (steps or modbus) and not demo:
        raise click.UsageError("--steps and --modbus go with --demo. A real plant's devices are in the site file.")
    if demo and data and (data / FILE_NAME).exists():
        raise click.UsageError(
            f"{data} holds a journal, and the demo would add made-up readings to it. Leave --data out."
        )
    share_one_heap()
    start_xarray_without_dask_arrays()
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S%z", level=logging.WARNING)
    logging.getLogger("skerry").setLevel(logging.INFO)
    site, token = load_site(site_file), os.environ.get("SKERRY_TOKEN", "").strip() or None
    recipients = [] if demo else recipients_in(os.environ)
    # uvicorn raises a signal again after it has stopped. Both then end the command in the same orderly way.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as stack:
            listener = stack.enter_context(listen(host, port, token))
            if data is None:
                data = Path(stack.enter_context(tempfile.TemporaryDirectory()) if demo else "out/serve")
            folders, by_readings = Folders(data, cache, cache_size), demo or clock == "readings"
            simulated = stack.enter_context(closing(Demo(site, folders, over_modbus=modbus))) if demo else None
            adapt = simulated.adapt if simulated else lambda site: site
            service = stack.enter_context(running(site, folders, by_readings=by_readings, seed=seed, adapt=adapt))
            server = http_server(service, host, token, os.environ.get("SKERRY_PASSWORD", "").strip() or None)
            stack.enter_context(closing(Notices(service.station, recipients)))
            favour_level_memory()
            if simulated:
                stack.enter_context(simulated.running(service.station, steps, server))
            elif token is None:
                click.echo("Note: SKERRY_TOKEN is not set, so no readings are taken over HTTP.", err=True)
            click.echo(f"{site.name}: http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/")
            server.run([listener])
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    run_module("serve")
