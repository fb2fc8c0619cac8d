"""From an MQTT message to a raw value and its time."""

import json
from typing import Any

from forecast.history.signal import Signal, UnclearValueError
from pipelines.errors import PipelineError
from pipelines.service.readings import SECOND, stamp_near
from pipelines.site.document import split_key
from pipelines.site.service import Subscription

MAX_PAYLOAD_BYTES = 65_536
# As seconds, this is the year 5138; as milliseconds, 1973.
_IN_MILLISECONDS_FROM = 1e11


def value_in(payload: bytes, subscription: Subscription, timezone: str, near: int) -> tuple[object, int | None]:
    """The raw value, and its time if it has a `time_field`. In the repeated hour, that is the one nearer to `near`."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PipelineError(f"The payload is larger than {MAX_PAYLOAD_BYTES:,} bytes.")
    text = payload.decode("utf-8", "replace").strip()
    if not subscription.field or not text:  # An empty payload withdraws a retained value.
        return text.strip('"'), None
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        raise PipelineError(f"The payload {text[:40]!r} is not JSON, but `field` is set.") from None
    raw, place = _field(content, subscription.field), subscription.time_field
    return raw, _time(_field(content, place), timezone, near, place) if place else None


def _field(content: Any, key: str) -> Any:
    for part in split_key(key):
        if isinstance(content, list) and part.isdecimal() and int(part) < len(content):
            content = content[int(part)]
        elif isinstance(content, dict) and part in content:
            content = content[part]
        else:
            raise PipelineError(f"The payload has no field {key!r}.")
    return content


def _time(given: Any, timezone: str, near: int, place: str) -> int:
    if isinstance(given, str) and not given.replace(".", "", 1).isdecimal():
        return stamp_near(given[:100], timezone, near, place)
    try:
        count = Signal().value(given)
    except UnclearValueError:
        count = None
    if count is None or not 1e8 <= count < 7e12:
        raise PipelineError(f"{place} is {str(given)[:40]}, but should be seconds or milliseconds since 1970.")
    return round(count if count >= _IN_MILLISECONDS_FROM else count * SECOND)
