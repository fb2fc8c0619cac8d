"""`[actual]`: how the simulated plant differs from what its controllers are told."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from control.fields import Description
from pipelines.site.document import join_key, split_key
from pipelines.site.units import NAMED_TABLES, read_percentage


def _size(given: float | str) -> float | str:
    if isinstance(given, str) and read_percentage(given) is None:
        raise ValueError(f'{given!r} is neither a number nor a percentage such as "-5%"')
    return given


def _parts(size: float | str) -> tuple[float, float]:
    """A size as an amount and a share, of which one is zero."""
    return (0.0, read_percentage(size) or 0.0) if isinstance(size, str) else (float(size), 0.0)


class ReadingError(Description):
    """The error of one meter or gauge. A percentage is of the reading, or for a gauge of the capacity."""

    bias: Annotated[float | str, AfterValidator(_size)] = 0.0
    """What the reading is too high by, on average."""
    noise: Annotated[float | str, AfterValidator(_size)] = 0.0
    """The standard deviation of each reading's own error."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if min(_parts(self.noise)) < 0:
            raise ValueError("noise is a standard deviation, so it cannot be negative")
        return self

    def sizes(self, whole: Any) -> tuple[Any, Any]:
        """The bias and the noise, for readings or a capacity of this size."""
        (bias, bias_share), (noise, noise_share) = _parts(self.bias), _parts(self.noise)
        return bias + bias_share * whole, noise + noise_share * abs(whole)


class Actual(Description):
    """Besides these two keys, it takes those of units, of `[station]` and `auto_start`, as in the site file."""

    model_config = ConfigDict(extra="allow")

    readings: dict[str, ReadingError] = Field(default_factory=dict)
    """By series or store."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Of the readings' noise."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in self.changes:
            first, *rest = split_key(key)
            is_unit_key = first in NAMED_TABLES and len(rest) > 1 and not rest[1].endswith("history")
            if not (is_unit_key or first in ("station", "auto_start")):
                raise ValueError(
                    f"{key} cannot differ in the simulated plant. Give keys of a unit, such as "
                    "storage.NAME.capacity, those of station, auto_start, or errors as readings.NAME.bias and .noise"
                )
        return self

    @property
    def changes(self) -> dict[str, Any]:
        """By dotted key of the site file, the simulated plant's value."""
        return dict(_flattened(self.model_extra or {}, []))


def _flattened(table: Mapping[str, Any], above: list[str]) -> Iterator[tuple[str, Any]]:
    """Down to a unit's keys, whose own tables stay whole."""
    for key, value in table.items():
        path = [*above, *([key] if above else split_key(key))]
        if isinstance(value, Mapping) and len(path) < (3 if path[0] in NAMED_TABLES else 2):
            yield from _flattened(value, path)
        else:
            yield join_key(path), value
