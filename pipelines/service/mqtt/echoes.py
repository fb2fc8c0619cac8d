"""Whether a broker of version 3.1.1 passes the orders on.

That version cannot refuse a message, so Skerry subscribes to its own orders and waits for each to come back. A missing
echo has two causes that look alike: the access list forbids writing the topic, or only reading it. So it is a fault
only on a topic that has come back before. Of any other topic, nothing can be said.
"""

import time
from typing import Literal

ECHO_SECONDS = 10

Finding = Literal["dropped", "unconfirmed"]


class Echoes:
    """Its methods may be called from any thread."""

    def __init__(self) -> None:
        self.awaited: dict[str, float] = {}
        """By topic, when the first message that has not come back was sent."""
        self._proven: set[str] = set()
        self._unconfirmed: set[str] = set()

    def note_sent(self, topic: str) -> None:
        self.awaited.setdefault(topic, time.monotonic())

    def note_heard(self, topic: str) -> None:
        self.awaited.pop(topic, None)
        self._proven.add(topic)

    def overdue(self) -> tuple[Finding, str] | None:
        """The gravest finding since the last call, with one topic. A topic is found "unconfirmed" only once."""
        late = [topic for topic, sent in self.awaited.copy().items() if time.monotonic() - sent > ECHO_SECONDS]
        for topic in late:
            self.awaited.pop(topic, None)
        if dropped := [topic for topic in late if topic in self._proven]:
            return "dropped", dropped[0]
        if new := [topic for topic in late if topic not in self._unconfirmed]:
            self._unconfirmed.update(new)
            return "unconfirmed", new[0]
        return None
