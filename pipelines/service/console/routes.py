"""The console over HTTP: its pages, signing in, and its forms. Addresses are relative, so a proxy may add a prefix."""

from collections.abc import Callable
from datetime import timedelta
from urllib.parse import parse_qsl

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.concurrency import run_in_threadpool

from pipelines.reports.operator.history import history_page
from pipelines.reports.operator.now import now_page
from pipelines.reports.operator.page import CONTENT_POLICY, FormOutcome, PageFrame, Visitor, render, sign_in_page
from pipelines.service.alarms import log
from pipelines.service.console.events import EVENT_FORMS, listed_events
from pipelines.service.console.forms import submit
from pipelines.service.console.history import history_view
from pipelines.service.console.reports import MonthlyReports
from pipelines.service.console.sessions import GUESS_SECONDS, Sessions, is_from_elsewhere, new_key
from pipelines.service.console.views import frame_of, now_view, units_out
from pipelines.service.http.guard import Guard, address_of, cookie_name, read_body, session_key
from pipelines.service.http.replies import NEVER_STORED, problems
from pipelines.service.station import Station

PAGE_WAITS_SECONDS = 3  # for orders that are being worked out
COOKIE_SECONDS = 400 * 86_400  # The longest that browsers allow. It is the service that ends a session.
_PAGE_HEADERS = NEVER_STORED | {"Content-Security-Policy": CONTENT_POLICY, "Referrer-Policy": "same-origin"}
_ADDRESSES = {"now": "./", "actions": "actions", "history": "history", "reports": "reports"}


class Console:
    """The handlers of the console's routes."""

    def __init__(self, station: Station, guard: Guard, sessions: Sessions, reports: MonthlyReports) -> None:
        self._station, self._guard, self._sessions, self._reports = station, guard, sessions, reports
        self._outcomes: dict[str, FormOutcome] = {}
        """By session key, what the next page is to say of the last form."""

    def add_routes(self, app: FastAPI) -> None:
        refusals = {
            code: {"description": each["description"], "content": {"application/json": {}}}
            for code, each in problems().items()
        }
        app.get("/", response_class=HTMLResponse, responses=refusals)(self.get_page)
        for method, path, handler in (
            ("GET", "/actions", self.get_actions),
            ("GET", "/history", self.get_history),
            ("GET", "/reports", self.get_reports),
            ("GET", "/report", self.get_report),
            ("GET", "/sign-in", self.get_sign_in),
            ("POST", "/sign-in", self.post_sign_in),
            ("POST", "/sign-out", self.post_sign_out),
            ("POST", "/act", self.post_form),
        ):
            app.add_api_route(path, handler, methods=[method], include_in_schema=False)

    # Pages

    async def get_page(self, request: Request) -> Response:
        """The operator's page."""
        station = self._station

        def write(visitor: Visitor) -> str:
            station.viewed = True
            with station.changed:
                station.changed.notify_all()
                station.changed.wait_for(lambda: not station.orders.are_renewing(), PAGE_WAITS_SECONDS)
                frame, view = frame_of(station, visitor), now_view(station)
            return now_page(frame, view)

        return await self._page(request, write)

    async def get_actions(self, request: Request) -> Response:
        return await self._page(request, lambda visitor: _actions_page(self._station, frame_of(self._station, visitor)))

    async def get_history(self, request: Request, period: str = "", until: str = "") -> Response:
        station = self._station
        return await self._page(
            request, lambda visitor: history_page(frame_of(station, visitor), history_view(station, period, until))
        )

    async def get_reports(self, request: Request) -> Response:
        station, reports = self._station, self._reports
        return await self._page(
            request, lambda visitor: render("reports", frame_of(station, visitor), months=reports.months())
        )

    async def get_report(self, request: Request, month: str = "") -> Response:
        def write(visitor: Visitor) -> str:
            if (file := self._reports.file_of(month)) is None:
                raise HTTPException(404, "That month has no report yet.")
            return file.read_text("utf-8")

        return await self._page(request, write)

    async def _page(self, request: Request, write: Callable[[Visitor], str]) -> Response:
        """One who may not read gets the form for signing in, if they are a browser."""
        is_refresh, key = "x-refresh" in request.headers, session_key(request)
        try:
            self._guard.admit_read(request)
        except HTTPException as refusal:
            if refusal.status_code != 401 or not (is_refresh or "text/html" in request.headers.get("accept", "")):
                raise
            response = self._sign_in_form(request, 401)
            # The browser's own prompt takes only the token. It would hide the form from those who have a password.
            if not self._sessions.password and not is_refresh:
                response.headers.update(refusal.headers or {})
            return response
        session = self._sessions.find(key)
        visitor = Visitor(
            person=session.person if session and session.may_act else None,
            form_token=self._sessions.form_token(key),
            may_sign_in=self._asks_for(request) != "",
            outcome=None if is_refresh else self._outcomes.pop(key, None),
        )
        return _html(await run_in_threadpool(write, visitor))

    # Signing in

    async def get_sign_in(self, request: Request) -> Response:
        self._guard.limit("strangers")
        return self._sign_in_form(request)

    async def post_sign_in(self, request: Request) -> Response:
        self._guard.limit("strangers")
        if (fields := await self._fields(request)) is None:
            return self._sign_in_form(request, 403, refusal="The form was out of date, or cookies are off. Try again.")
        name, address = " ".join(fields.get("name", "").split()), address_of(request)
        if not 0 < len(name) <= 100 or not name.isprintable():
            return self._sign_in_form(request, 422, refusal="Give your name, in 100 letters at most.")
        if self._asks_for(request) is not None:
            is_right = self._sessions.judge(fields.get("password", "").strip(), address)
            if is_right is None:
                refusal = f"There were too many wrong passwords. Wait {GUESS_SECONDS // 60} minutes."
                return self._sign_in_form(request, 429, name, refusal)
            if not is_right:
                log.warning("A wrong password came from %r.", address)
                return self._sign_in_form(request, 403, name, "The password is wrong.")
        await run_in_threadpool(self._sessions.end, session_key(request))
        log.info("%s signed in from %r.", name, address)
        return _with_cookie(_redirect("./"), request, await run_in_threadpool(self._sessions.begin, name))

    async def post_sign_out(self, request: Request) -> Response:
        self._guard.limit("strangers")
        if await self._fields(request) is None:
            return self._sign_in_form(request, 403, refusal="Nothing was done, because the page was out of date.")
        await run_in_threadpool(self._sessions.end, session_key(request))
        return _redirect("sign-in")

    def _asks_for(self, request: Request) -> str | None:
        """As `sign_in_page` takes it. A demo asks nothing of those who may see it."""
        if self._station.demo_running is not None and self._guard.may_read(request):
            return None
        return "password" if self._sessions.password else "token" if self._sessions.token else ""

    def _sign_in_form(self, request: Request, status: int = 200, name: str = "", refusal: str = "") -> Response:
        key = session_key(request) or new_key()
        page = sign_in_page(
            self._sessions.form_token(key), asks_for=self._asks_for(request), name=name, refusal=refusal
        )
        # A request from another site comes without the cookie, and must not be able to replace it.
        keeps_cookie = session_key(request) or (request.method == "POST" and is_from_elsewhere(request.headers))
        return _html(page, status) if keeps_cookie else _with_cookie(_html(page, status), request, key)

    # Forms

    async def post_form(self, request: Request) -> Response:
        """The answer leads back to the form's page, so that reloading that does nothing twice."""
        key = session_key(request)
        session = self._sessions.find(key)
        self._guard.limit("forms" if session else "strangers")
        fields = await self._fields(request)
        if fields is None or session is None or not session.may_act:
            return self._sign_in_form(request, 403, refusal="Nothing was done. Sign in, and then do it again.")
        self._outcomes[key] = await run_in_threadpool(submit, self._station, self._reports, session.person, fields)
        return _redirect(_ADDRESSES.get(fields.get("back", ""), "./"))

    async def _fields(self, request: Request) -> dict[str, str] | None:
        """A form's fields. None unless it comes from a page that this console gave to this browser."""
        fields = dict(parse_qsl((await read_body(request)).decode("latin-1"), keep_blank_values=True))
        has_token = self._sessions.is_form_token(session_key(request), fields.pop("form_token", ""))
        return fields if has_token and not is_from_elsewhere(request.headers) else None


def _actions_page(station: Station, frame: PageFrame) -> str:
    site = frame.site
    start = frame.clock.local(frame.now).replace(minute=0) + timedelta(hours=1)
    return render(
        "actions",
        frame,
        units=[(name, name) for name in site.grid.units],
        units_out=units_out(station),
        entries=list(listed_events(station)),
        event_forms=[(form, choices) for form in EVENT_FORMS.values() if (choices := form.choices(site))],
        start=f"{start:%Y-%m-%dT%H:%M}",
        end=f"{start + timedelta(hours=4):%Y-%m-%dT%H:%M}",
    )


def _html(page: str, status: int = 200) -> Response:
    return HTMLResponse(page.encode("utf-8", "replace"), status, _PAGE_HEADERS)


def _redirect(address: str) -> Response:
    return RedirectResponse(address, 303, NEVER_STORED)


def _with_cookie(response: Response, request: Request, key: str) -> Response:
    is_encrypted = request.headers.get("x-forwarded-proto", "").lower().startswith("https")
    response.set_cookie(cookie_name(request), key, COOKIE_SECONDS, secure=is_encrypted, httponly=True, samesite="lax")
    return response
