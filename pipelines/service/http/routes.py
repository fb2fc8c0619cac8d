"""The service over HTTP."""

import re
from collections.abc import Callable
from typing import Any

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.concurrency import run_in_threadpool

from pipelines.engine.code import library_version
from pipelines.errors import PipelineError
from pipelines.operation.state_file import to_utc
from pipelines.service.console.routes import Console
from pipelines.service.health import health_of, standing_alarms, standing_plan
from pipelines.service.http.action_routes import ACTION_BODIES, add_action_routes
from pipelines.service.http.guard import Guard, read_json
from pipelines.service.http.replies import NEVER_STORED, HealthReply, PlanReply, Receipt, json_reply, problems, takes
from pipelines.service.journal.journal import JournalError
from pipelines.service.journal.logbook import logbook
from pipelines.service.readings import DAY, ReadingsBody, millis, parse_readings
from pipelines.service.station import Station

LONGEST_HISTORY = 35 * DAY
_NAMELESS = {"message": "", "first_message": "", "subject": "", "acknowledged_by": None}


def make_app(station: Station, guard: Guard, console: Console, is_running: Callable[[], bool]) -> FastAPI:
    # The interactive docs would load their scripts from elsewhere.
    app = FastAPI(title="Skerry", version=library_version("skerry"), openapi_url=None)

    async def reader(request: Request) -> None:
        guard.admit_read(request)

    read = [Depends(reader)]

    @app.exception_handler(HTTPException)
    async def refuse(request: Request, error: HTTPException) -> Response:
        """In ASCII, since the message may quote text that is no valid Unicode."""
        response = json_reply({"detail": error.detail}, error.status_code)
        response.headers.update(error.headers or {})
        return response

    @app.post(
        "/v1/readings",
        response_model=Receipt,
        openapi_extra=takes(ReadingsBody),
        responses=problems(
            _400="The body is not JSON",
            _413="The body is too large",
            _422="A field is wrong, and nothing was changed",
            _507="The readings are used, but the disk did not take them",
        ),
    )
    async def post_readings(request: Request) -> Response:
        """Take a state, readings or both. The answer comes once they are on disk."""
        guard.admit_write(request)
        try:
            return json_reply(await run_in_threadpool(_take, station, await read_json(request)))
        except HTTPException as error:
            if error.status_code != 507:
                station.inbox.refuse("HTTP", error.detail)
            raise

    add_action_routes(app, station, guard, read)

    @app.get("/v1/history", dependencies=read, responses=problems(_422="A time is wrong"))
    def get_history(since: str | None = None, until: str | None = None) -> Response:
        """Orders, whether they were followed, alarms, events and actions. By default, of the last 24 hours."""
        return json_reply(_history(station, since, until))

    @app.get(
        "/v1/plan", response_model=PlanReply, dependencies=read, responses=problems(_404="There are no orders yet")
    )
    async def get_plan() -> Response:
        """The last orders. Follow them only while `expired` is false."""
        if (plan := standing_plan(station)) is None:
            raise HTTPException(404, "There are no orders yet. /health says why.")
        return json_reply(plan)

    stalled = {503: {"model": HealthReply, "description": "The loop has stopped"}}

    @app.get("/health", response_model=HealthReply, responses=problems() | stalled)
    async def get_health(request: Request) -> Response:
        """Liveness, and the age of readings and plan. Without leave to read, names and messages are left out."""
        guard.limit("health")
        health = health_of(station)
        if not guard.may_read(request):
            health |= {"readings": {}, "alarms": [alarm | _NAMELESS for alarm in health["alarms"]]}
        return json_reply(health) if is_running() else json_reply(health | {"status": "stalled"}, 503)

    text: dict[int | str, dict[str, Any]] = {200: {"content": {"text/plain": {}}}}

    @app.get("/metrics", response_class=Response, dependencies=read, responses=problems() | text)
    async def get_metrics() -> Response:
        """Figures for Prometheus."""
        return Response(station.metrics.text(health_of(station)), 200, NEVER_STORED, CONTENT_TYPE_LATEST)

    console.add_routes(app)

    @app.get("/openapi.json", dependencies=read, include_in_schema=False)
    async def get_description() -> Response:
        description = app.openapi()
        for body in (ReadingsBody, *ACTION_BODIES):
            schema = body.model_json_schema(ref_template="#/components/schemas/{model}")
            description["components"]["schemas"] |= schema.pop("$defs", {}) | {body.__name__: schema}
        description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return json_reply(description)

    return app


def _take(station: Station, document: Any) -> dict[str, int]:
    try:
        readings = parse_readings(document, station.site, station.now())
        stored = station.inbox.receive(readings)
    except PipelineError as error:
        raise HTTPException(422, str(error)) from None
    except JournalError as error:
        raise HTTPException(507, f"The readings are used, but not kept ({error}). Send them again later.") from None
    return {"stored": stored, "repeated": len(readings) - stored}


def _history(station: Station, since: str | None, until: str | None) -> dict[str, Any]:
    site = station.site

    def moment(text: str, name: str) -> int:
        # A plus sign that was not escaped in the address has become a space.
        return millis(to_utc(re.sub(r"(:\d\d[.\d]*) (\d\d:?\d\d)$", r"\1+\2", text[:100]), site.timezone, name))

    try:
        last = moment(until, "until") if until else station.now()
        first = moment(since, "since") if since else last - DAY
    except PipelineError as error:
        raise HTTPException(422, str(error)) from None
    if not 0 <= last - first <= LONGEST_HISTORY:
        raise HTTPException(422, f"until must be after since, by {LONGEST_HISTORY // DAY} days at most.")
    standing_alarms(station)
    station.journal.flush()
    return logbook(station.journal, site, first, last)
