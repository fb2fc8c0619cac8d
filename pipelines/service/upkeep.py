"""Follow the site file, the files of measurements and the weather, without holding up the loop."""

import time
from collections.abc import Callable

from pipelines.errors import PipelineError, is_bad_input
from pipelines.service import chores
from pipelines.service.alarms import log
from pipelines.service.connections import Connections
from pipelines.service.inbox import CLOCK_TOLERANCE
from pipelines.service.journal.reader import LATEST
from pipelines.service.station import Station
from pipelines.service.workers import Chore, WorkerError
from pipelines.site import Site, load_site

REFRESH_SECONDS = 3600
BACKFILL_SECONDS = 30


class Upkeep:
    """`site_changes` counts the changed site files that have been taken up."""

    def __init__(
        self, station: Station, folders: chores.Folders, connections: Connections, adapt: Callable[[Site], Site]
    ) -> None:
        self._adapt = adapt
        self._station, self._folders, self._connections = station, folders, connections
        self._site, self.site_changes = station.calendar.site_of_file, 0
        self._text = self._seen = self._site_text()
        self._chore: Chore | None = None
        self._candidate: Site | None = None
        # The first download comes at once, but the start does not wait for it.
        wants_weather = station.site.forecast.open_meteo and not station.by_readings
        self._refreshed = time.monotonic() - (REFRESH_SECONDS if wants_weather else 0)

    def first_load(self) -> chores.Loaded:
        """Wait for the site's files to be read. Raises `PipelineError` if the site cannot be served."""
        try:
            return self._load(self._site, download=False).result()
        except WorkerError as error:
            raise (RuntimeError(error.trace) if error.trace else PipelineError(str(error))) from None

    def poll(self) -> chores.Loaded | None:
        """Call it every second or so. It returns the site and its past whenever they have been read anew."""
        if self._chore is not None:
            return self._finish(self._chore) if self._chore.is_over() else None
        station, text = self._station, self._site_text()
        # A file that is being saved is left until it has stood still for one look.
        settled, self._seen = text == self._seen, text
        if text != self._text and settled:
            self._text = text
            self._try_site_file()
        elif time.monotonic() - self._refreshed > (BACKFILL_SECONDS if station.recent.backfilled else REFRESH_SECONDS):
            if "site_refused" in station.alarms:  # The fault may have been in a file that it names.
                self._text = b""
            self._start(self._site)
        return None

    def close(self) -> None:
        if chore := self._chore:
            chore.close()

    def _try_site_file(self) -> None:
        try:
            site = self._adapt(load_site(self._station.site.path))
            self._station.journal.require_unit(site.power_unit)
            self._connections.check(site)
        except Exception as error:
            if not is_bad_input(error):
                log.exception("The site file could not be read.")
            self._refuse(error)
        else:
            self._candidate = site
            self._start(site)

    def _start(self, site: Site) -> None:
        station = self._station
        download = not station.by_readings and not station.recent.backfilled
        station.recent.backfilled, self._refreshed = False, time.monotonic()
        self._chore = self._load(site, download=download)

    def _load(self, site: Site, *, download: bool) -> Chore:
        """Reading files takes libraries and memory that this process would never give back."""
        station = self._station
        until = LATEST if station.by_readings else station.now() + CLOCK_TOLERANCE
        return Chore(station.wake, chores.load, site, self._folders, download, until)

    def _finish(self, chore: Chore) -> chores.Loaded | None:
        alarms, candidate = self._station.alarms, self._candidate
        self._chore = self._candidate = None
        try:
            loaded: chores.Loaded = chore.result()
        except WorkerError as error:
            if candidate:
                self._refuse(error)
            else:
                message = "The site's files could not be read again, so they stand as they were. Tell your engineer."
                alarms.set("files", message, severity="info", detail=error)
            return None
        alarms.clear("files")
        if candidate:
            self._take_up(candidate)
            log.info("The changed site file was taken up.")
            alarms.clear("site_refused")
        if loaded.download_failure:
            message = "The weather could not be downloaded, so forecasts are less certain. Check the internet link."
            alarms.set("weather", message, severity="info", detail=loaded.download_failure)
        else:
            alarms.clear("weather")
        return loaded

    def _take_up(self, site: Site) -> None:
        if site.model_dump() != self._site.model_dump():
            self.site_changes, self._station.orders.schedule = self.site_changes + 1, None
        self._site = site
        self._station.take_up(site)
        self._connections.take_up(site)

    def _refuse(self, error: Exception) -> None:
        message = "The changed site file was refused, and the old one runs on. Tell whoever changed it."
        self._station.alarms.set("site_refused", message, detail=error)

    def _site_text(self) -> bytes | None:
        try:
            with self._station.site.path.open("rb") as file:
                return file.read(2**21)
        except OSError:
            return None
