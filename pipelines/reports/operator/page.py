"""What all pages of the console share. They need nothing from elsewhere, and all text in them is escaped."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from pipelines.formats import counted
from pipelines.reports.operator.words import SEVERITY_WORDS, SiteClock, split_message
from pipelines.site import Site

if TYPE_CHECKING:
    from pipelines.service.records import Alarm

_SCRIPT, _STYLE = ((files(__package__) / "assets" / name).read_text("utf-8") for name in ("page.js", "page.css"))
_SCRIPT_DIGEST = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
CONTENT_POLICY = (
    f"default-src 'none'; script-src 'sha256-{_SCRIPT_DIGEST}'; style-src 'unsafe-inline'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'self'; frame-ancestors 'self'"
)


class FormOutcome(NamedTuple):
    """What became of the last form. `typed` holds its fields if it was refused, so that they can be mended."""

    text: str
    is_done: bool
    typed: Mapping[str, str] = {}


@dataclass(frozen=True)
class Visitor:
    """Who is looking.

    Parameters
    ----------
    person
        The name under which they may act. None if they may only read.
    form_token
        What each of their forms must send back.
    may_sign_in
        False if the service has neither a password nor a token.
    """

    person: str | None = None
    form_token: str = ""
    may_sign_in: bool = True
    outcome: FormOutcome | None = None


@dataclass(frozen=True)
class PageFrame:
    """What stands at the top of every page. Times are milliseconds since 1970, UTC.

    Parameters
    ----------
    now
        Zero if the time is that of the readings, and none has come.
    why_not_writing
        In control mode, why no orders go to the plant at this moment.
    """

    site: Site
    now: int
    by_readings: bool
    mode: str
    why_not_writing: str | None
    alarms: Sequence[Alarm]
    is_demo: bool = False
    is_paused: bool = False
    visitor: Visitor = field(default_factory=Visitor)

    @property
    def clock(self) -> SiteClock:
        return SiteClock(self.site.timezone, self.now)


def render(page: str, frame: PageFrame, **content: Any) -> str:
    """A page inside the frame. `page` names its template, and the tab that is marked."""
    outcome = frame.visitor.outcome
    content |= {"frame": frame, "site": frame.site, "clock": frame.clock, "visitor": frame.visitor, "page": page}
    return _environment().get_template(f"{page}.html").render(content, typed=outcome.typed if outcome else {})


def sign_in_page(form_token: str, *, asks_for: str | None, name: str = "", refusal: str = "") -> str:
    """It tells nothing of the site. `asks_for` is "password" or "token"; None if a name is enough, "" if nothing is."""
    template = _environment().get_template("sign-in.html")
    return template.render(form_token=form_token, asks_for=asks_for, name=name, refusal=refusal)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals |= {
        "script": _SCRIPT,
        "style": _STYLE,
        "severity_words": SEVERITY_WORDS,
        "split_message": split_message,
        "counted": counted,
    }
    return environment
