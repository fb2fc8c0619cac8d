"""The tables of a site file that `skerry serve` reads. Secrets have no key: they come from the environment."""

from collections.abc import Collection, Mapping
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from control.fields import Description, Duration
from pipelines.errors import suggest
from pipelines.site.document import join_key, split_key

STATE_KEYS = {"storage": ("energy", "state_of_charge", "tripped"), "generator": ("on", "tripped")}


def _plain_topic(topic: str) -> str:
    if not 0 < len(topic.encode()) <= 1000 or not topic.isprintable() or set(topic) & set("+#"):
        raise ValueError(f"{topic!r} is not one topic; write it out, without + or #")
    return topic


TopicName = Annotated[str, AfterValidator(_plain_topic)]


class Subscription(Description):
    """`[[service.mqtt.subscribe]]`: where one value of a message goes."""

    topic: TopicName
    to: str
    field: str | None = None
    time_field: str | None = None
    scale: float = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        table, *rest = split_key(self.to)
        if not (table == "readings" and rest) and not (len(rest) == 2 and rest[1] in STATE_KEYS.get(table, ())):
            raise ValueError(
                f"`to` is {self.to!r}; write readings.NAME, storage.NAME.energy, storage.NAME.state_of_charge, "
                "generator.NAME.on, or the key `tripped` of either"
            )
        if self.time_field and not self.field:
            raise ValueError("time_field needs a payload of JSON; add the `field` that holds the value")
        for key in filter(None, (self.field, self.time_field)):
            split_key(key)
        return self

    @property
    def target(self) -> tuple[str, str, str]:
        """The table, the name and the key."""
        table, *rest = split_key(self.to)
        return (table, ".".join(rest), "") if table == "readings" else (table, rest[0], rest[1])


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

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.tls and (self.ca_file or self.certificate_file):
            raise ValueError("a certificate is given, but tls is false; set tls = true")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs a certificate_file")
        targets = [
            tuple(part for part in each.target if part not in ("", "energy", "state_of_charge"))
            for each in self.subscribe
        ]
        if repeated := [target for target in targets if targets.count(target) > 1]:
            raise ValueError(f"two subscriptions go to {join_key(repeated[0])}; keep one")
        return self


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

    def check_targets(self, names: Mapping[str, Collection[str]]) -> None:
        """`names` are those that the site has under `readings`, `storage` and `generator`."""
        for subscription in self.mqtt.subscribe if self.mqtt else ():
            table, name, _ = subscription.target
            if name not in names[table]:
                raise ValueError(
                    f"service.mqtt.subscribe sends {subscription.topic!r} to {subscription.to}, but the site has no "
                    f"such name. {suggest(name, names[table])}"
                )
