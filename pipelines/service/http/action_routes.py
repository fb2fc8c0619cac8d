"""The operator's actions over HTTP, for programs. Each needs the token."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Annotated, Any, TypeVar

from fastapi import FastAPI, HTTPException, Request, Response
from pydantic import Field, ValidationError
from starlette.concurrency import run_in_threadpool

from control import Event
from control.fields import Description, Duration
from pipelines.errors import PipelineError
from pipelines.service.actions import DECLINED_FOR, Actions, NotFoundError
from pipelines.service.http.guard import Guard, read_json
from pipelines.service.http.replies import json_reply, problems, takes
from pipelines.service.journal.journal import JournalError
from pipelines.service.records import Mode
from pipelines.service.station import Station
from pipelines.site.messages import explain

UNNAMED = "API"


class SignedBody(Description):
    by: str = UNNAMED
    """The person's name, for the journal. It may also be given in the address, as `?by=NAME`."""


class EventBody(Event, SignedBody):
    """The keys of an [[event]] of the site file."""


class LockOutBody(SignedBody):
    unit: str
    max_power: Annotated[float, Field(ge=0, strict=True)] = 0.0
    """Above zero, the unit is derated to this rather than locked out."""
    reason: str = ""


class DeclineBody(SignedBody):
    reason: str
    duration: Annotated[Duration, Field(le=timedelta(days=1))] = DECLINED_FOR


class ModeBody(SignedBody):
    mode: Mode


ACTION_BODIES = (SignedBody, EventBody, LockOutBody, DeclineBody, ModeBody)
Body = TypeVar("Body", bound=SignedBody)

_REFUSALS = problems(
    _400="The body is not JSON",
    _404="There is no such thing",
    _413="The body is too large",
    _422="It cannot be done, and nothing was changed",
    _507="It has taken effect, but the disk has not taken it yet",
)


def add_action_routes(app: FastAPI, station: Station, guard: Guard, read: Sequence[Any]) -> None:
    """`read` are the dependencies that admit a reader."""

    async def act(request: Request, shape: type[Body], action: Callable[[Actions, Body], object]) -> Response:
        guard.admit_write(request)
        if not isinstance(document := await read_json(request), dict):
            raise HTTPException(422, "The body must be a JSON object.")
        try:
            body = shape.model_validate({"by": request.query_params.get("by", UNNAMED)} | document)
            return json_reply(await run_in_threadpool(lambda: action(Actions(station, body.by), body)))
        except ValidationError as error:
            raise HTTPException(422, explain(error, shape)) from None
        except PipelineError as error:
            raise HTTPException(404 if isinstance(error, NotFoundError) else 422, str(error)) from None
        except JournalError as error:
            raise HTTPException(507, f"It has taken effect, but would be lost in a restart ({error}).") from None

    def route(method: str, path: str, shape: type[SignedBody] = SignedBody) -> Callable[..., Any]:
        extra = takes(shape, required=shape is not SignedBody)
        return app.api_route(path, methods=[method], responses=_REFUSALS, openapi_extra=extra)

    @app.get("/v1/events", dependencies=read, responses=problems())
    def get_events() -> Response:
        """The entered events, lock-outs and deratings that have not been removed."""
        with station.changed:
            return json_reply({"events": [entry.to_dict(station.site) for entry in station.calendar.entries.values()]})

    @route("POST", "/v1/events", EventBody)
    async def post_event(request: Request) -> Response:
        """Enter an event. The answer holds its `id`."""

        def enter(actions: Actions, body: EventBody) -> object:
            event = body.model_dump(mode="json", exclude_defaults=True, exclude={"by"})
            return actions.add_event(event).to_dict(station.site)

        return await act(request, EventBody, enter)

    @route("DELETE", "/v1/events/{id}")
    async def delete_event(request: Request, id: str) -> Response:
        """Remove an entered event, lock-out or derating."""
        return await act(request, SignedBody, lambda do, _: do.remove_event(_number(id)).to_dict(station.site))

    @route("POST", "/v1/lockouts", LockOutBody)
    async def post_lock_out(request: Request) -> Response:
        """Lock a unit out, or derate it, until it is returned to service."""

        def limit(do: Actions, body: LockOutBody) -> object:
            unit, power = body.unit, body.max_power
            entry = do.derate(unit, power, body.reason) if power else do.lock_out(unit, body.reason)
            return entry.to_dict(station.site)

        return await act(request, LockOutBody, limit)

    @route("DELETE", "/v1/lockouts/{unit:path}")
    async def delete_lock_out(request: Request, unit: str) -> Response:
        """Return a unit to service after a lock-out, a derating, a declined order or a failure."""

        def clear(actions: Actions, _: SignedBody) -> object:
            actions.return_to_service(unit)
            return {"unit": unit}

        return await act(request, SignedBody, clear)

    @route("POST", "/v1/plan/decline", DeclineBody)
    async def post_decline(request: Request) -> Response:
        """Decline the standing orders. The answer holds the events that keep the generators as they are."""

        def decline(actions: Actions, body: DeclineBody) -> object:
            return {"events": [entry.to_dict(station.site) for entry in actions.decline(body.reason, body.duration)]}

        return await act(request, DeclineBody, decline)

    @route("POST", "/v1/alarms/{id}/acknowledge")
    async def post_acknowledgement(request: Request, id: str) -> Response:
        """Say that an alarm has been seen."""
        return await act(request, SignedBody, lambda do, _: do.acknowledge(_number(id)).to_dict(station.site))

    @route("POST", "/v1/mode", ModeBody)
    async def post_mode(request: Request) -> Response:
        """Switch between control and advice."""

        def switch(actions: Actions, body: ModeBody) -> object:
            actions.switch_mode(body.mode)
            return {"mode": station.orders.mode}

        return await act(request, ModeBody, switch)


def _number(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 18):
        raise NotFoundError(f"{text[:40]!r} is not a number.")
    return int(text)
