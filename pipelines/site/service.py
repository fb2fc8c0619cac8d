"""The tables of a site file that `skerry serve` reads. Secrets have no key: they come from the environment."""

from collections.abc import Collection, Mapping
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from control.fields import Description, Duration
from pipelines.site.document import split_key
from pipelines.site.modbus import DeviceSettings
from pipelines.site.signals import LiveSignal, check_targets


def _plain_topic(topic: str) -> str:
    if not 0 < len(topic.encode()) <= 1000 or not topic.isprintable() or set(topic) & set("+#"):
        raise ValueError(f"{topic!r} is not one topic; write it out, without + or #")
    return topic


TopicName = Annotated[str, AfterValidator(_plain_topic)]


class Subscription(LiveSignal):
    """`[[service.mqtt.subscribe]]`: where one value of a message goes."""

    topic: TopicName
    field: str | None = None
    time_field: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.time_field and not self.field:
            raise ValueError("time_field needs a payload of JSON; add the `field` that holds the value")
        for key in filter(None, (self.field, self.time_field)):
            split_key(key)
        return self


class KeepAlive(Description):
    """A message that a device wants to hear regularly, or it stops sending. It is published in either mode."""

    topic: TopicName
    payload: Annotated[str, Field(max_length=10_000)] = ""
    every: Annotated[Duration, Field(ge=timedelta(seconds=1), le=timedelta(days=1))] = timedelta(seconds=30)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.topic.startswith("W/"):
            raise ValueError("Victron's devices take a topic under W/ as an order; their keep-alive is under R/")
        return self


def _as_list(given: object) -> object:
    return [given] if isinstance(given, Mapping) else given


class MqttSettings(Description):
    host: Annotated[str, Field(min_length=1, max_length=253)]
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    tls: bool = False
    ca_file: str | None = None
    certificate_file: str | None = None
    key_file: str | None = None
    username: str | None = None
    protocol: Literal["5", "3.1.1"] = "5"
    prefix: TopicName = "skerry"
    subscribe: tuple[Subscription, ...] = ()
    keep_alive: Annotated[tuple[KeepAlive, ...], BeforeValidator(_as_list)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.tls and (self.ca_file or self.certificate_file):
            raise ValueError("a certificate is given, but tls is false; set tls = true")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs a certificate_file")
        if repeated := next((each for each in self.subscribe if self.subscribe.count(each) > 1), None):
            raise ValueError(f"{repeated.topic!r} goes to {repeated.to} twice, and would count twice; keep one")
        return self

    @property
    def port_in_use(self) -> int:
        return self.port or (8883 if self.tls else 1883)


class ServiceSettings(Description):
    mode: Literal["advise", "control"] = "advise"
    open_reads: bool = True
    wait_for_readings: Annotated[Duration, Field(le=timedelta(seconds=30))] = timedelta(seconds=2)
    wait_for_solver: Annotated[Duration, Field(gt=timedelta(0), le=timedelta(hours=1))] = timedelta(seconds=10)
    keep_readings: Annotated[Duration, Field(ge=timedelta(hours=1), le=timedelta(days=3650))] = timedelta(days=35)
    max_readings: Annotated[int, Field(ge=1000)] = 10_000_000
    keep: Annotated[Duration, Field(ge=timedelta(days=2), le=timedelta(days=36_500))] = timedelta(days=430)
    max_rate: Annotated[int, Field(ge=1, le=100_000)] = 1000
    mqtt: MqttSettings | None = None
    modbus: Annotated[dict[str, DeviceSettings], Field(max_length=200)] = Field(default_factory=dict)

    def check_names(self, names: Mapping[str, Collection[str]]) -> None:
        """`names` are those that the site has under `readings`, and in each table of units."""
        signals: list[tuple[str, LiveSignal]] = []
        for each in self.mqtt.subscribe if self.mqtt else ():
            signals.append((f"service.mqtt.subscribe: {each.topic!r}", each))
        for name, device in self.modbus.items():
            signals += [(f"service.modbus.{name}: {each.label}", each) for each in device.read]
            device.check_sources(name, names)
        check_targets(signals, names)
