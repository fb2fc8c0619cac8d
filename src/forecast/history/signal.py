"""What a device's raw value means. The same keys and code serve a file's column, an MQTT topic and a Modbus register.

One raw value becomes a number in this order:

1. A code in `missing` is no reading. An empty value is `empty_means`, or else no reading.
2. `states` looks the value up; or `equals`, `above` or `below` makes it 1 or 0; or it is the number that it spells,
   less the register's range if it is at least `negative_from`.
3. The number is multiplied by `scale`.

A signal that has several terms is their sum, and has no value while any term has none.
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, field_validator, model_validator

from forecast.errors import HistoryError
from forecast.history.notes import quote

ANY_OTHER = "*"
# What a register of 16 or 32 bits can hold, also after a logger has moved the decimal point.
REGISTER_RANGES = [2.0**bits / 10**decimals for bits in (16, 32) for decimals in range(4)]

_YES = {"true", "yes", "y", "on", "x", "ja", "wahr", "oui", "vrai", "si", "sí", "running", "tripped"}
_YES |= {"curtailed", "limited", "throttled"}
_NO = {"false", "no", "n", "off", "nein", "falsch", "non", "faux", "stopped", "normal", "ok", "mppt"}
_NO_READING = {"-", "nan", "na", "n/a", "#n/a", "null", "none", "unknown", "unavailable"}
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.ASCII)
_NUMBER_IN_STATUS = re.compile(r"([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?) ?(?:%|[km]?w)?", re.ASCII)


def _as_labels(given: object) -> tuple[str, ...]:
    labels = given if isinstance(given, list | tuple) else [given]
    if not labels or not all(isinstance(label, str | int | float) for label in labels):
        raise HistoryError("give the text that the cells hold, or a list of such texts.")
    return tuple(map(str, labels))


def _as_tuple(given: object) -> object:
    return (given,) if isinstance(given, str | int | float) else given


Labels = Annotated[tuple[str, ...], BeforeValidator(_as_labels)]
MissingCodes = Annotated[tuple[FiniteFloat | str, ...], BeforeValidator(_as_tuple)]


def plain_label(raw: object) -> str:
    """A label or a code without what may differ between two spellings of it: case, spacing, and 8.0 for 8."""
    folded = " ".join(unicodedata.normalize("NFKC", str(raw)).casefold().split())
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", folded).removesuffix(".")


class UnclearValueError(HistoryError):
    """A raw value that the signal's keys give no meaning."""


class Codes(BaseModel):
    """The keys that turn a device's codes and texts into numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    missing: MissingCodes = Field(default=(), description="Further codes that mean no reading.")
    empty_means: FiniteFloat | None = Field(default=None, description="The value that an empty cell stands for.")
    states: tuple[tuple[str, FiniteFloat], ...] = Field(
        default=(), description='The value of each code or text: {"8" = true}. "*" stands for any other.'
    )
    equals: Labels | None = Field(default=None, description="The texts that mean yes; any other means no.")
    above: FiniteFloat | None = Field(default=None, description="A greater number means yes.")
    below: FiniteFloat | None = Field(default=None, description="A smaller number means yes.")

    @field_validator("states", mode="before")
    @classmethod
    def _accept_states(cls, states: object) -> object:
        # Kept as pairs, so that a description stays hashable.
        if isinstance(states, Mapping):
            return tuple((str(code), float(v) if isinstance(v, bool) else v) for code, v in states.items())
        if not isinstance(states, list | tuple):
            raise HistoryError('give each code and its meaning, as in { "8" = true, "0" = false }.')
        return states

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if sum(condition is not None for condition in (self.above, self.below, self.equals, self.states or None)) > 1:
            raise HistoryError("give only one of `above`, `below`, `equals` and `states`.")
        return self

    @property
    def is_coded(self) -> bool:
        """Whether a raw value stands for something else than the number that it spells."""
        return bool(self.states or self.equals) or self.above is not None or self.below is not None

    def status(self, raw: object) -> float | None:
        """The number that a code stands for, which is 1 for yes and 0 for no. None is no reading.

        Without a key that says otherwise, any number but 0 means yes, as do words such as `on` and `running`.
        """
        text = "" if raw is None else plain_label(raw)
        if self._is_missing(text):
            return None
        table = {plain_label(code): value for code, value in self.states}
        if text in table:
            return table[text]
        if self.equals and text in map(plain_label, self.equals):
            return 1.0
        if not text or text in _NO_READING:
            return None if text else self.empty_means
        if self.equals:
            return 0.0
        if table:
            if ANY_OTHER in table:
                return table[ANY_OTHER]
            raise UnclearValueError(f"{quote(raw)} is not among the `states`. Add it, or add it to `missing`.")
        if match := _NUMBER_IN_STATUS.fullmatch(text):
            number = float(match[1].replace(",", "."))
            if self.below is not None:
                return float(number < self.below)
            return float(number != 0 if self.above is None else number > self.above)
        if not self.is_coded and text in _YES | _NO:
            return float(text in _YES)
        raise UnclearValueError(
            f"it is unclear whether {quote(raw)} means yes or no. List the texts that mean yes in `equals`, "
            "or give each its meaning in `states`."
        )

    def _is_missing(self, text: str) -> bool:
        return bool(self.missing) and text in map(plain_label, self.missing)


class Signal(Codes):
    """The keys that say what one column, topic or register means."""

    scale: FiniteFloat = Field(default=1.0, description="A factor on every reading.")
    on_change: bool | None = Field(default=None, description="Whether a value lasts until the next.")
    negative_from: FiniteFloat | None = Field(
        default=None, description="Readings from this on are negative numbers that were written without a sign."
    )

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise HistoryError("a scale of 0 would erase every reading. Leave it out, or give another factor.")
        if abs(scale) > 1e30:
            raise HistoryError(f"a scale of {scale:g} is more than any change of unit needs. Give another factor.")
        return scale

    @field_validator("negative_from")
    @classmethod
    def _in_a_register(cls, least: float | None) -> float | None:
        if least is not None and _range_above(least) is None:
            raise HistoryError("give a number in the upper half of the register's range, such as 32768 for 16 bits.")
        return least

    def with_sign(self, numbers: np.ndarray) -> np.ndarray:
        """The numbers, with those from `negative_from` on made negative again: 65,535 is -1."""
        if self.negative_from is None or (size := _range_above(self.negative_from)) is None:
            return numbers
        return np.where((numbers >= self.negative_from) & (numbers < size), numbers - size, numbers)

    def value(self, raw: object) -> float | None:
        """One raw number or text as a scaled number. None is no reading; `UnclearValueError` is raised for nonsense."""
        if self.is_coded:
            number = self.status(raw)
        elif type(raw) in (int, float) and abs(raw) < 1e300:  # type: ignore[arg-type]
            number = None if raw in self.missing else float(raw)  # type: ignore[arg-type]
        else:
            number = self._spelt(raw)
        if number is None:
            return None
        return (number if self.negative_from is None else float(self.with_sign(np.array(number)))) * self.scale

    def _spelt(self, raw: object) -> float | None:
        text = "" if raw is None else plain_label(raw)
        if not text:
            return self.empty_means
        if self._is_missing(text) or text in _NO_READING:
            return None
        if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text)):
            raise UnclearValueError(f"{quote(raw)} should be a number. If it means no reading, add it to `missing`.")
        return None if number in self.missing else number


def _range_above(least: float) -> float | None:
    return next((size for size in REGISTER_RANGES if size / 2 <= least < size), None)
