"""Who is signed in to the console, and whether a form really comes from one of its pages.

A browser holds a random key in a cookie. The journal, which others may read, holds only a keyed hash of it, so sessions
outlive a restart, and all end when the password or the token is changed. Times are seconds of the computer's clock.
"""

import hashlib
import hmac
import secrets
import threading
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from urllib.parse import urlsplit

from pipelines.service.journal.journal import Journal

FORMAT_VERSION = 1
SHIFT_SECONDS = 12 * 3600
"""For so long after signing in a person may act. Then the session only reads, as a wall screen must go on doing."""
IDLE_SECONDS = 30 * 86_400
MAX_SESSIONS = 200
GUESS_SECONDS, GUESSES_FROM_ONE, GUESSES_FROM_ALL = 300, 5, 25


@dataclass
class Session:
    person: str
    signed_in: float
    last_used: float

    @property
    def may_act(self) -> bool:
        return abs(time.time() - self.signed_in) < SHIFT_SECONDS


class Sessions:
    """Either `token` or `password` signs a person in. All methods may be called from any thread."""

    def __init__(self, journal: Journal, token: str | None, password: str | None) -> None:
        self._journal, self.token, self.password = journal, token, password
        self._secret = hashlib.sha256(repr((token, password)).encode()).digest()
        self._lock = threading.Lock()
        kept = journal.setting("sessions") or {}
        sessions = kept["sessions"] if kept.get("version") == FORMAT_VERSION else {}
        self._sessions = {digest: Session(**each) for digest, each in sessions.items()}
        self._wrong_guesses: deque[tuple[float, str]] = deque(maxlen=10_000)

    def find(self, key: str) -> Session | None:
        session, now = self._sessions.get(self._digest("session", key)), time.time()
        if session is None or now - session.last_used > IDLE_SECONDS:
            return None
        if now - session.last_used > 3600:
            with self._lock:
                session.last_used = now
                self._keep()
        return session

    def begin(self, person: str) -> str:
        """The key of a new session. If there are too many, the one that has been idle longest ends."""
        key, now = new_key(), time.time()
        with self._lock:
            if len(self._sessions) >= MAX_SESSIONS:
                del self._sessions[min(self._sessions, key=lambda digest: self._sessions[digest].last_used)]
            self._sessions[self._digest("session", key)] = Session(person, now, now)
            self._keep()
        self._journal.flush()
        return key

    def end(self, key: str) -> None:
        with self._lock:
            if self._sessions.pop(self._digest("session", key), None):
                self._keep()
        self._journal.flush()

    def form_token(self, key: str) -> str:
        """What the forms of the browser with this key carry. Another site's page can read neither."""
        return self._digest("form", key)

    def is_form_token(self, key: str, given: str) -> bool:
        return bool(key) and _is_equal(given, self.form_token(key))

    def judge(self, guess: str, address: str) -> bool | None:
        """Whether a password is right. None if there were too many wrong ones lately, and it was not looked at.

        Guesses from many addresses close the password for all. The token is too long to guess, and still opens.
        """
        with self._lock:
            now = time.monotonic()
            lately = [source for when, source in self._wrong_guesses if now - when < GUESS_SECONDS]
            if lately.count(address) >= GUESSES_FROM_ONE:
                return None
            is_closed = len(lately) >= GUESSES_FROM_ALL
            if _is_equal(guess, self.token) or (not is_closed and _is_equal(guess, self.password)):
                return True
            self._wrong_guesses.append((now, address))
            return None if is_closed else False

    def _digest(self, purpose: str, key: str) -> str:
        return hmac.new(self._secret, f"{purpose} {key}".encode("utf-8", "replace"), "sha256").hexdigest()

    def _keep(self) -> None:
        sessions = {digest: asdict(each) for digest, each in self._sessions.items()}
        self._journal.put_setting("sessions", {"version": FORMAT_VERSION, "sessions": sessions})


def new_key() -> str:
    return secrets.token_urlsafe(32)


def is_from_elsewhere(headers: Mapping[str, str]) -> bool:
    """Whether the browser says that another site's page has sent the request.

    Over TLS and on loopback it says so outright, whatever a proxy does to `Host`. Else `Origin` must name the host.
    """
    if (site := headers.get("sec-fetch-site")) is not None:
        return site not in ("same-origin", "none")
    if (origin := headers.get("origin")) is None:
        return False
    try:
        return urlsplit(origin).netloc not in {headers.get("host"), headers.get("x-forwarded-host")} - {""}
    except ValueError:
        return True


def _is_equal(given: str, secret: str | None) -> bool:
    return bool(secret) and hmac.compare_digest(*(text.encode("utf-8", "replace") for text in (given, secret or "")))
