"""Ask Open-Meteo for one forecast, and try again where that may help."""

import ipaddress
import json
import logging
import random
import re
import time
from typing import Any
from urllib.parse import urlsplit

import httpx
import pandas as pd

from pipelines.downloads.allowance import Allowance
from pipelines.downloads.replies import VARIABLES, hourly_means
from pipelines.errors import PipelineError
from pipelines.site.forecasting import OpenMeteo

PAUSES = (1.0, 3.0, 9.0, 27.0)  # seconds before each further attempt
TIMEOUT = 30.0
_LONGEST_WAIT = 120.0
_MAX_BYTES = 5_000_000
_DAYS = 4
_MISSING_RUN = re.compile(r"(?i)run ?(is )?(not |un)available")


class RunUnavailable(PipelineError):
    """The archive lacks a run."""


class _Passing(Exception):
    """A failure that may be over after `wait` seconds."""

    def __init__(self, cause: str, wait: float = 0.0) -> None:
        super().__init__(cause)
        self.wait = wait


def addresses(settings: OpenMeteo, key: str | None) -> tuple[str, str]:
    """Those for the latest forecast and for past runs. A server of one's own serves both, unless two are given."""
    latest, runs = (
        f"https://{'customer-' if key else ''}{host}.open-meteo.com/v1/forecast" for host in ("api", "single-runs-api")
    )
    return settings.url or latest, settings.runs_url or settings.url or runs


def _is_local(address: str) -> bool:
    host = urlsplit(address).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Client:
    def __init__(self, settings: OpenMeteo, key: str | None, allowance: Allowance | None) -> None:
        self._model, self._key, self._allowance = settings.model, key, allowance
        self._addresses = addresses(settings, key)
        for address in self._addresses:
            if key and address.startswith("http:") and not _is_local(address):
                raise PipelineError(f"The key would travel unencrypted to {address}. Use https, or give no key.")
        logging.getLogger("httpx").setLevel(logging.WARNING)  # it logs each address, with the key in it
        through_proxy = not all(map(_is_local, self._addresses))
        self._http = httpx.Client(timeout=TIMEOUT, headers={"User-Agent": "skerry"}, trust_env=through_proxy)

    def close(self) -> None:
        self._http.close()

    def forecast(
        self, place: tuple[float, float], run: pd.Timestamp | None = None, *, nearest: bool = False
    ) -> pd.DataFrame:
        """The latest forecast for a latitude and longitude, or that of a past run.

        The service prefers a cell of its grid that is on land. With `nearest`, a place at sea gets the sea's weather.
        """
        address = self._addresses[run is not None]
        query = {
            "latitude": str(place[0]),
            "longitude": str(place[1]),
            "hourly": ",".join(VARIABLES),
            "models": self._model,
            "forecast_days": str(_DAYS),
            "wind_speed_unit": "ms",
            "timezone": "UTC",
        }
        query |= {"cell_selection": "nearest"} if nearest else {}
        query |= ({} if run is None else {"run": f"{run:%Y-%m-%dT%H:%M}"}) | (
            {"apikey": self._key} if self._key else {}
        )
        try:
            return hourly_means(self._persist(address, query))
        except PipelineError as error:
            message = f"{urlsplit(address).hostname}: {error}"
            raise type(error)(message.replace(self._key, "(the key)") if self._key else message) from None

    def _persist(self, address: str, query: dict[str, str]) -> Any:
        pauses = iter(PAUSES)
        while True:
            if self._allowance:
                self._allowance.take()
            try:
                return self._ask(address, query)
            except _Passing as failure:
                if (pause := next(pauses, None)) is None:
                    raise PipelineError(f"{len(PAUSES) + 1} attempts failed, the last with: {failure}.") from None
                time.sleep(max(failure.wait, pause * random.uniform(1.0, 1.25)))

    def _ask(self, address: str, query: dict[str, str]) -> Any:
        body, deadline = bytearray(), time.monotonic() + 2 * TIMEOUT
        try:
            with self._http.stream("GET", address, params=query) as response:
                for chunk in response.iter_bytes():
                    body += chunk
                    if len(body) > _MAX_BYTES:
                        raise PipelineError(f"The reply is larger than {_MAX_BYTES:,} bytes, so it is no forecast.")
                    if time.monotonic() > deadline:
                        raise _Passing("a reply that took too long")
        except httpx.InvalidURL as error:
            raise PipelineError(f"The address cannot be used: {error}.") from None
        except httpx.HTTPError as error:
            raise _Passing(f"{type(error).__name__} ({error})") from None
        try:
            reply = json.loads(body)
        except (ValueError, RecursionError):
            reply = None
        if response.status_code != 200:
            raise _refusal(response, reply, "run" in query)
        # The service sends its status before it looks for the data, so a missing run can be an error under 200.
        if reply is None and "run" in query and _MISSING_RUN.search(body[-1000:].decode(errors="replace")):
            raise RunUnavailable("The run is not in the archive.")
        if reply is None:
            raise _Passing("a reply that is not JSON")
        return reply


def _refusal(response: httpx.Response, reply: Any, is_past_run: bool) -> Exception:
    status, said = response.status_code, str(reply.get("reason", "")) if isinstance(reply, dict) else ""
    reason = "".join(letter for letter in said if letter.isprintable())[:300].rstrip(".") or response.reason_phrase
    if status == 429 or status == 408 or status >= 500:
        asked = response.headers.get("Retry-After", "")
        wait = float(asked) if asked.isdecimal() else 60.0 * ("minutely" in reason.lower())
        if wait > _LONGEST_WAIT or any(span in reason.lower() for span in ("hourly api", "daily api")):
            return PipelineError(f"The service takes no more calls for now: {reason}. Try again later.")
        return _Passing(f"status {status} ({reason})", wait)
    if status == 400 and "run" in reason.lower() and "available" in reason.lower():
        return RunUnavailable(f"{reason}.")
    if status == 403 and is_past_run:
        advice = "Past runs need Open-Meteo's Professional plan or a higher one. Leave --since out, or change the plan."
    elif status in (401, 403) or "key" in reason.lower():
        advice = "Check the key."
    else:
        advice = "Check [forecast.open_meteo] in the site file."
    return PipelineError(f"The request was refused with status {status}: {reason}. {advice}")
