"""Notices to a phone or a mailbox, through apprise: a start that is due, and alarms.

An address holds a password. So it comes from the environment, is handed only to the process that sends, and is spoken
of by its place, as in "address 2 of SKERRY_NOTIFY". That process ends with each message and its output is thrown away,
which also keeps apprise out of the service's memory, and lets a send that hangs be killed.
"""

import json
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from typing import Any, NamedTuple

from pipelines.errors import PipelineError
from pipelines.formats import listed
from pipelines.reports.operator.now import next_switch_time
from pipelines.reports.operator.words import SEVERITY_WORDS, SiteClock, split_message
from pipelines.reports.orders import why_sentence
from pipelines.service.alarms import log
from pipelines.service.health import standing_alarms
from pipelines.service.readings import MINUTE
from pipelines.service.station import Station
from pipelines.service.troubles import silent_since

KINDS_OF_VARIABLE = {
    "SKERRY_NOTIFY_CRITICAL": ("critical",),
    "SKERRY_NOTIFY": ("critical", "start", "warning"),
    "SKERRY_NOTIFY_ALL": ("critical", "start", "warning", "info"),
}
START_AHEAD = 30 * MINUTE
MEMORY_VERSION = 1
LOOK_SECONDS, SEND_SECONDS = 1.0, 60.0
MOST_LINES, MOST_AN_HOUR = 8, 12
UNKNOWN_ADDRESS = 3  # the exit code of `_SENDER`

_SENDER = f"""
import json, sys, apprise
notice = json.load(sys.stdin)
sender = apprise.Apprise()
if not sender.add(notice.pop("address")):
    sys.exit({UNKNOWN_ADDRESS})
sys.exit(0 if sender.notify(**notice, body_format="text") else 1)
"""


class Pace(NamedTuple):
    """In seconds: how long a matter must stand, the least time since any message, and since one on the same matter."""

    settles: float
    gap: float
    again: float


PACES = {
    "critical": Pace(10, 30, 3600),
    "start": Pace(2, 30, 900),
    "warning": Pace(60, 600, 3600),
    "info": Pace(300, 3600, 86_400),
}


class Matter(NamedTuple):
    """Something to tell. Its `key` stays the same while its words change. `kind` is a key of `PACES`."""

    key: str
    kind: str
    text: str
    is_acknowledged: bool = False


@dataclass
class Throttle:
    """Decides what one address is told, and when. Times are seconds of the computer's clock.

    Attributes
    ----------
    told
        By key, when it was last told.
    standing
        Those matters that were told, and have stood ever since; with the words for their end, if that is told too.
    sent
        When the last messages went.
    """

    told: dict[str, float] = field(default_factory=dict)
    standing: dict[str, str] = field(default_factory=dict)
    sent: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._since: dict[str, float] = {}
        self._gone: dict[str, float] = {}

    def due(self, matters: Sequence[Matter], now: float) -> list[Matter]:
        """What a message should hold at this moment, the gravest first. If one thing is urgent, the rest goes along."""
        self._since = {each.key: self._since.get(each.key, now) for each in matters}
        self._gone = {key: self._gone.get(key, now) for key in self.standing if key not in self._since}
        # A matter has ended only if it stays away, which also bridges a restart.
        ended = [key for key, since in self._gone.items() if abs(now - since) >= PACES["warning"].settles]
        self.standing = {key: words for key, words in self.standing.items() if words or key not in ended}
        ready = [each for each in matters if self._is_ready(each, now)]
        ready += [Matter(key, "warning", self.standing[key]) for key in ended if key in self.standing]
        lately = [abs(now - time) for time in self.sent if abs(now - time) < 3600]
        wait = min((PACES[each.kind].gap for each in ready), default=0.0)
        if len(lately) >= MOST_AN_HOUR:
            wait = max(wait, PACES["warning"].gap)
        return sorted(ready, key=lambda each: list(PACES).index(each.kind)) if min(lately, default=3600) >= wait else []

    def note_sent(self, matters: Sequence[Matter], now: float) -> None:
        for each in matters:
            if each.key in self._gone:
                del self.standing[each.key]
            else:
                first_sentence = each.text.partition(": ")[2].partition(". ")[0].rstrip(".")
                self.told[each.key] = now
                self.standing[each.key] = f"No longer so: {first_sentence}." if each.kind == "critical" else ""
        self.told = {key: time for key, time in self.told.items() if abs(now - time) < PACES["info"].again}
        self.sent = [*self.sent[1 - MOST_AN_HOUR :], now]

    def _is_ready(self, matter: Matter, now: float) -> bool:
        pace = PACES[matter.kind]
        if matter.is_acknowledged or matter.key in self.standing or abs(now - self._since[matter.key]) < pace.settles:
            return False
        return matter.key not in self.told or abs(now - self.told[matter.key]) >= pace.again


@dataclass(frozen=True)
class Recipient:
    """`place` says where its address stands in the environment."""

    place: str
    kinds: tuple[str, ...]
    address: str = field(repr=False)


def recipients_in(environment: Mapping[str, str]) -> list[Recipient]:
    """Raises `PipelineError` if there are any, and apprise is not installed."""
    found = [
        Recipient(f"address {number} of {variable}", kinds, address.rstrip(","))
        for variable, kinds in KINDS_OF_VARIABLE.items()
        for number, address in enumerate(environment.get(variable, "").split(), 1)
    ]
    if found and find_spec("apprise") is None:
        raise PipelineError(
            f"Notices are to go to {found[0].place}, but apprise is not installed. Install Skerry with its extra "
            "`notices`, or run: pip install apprise"
        )
    return found


def matters_of(station: Station) -> list[Matter]:
    """The alarms that stand, and any start that an operator has to make now or soon."""
    with station.changed:
        alarms = [
            Matter(
                f"{alarm.severity} {alarm.code} {alarm.subject}",
                alarm.severity,
                f"{SEVERITY_WORDS[alarm.severity]}: {split_message(alarm.message)[0]}",
                alarm.acknowledged is not None,
            )
            for alarm in standing_alarms(station)
        ]
        return [*alarms, *_starts(station)]


def _starts(station: Station) -> Iterator[Matter]:
    site, advice, now = station.site, station.orders.advice, station.now()
    if advice is None or station.orders.mode == "control" or silent_since(site, station.recent, now) is not None:
        return
    if station.orders.millis_left() <= 0 and not station.orders.are_renewing():
        return
    orders, latest = advice.orders, station.recent.latest
    if off := [
        name for name, run in orders.on.items() if run and (last := latest.get(("on", name))) and not last.value
    ]:
        why = why_sentence(orders, site)
        yield Matter(f"start {listed(off)}", "start", why if why.startswith("Start") else f"Start {listed(off)} now.")
    if (
        (switch := orders.next_switch)
        and switch.start
        and (due := next_switch_time(switch, advice.start)) <= now + START_AHEAD
    ):
        text = f"Be ready to start {listed(switch.start)} at about {SiteClock(site.timezone, now).with_day(due)}."
        yield Matter(f"soon {listed(switch.start)}", "start", text)


class Notices:
    """A thread for each recipient, so that one that does not answer holds up no other. `close` ends them."""

    def __init__(self, station: Station, recipients: Sequence[Recipient]) -> None:
        self._station, self._stopping = station, threading.Event()
        self._threads = [threading.Thread(target=self._serve, args=(each,), daemon=True) for each in recipients]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def _serve(self, recipient: Recipient) -> None:
        station, setting = self._station, f"notices to {recipient.place}"
        kept = station.journal.setting(setting) or {}
        throttle = Throttle(**kept["throttle"]) if kept.get("version") == MEMORY_VERSION else Throttle()
        pause, failures = LOOK_SECONDS, 0
        while not self._stopping.wait(pause):
            try:
                matters = [each for each in matters_of(station) if each.kind in recipient.kinds]
                if not (due := throttle.due(matters, time.time())):
                    pause = LOOK_SECONDS
                    continue
                failure = self._send(recipient, due)
            except Exception as error:  # Its words might quote the address.
                failure = f"a fault in Skerry, {type(error).__name__}"
            if self._stopping.is_set():
                return
            if failure:
                failures, message = failures + 1, "A notice could not be sent, so watch this page. Tell your engineer."
                pause = min(LOOK_SECONDS * 10 * 2 ** min(failures, 6), PACES["warning"].gap)
                station.alarms.set("notices", message, subject=recipient.place, detail=f"{recipient.place}: {failure}.")
            else:
                pause, failures = LOOK_SECONDS, 0
                throttle.note_sent(due, time.time())
                station.journal.put_setting(setting, {"version": MEMORY_VERSION, "throttle": asdict(throttle)})
                station.alarms.clear("notices", recipient.place)
                log.info("A notice was sent to %s.", recipient.place)

    def _send(self, recipient: Recipient, matters: Sequence[Matter]) -> str | None:
        """Returns what went wrong, if anything."""
        lines = [each.text for each in matters[:MOST_LINES]]
        lines += [f"And {len(matters) - MOST_LINES} more: see the console."] * (len(matters) > MOST_LINES)
        kind = matters[0].kind
        subject = {"critical": "act now", "start": "a start is due"}.get(kind, "news from the plant")
        notice: dict[str, Any] = {
            "address": recipient.address,
            "title": f"{self._station.site.name}: {subject}",
            "body": "\n".join(lines),
            "notify_type": {"critical": "failure", "warning": "warning"}.get(kind, "info"),
        }
        command, nowhere = [sys.executable, "-P", "-c", _SENDER], subprocess.DEVNULL
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere) as sender:
            assert sender.stdin is not None
            with sender.stdin:
                sender.stdin.write(json.dumps(notice).encode())
            deadline = time.monotonic() + SEND_SECONDS
            while sender.poll() is None and time.monotonic() < deadline and not self._stopping.wait(0.05):
                pass
            if (code := sender.poll()) is None:
                sender.kill()
                return f"no answer came in {SEND_SECONDS:g} s"
        if code == UNKNOWN_ADDRESS:
            return "apprise cannot read this address"
        return "its service cannot be reached, or has refused" if code else None
