import threading
from contextlib import closing, contextmanager
from types import SimpleNamespace

import httpx
import pytest

from pipelines.service.chores import Folders
from pipelines.service.console.reports import MonthlyReports
from pipelines.service.server import http_server, listen
from tests.pipelines.service.plants import station_in, wait_for


@pytest.fixture
def station(tmp_path):
    with station_in(tmp_path) as station:
        yield station


@pytest.fixture(scope="module")
def served(tmp_path_factory, serving):
    with station_in(tmp_path_factory.mktemp("site")) as station, serving(station) as client:
        yield station, client


@pytest.fixture(scope="session")
def serving():
    """Serve a station on loopback, and give a client. `host` is what the guard is told that it listens on."""

    @contextmanager
    def serving(station, token="secret", host="127.0.0.1", is_running=lambda: True, password=None):
        reports = MonthlyReports(station, Folders(station.journal.path.parent, None, 1))
        service = SimpleNamespace(station=station, loop=SimpleNamespace(is_running=is_running), reports=reports)
        with listen("127.0.0.1", 0, token) as listener, closing(reports):
            server, address = (
                http_server(service, host, token, password),
                f"http://127.0.0.1:{listener.getsockname()[1]}",
            )
            thread = threading.Thread(target=server.run, args=([listener],))
            thread.start()
            try:
                wait_for(lambda: server.started)
                with httpx.Client(base_url=address, timeout=600, trust_env=False) as client:
                    yield client
            finally:
                server.should_exit = True
                thread.join()

    return serving
