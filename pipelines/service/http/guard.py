"""Who may ask what, how often and at what length."""

import asyncio
import base64
import hmac
import ipaddress
import json
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from fastapi import HTTPException, Request
from starlette.requests import ClientDisconnect
from uvicorn.protocols.http.h11_impl import H11Protocol

from pipelines.operation.state_file import without_repeats
from pipelines.site.service import ServiceSettings

MAX_BODY_BYTES = 65_536
MAX_CONNECTIONS = 500
REQUEST_SECONDS = 10.0
_PROXY_HEADERS = ("forwarded", "x-forwarded-", "x-real-ip", "via")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def address_of(request: Request) -> str:
    """Who has sent a request. Only a proxy on this computer is believed, and only the address that it has added."""
    peer = request.client.host if request.client else ""
    forwarded = ",".join(request.headers.getlist("x-forwarded-for")).rpartition(",")[2].strip()[:60]
    return forwarded if forwarded and is_loopback(peer) else peer


def cookie_name(request: Request) -> str:
    """Cookies ignore ports, so services on one computer each need a name of their own."""
    return f"skerry_session_{request.scope['server'][1]}"


def session_key(request: Request) -> str:
    return request.cookies.get(cookie_name(request), "")


class Guard:
    """Admits requests.

    Parameters
    ----------
    host
        The address that is listened on.
    settings
        Gives the site file's present `[service]`, for `open_reads` and `max_rate`.
    find_session
        Gives the console's session for a cookie's key, or None. A session may read everything.
    """

    def __init__(
        self,
        token: str | None,
        host: str,
        settings: Callable[[], ServiceSettings],
        find_session: Callable[[str], object],
    ) -> None:
        self._token, self._on_loopback, self._settings = token, is_loopback(host), settings
        self._find_session = find_session
        self._allowances: dict[str, tuple[float, float]] = {}

    def may_read(self, request: Request) -> bool:
        if (self._settings().open_reads and self._is_local(request)) or self._has_token(request, ("bearer", "basic")):
            return True
        return self._find_session(session_key(request)) is not None

    def _is_local(self, request: Request) -> bool:
        """Not if it shows a trace of a proxy, or names another host, as a page that poses as local does.

        Unless told otherwise, nginx adds no header and names loopback. It shows only by speaking HTTP/1.0.
        """
        if request.scope["http_version"] == "1.0" or any(name.startswith(_PROXY_HEADERS) for name in request.headers):
            return False
        try:
            named = urlsplit(f"//{request.headers.get('host', '')}").hostname or ""
        except ValueError:
            named = ""
        return self._on_loopback and is_loopback(named)

    def admit_read(self, request: Request) -> None:
        allowed = self.may_read(request)
        self.limit("reads" if allowed else "strangers")
        if not allowed:
            # This makes a browser ask for the token, as a password.
            raise HTTPException(401, "Authorization: give the token.", {"WWW-Authenticate": 'Basic realm="Skerry"'})

    def admit_write(self, request: Request) -> None:
        # A browser sends a remembered password unasked, also from other sites' pages. So that is no leave to write.
        allowed = self._has_token(request, ("bearer",))
        self.limit("writes" if allowed else "strangers")
        if not allowed:
            cause = (
                "give Bearer and the token."
                if self._token
                else "the service has no SKERRY_TOKEN, so it takes no write."
            )
            raise HTTPException(401, f"Authorization: {cause}", {"WWW-Authenticate": "Bearer"})

    def limit(self, group: str) -> None:
        """Each group has an allowance of its own, so that nobody without the token can crowd out the readings."""
        now, rate = time.monotonic(), self._settings().max_rate
        left, then = self._allowances.get(group, (rate, now))
        left = min(rate, left + rate * (now - then))
        self._allowances[group] = left - (left >= 1), now
        if left < 1:
            raise HTTPException(429, f"More than {rate} requests a second (service.max_rate).", {"Retry-After": "1"})

    def _has_token(self, request: Request, schemes: tuple[str, ...]) -> bool:
        scheme, _, text = request.headers.get("authorization", "").partition(" ")
        if not self._token or scheme.lower() not in schemes:
            return False
        given = text.strip().encode("latin-1")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(given).partition(b":")[2]
            except ValueError:
                return False
        return hmac.compare_digest(given, self._token.encode())


class ImpatientProtocol(H11Protocol):
    """Closes a connection that has not sent a whole request in time. Near the limit, the slowest goes at once."""

    waiting_since = 0.0
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._expect_request()
        if len(self.connections) > 0.9 * MAX_CONNECTIONS:
            waiting = [each for each in self.connections if isinstance(each, ImpatientProtocol) and each.is_waiting()]
            min(waiting, key=lambda each: each.waiting_since).give_up()

    def on_response_complete(self) -> None:
        self._expect_request()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)

    def is_waiting(self) -> bool:
        return self.cycle is None or self.cycle.response_complete or self.cycle.more_body

    def give_up(self) -> None:
        if self.is_waiting():
            self.connections.discard(self)
            self.transport.close()

    def _expect_request(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.waiting_since, self._timer = time.monotonic(), self.loop.call_later(REQUEST_SECONDS, self.give_up)


async def read_json(request: Request) -> Any:
    """The body's content. An empty body is an empty object."""
    try:
        return json.loads(await read_body(request) or b"{}", object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise HTTPException(400, f"The body is not valid JSON: {error}.") from None


async def read_body(request: Request) -> bytes:
    body = b""
    try:
        async for chunk in request.stream():
            if len(body := body + chunk) > MAX_BODY_BYTES:
                raise HTTPException(413, f"The body is larger than {MAX_BODY_BYTES:,} bytes.")
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut short.") from None
    return body
