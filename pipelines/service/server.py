"""Put the service together, and run it until it is told to stop."""

import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import uvicorn

from pipelines.errors import PipelineError
from pipelines.service import chores
from pipelines.service.advisor.advisor import Advisor
from pipelines.service.connections import Connections
from pipelines.service.console.reports import MonthlyReports
from pipelines.service.console.routes import Console
from pipelines.service.console.sessions import Sessions
from pipelines.service.http.guard import MAX_CONNECTIONS, Guard, ImpatientProtocol, is_loopback
from pipelines.service.http.routes import make_app
from pipelines.service.journal.journal import Journal
from pipelines.service.loop import Loop
from pipelines.service.station import Station
from pipelines.service.upkeep import Upkeep
from pipelines.site import Site


@dataclass(frozen=True)
class Service:
    station: Station
    loop: Loop
    reports: MonthlyReports


@contextmanager
def running(
    site: Site,
    folders: chores.Folders,
    *,
    by_readings: bool,
    seed: int = 0,
    adapt: Callable[[Site], Site] = lambda site: site,
) -> Iterator[Service]:
    """The whole line but for HTTP. A site that cannot be served raises before anything runs.

    `adapt` changes the site, whenever its file is read. The demo takes the real plant's connections out with it.
    """
    site = adapt(site)
    with ExitStack() as stack:
        station = Station(site, stack.enter_context(closing(Journal(folders.data))), by_readings)
        connections = stack.enter_context(closing(Connections(station)))
        upkeep = Upkeep(station, folders, connections, adapt)
        advisor = stack.enter_context(closing(Advisor(station, folders, seed)))
        loop = stack.enter_context(closing(Loop(station, advisor, upkeep, connections)))
        advisor.take_up(upkeep.first_load())
        station.loop_seen = time.monotonic()  # On the readings' clock, the first source must wait for the loop.
        connections.take_up(site)
        loop.start()
        yield Service(station, loop, stack.enter_context(closing(MonthlyReports(station, folders, seed))))


def listen(host: str, port: int, token: str | None) -> socket.socket:
    if not token and not is_loopback(host):
        raise PipelineError(f"To listen on {host}, which others can reach, set SKERRY_TOKEN to a long random text.")
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        listener = socket.create_server((host, port), family=family)
    except (OSError, UnicodeError) as error:
        raise PipelineError(f"Cannot listen on {host}, port {port}: {error}. Give another --host or --port.") from None
    # Connections inherit it. Without it, an answer's body waits for the client to acknowledge its head.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def http_server(service: Service, host: str, token: str | None, password: str | None = None) -> uvicorn.Server:
    """Programs give the `token`. People sign in to the console with that or the `password`."""
    station, sessions = service.station, Sessions(service.station.journal, token, password)
    guard = Guard(token, host, lambda: station.site.service, sessions.find)
    app = make_app(station, guard, Console(station, guard, sessions, service.reports), service.loop.is_running)
    return uvicorn.Server(
        uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            server_header=False,
            http=ImpatientProtocol,
            proxy_headers=False,
            limit_concurrency=MAX_CONNECTIONS,
            timeout_graceful_shutdown=3,
        )
    )
