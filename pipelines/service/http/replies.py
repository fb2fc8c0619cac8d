"""The shapes of the service's answers, for its OpenAPI description."""

import json
from typing import Any, Literal

from fastapi import Response
from pydantic import BaseModel, ConfigDict

from pipelines.service.records import Mode, Severity

NEVER_STORED = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class Refusal(BaseModel):
    detail: str


class Receipt(BaseModel):
    """How many values were new, and how many were in the journal already."""

    stored: int
    repeated: int


class ReasonReply(BaseModel):
    code: str
    message: str


class AlarmReply(ReasonReply):
    id: int
    subject: str
    severity: Severity
    began: str | None
    ended: str | None
    acknowledged: str | None
    acknowledged_by: str | None
    first_message: str


class Validity(BaseModel):
    time: str
    until: str
    expired: bool
    degraded: bool


class PlanReply(Validity):
    """The content of plan.json, which has further keys."""

    model_config = ConfigDict(extra="allow")
    on: dict[str, bool]
    setpoints: dict[str, float]
    reasons: list[ReasonReply]


class HealthReply(BaseModel):
    status: Literal["ok", "degraded", "stalled"]
    time: str | None
    clock: Literal["wall", "readings"]
    mode: Mode
    readings_age_seconds: float | None
    plan_age_seconds: float | None
    plan: Validity | None
    readings: dict[str, float | None]
    alarms: list[AlarmReply]


def problems(**meanings: str) -> dict[int | str, dict[str, Any]]:
    """A route's refusals, each given as `_404="its meaning"`."""
    meanings = {"_401": "The token is missing or wrong", "_429": "Too many requests"} | meanings
    return {int(code[1:]): {"model": Refusal, "description": meaning} for code, meaning in meanings.items()}


def takes(body: type[BaseModel], *, required: bool = True) -> dict[str, Any]:
    """Describe a write. Its body is read by hand, so that its length is limited and its faults are put plainly."""
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{body.__name__}"}}}
    return {"requestBody": {"required": required, "content": content}, "security": [{"token": []}]}


def json_reply(content: object, status: int = 200) -> Response:
    return Response(json.dumps(content, allow_nan=False), status, NEVER_STORED, "application/json")
