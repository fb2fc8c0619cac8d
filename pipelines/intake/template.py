"""The text of a new site file."""

import textwrap

from forecast.history.notes import as_toml
from pipelines.formats import number
from pipelines.intake.guessing import Draft, GuessedSeries
from pipelines.site.tables import FORMAT_VERSION

_TYPICAL_PEAK = {"kW": 500.0, "MW": 0.5, "pu": 1.0}
_MAX_LISTED = 12


def site_text(draft: Draft, name: str) -> str:
    """A site file that loads as it stands. What the files cannot tell is marked TODO."""
    hourly = all(s.history is not None and s.history.attrs["source_step_seconds"] >= 3600 for s in draft.chosen)
    loads = [s.history for s in draft.chosen if s.kind == "load" and s.history is not None]
    peak = (
        max((float(abs(history["value"]).max()) for history in loads), default=0.0) or _TYPICAL_PEAK[draft.power_unit]
    )
    zone_hint = "" if draft.timezone else '  # TODO: the site\'s clock, such as "Atlantic/Canary"'
    lines = [
        "# Go through the lines marked TODO, then run `skerry check` on this file.",
        f"version = {FORMAT_VERSION}",
        f"name = {as_toml(name or 'Island')}",
        f"timezone = {as_toml(draft.timezone or 'UTC')}{zone_hint}",
        f'step = "{"1h" if hourly else "30min"}"',
        'dispatch_step = "5min"  # TODO: how often the plant can take a new order; it divides `step`',
        "auto_start = true  # TODO: whether the plant starts a generator by itself rather than shed load",
        "# min_generators_on = 1  # TODO: remove the # unless storage or a cable can run the grid without a generator",
        'currency = "EUR"  # TODO: of every price and cost below',
        f'power_unit = "{draft.power_unit}"  # of every power below; energies are in this unit times hours',
        *(f"{line}  # TODO: check the unit; all generators share this meter" for line in _meters(draft, "fuel", "")),
        "",
        *_comment(
            "Stamps without an offset are read on the site's clock, as the start of their interval. If a logger does "
            'otherwise, add `timezone = "UTC"` or `stamp = "end"` to its history.'
        ),
    ]
    for series in draft.chosen:
        lines += ["", *_describe(series, draft.timezone or "UTC"), *_table(series, peak)]
    if draft.alternatives:
        lines += [
            "",
            *_comment("TODO: these columns may be series too. Loads add up, so enable none that is counted above."),
        ]
        for series in draft.alternatives[:_MAX_LISTED]:
            lines += ["", *(f"# {line}" for line in _table(series, peak))]
    unused = {file: list(columns) for file, columns in draft.unused.items()}
    for series in draft.alternatives[_MAX_LISTED:]:
        unused.setdefault(series.source.file, []).append(str(series.source.column))
    for file, columns in unused.items():
        lines += ["", *_comment(f"Other columns of {file}: {', '.join(columns)}")]
    for reason in draft.skipped:
        lines += ["", *_comment(f"TODO: {reason}")]
    return "\n".join([*lines, "", *_plant(peak, draft), ""])


def _comment(text: str) -> list[str]:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.wrap(printable, 118, initial_indent="# ", subsequent_indent="# ", break_long_words=False)


def _round(value: float) -> str:
    """Two digits are enough for a figure that is there to be replaced."""
    return f"{float(f'{value:.2g}'):.12g}"


def _describe(series: GuessedSeries, timezone: str) -> list[str]:
    lines = []
    if (history := series.history) is not None:
        first, last = history.indexes["time"][[0, -1]].tz_localize("UTC").tz_convert(timezone)
        low, high = number(float(history["value"].min())), number(float(history["value"].max()))
        lines += _comment(f"{first:%Y-%m-%d} to {last:%Y-%m-%d}, from {low} to {high} {history.attrs['units']}.")
    return lines + [line for remark in series.remarks for line in _comment(f"TODO: {remark}")]


def _table(series: GuessedSeries, peak_load: float) -> list[str]:
    lines = [f"[{series.kind}.{series.name}]"]
    if series.kind != "load":
        history, rating, origin = series.history, peak_load, "a placeholder"
        if history is not None and history.attrs["quantity"] == "power" and history["value"].max() > 0:
            rating, origin = float(history["value"].max()), "about the highest mean over a step"
        lines.append(f"max_power = {_round(rating)}  # TODO: the rating; this is {origin}")
    return [*lines, _history(series)]


def _history(series: GuessedSeries, key: str = "history") -> str:
    keys = {name: getattr(series.source, name) for name in ("file", "column", "unit")} | series.keys
    return f"{key} = {as_toml(keys)}"


def _meters(draft: Draft, kind: str, name: str) -> list[str]:
    """The line for the charge or the fuel of one unit, if a column holds it."""
    return [_history(meter, f"{kind}_history") for meter in draft.meters if (meter.kind, meter.name) == (kind, name)]


def _plant(peak: float, draft: Draft) -> list[str]:
    """Tables in comments: one for each unit whose power is logged, and an example of each usual kind that is not."""
    lines = _comment(
        "TODO: describe the plant, with a table for each generator and each battery. Remove the # signs and "
        "replace the figures, which are only examples."
    )
    if draft.logs:
        lines += _comment(
            "A unit's `history` is what it really gave or took; the report then compares with that. A rating beside "
            "one is about its highest mean over a step. `skerry calibrate` fits the other figures to these logs."
        )
    tables = {"generator": (_generator, "diesel", 1.2), "storage": (_storage, "battery", 0.6), "sink": (_sink, "", 1.0)}
    for kind, (keys, example, share) in tables.items():
        logs = [log for log in draft.logs if log.kind == kind]
        for log in logs:
            highest = 0.0 if log.history is None else float(abs(log.history["value"]).max())
            table = [f"[{kind}.{log.name}]", *keys(highest or share * peak, draft.power_unit), _history(log)]
            table += _meters(draft, "charge" if kind == "storage" else "fuel", log.name)
            lines += ["", *(f"# {line}" for line in table)]
        if example and not logs:
            table = [f"[{kind}.{example}]", *keys(share * peak, draft.power_unit)]
            lines += ["", *(f"# {line}" for line in table + _meters(draft, "charge", "") * (kind == "storage"))]
        elif kind == "storage":
            lines += [f"# TODO: whose is this? {line}" for line in _meters(draft, "charge", "")]
    return lines


def _generator(rating: float, power_unit: str) -> list[str]:
    litres = 0.27 * rating * (1000 if power_unit == "MW" else 1)  # an hour, at full load
    curve = f"[[{_round(0.3 * rating)}, {_round(0.39 * litres)}], [{_round(rating)}, {_round(litres)}]]"
    return [
        f"min_power = {_round(0.3 * rating)}",
        f"max_power = {_round(rating)}",
        f"fuel_curve = {curve}  # {power_unit}, litres an hour",
        "fuel_price = 1.20  # per litre",
        f"start_cost = {_round(0.15 * litres)}",
        'start_time = "1min"  # from the order to start until it takes load',
    ]


def _storage(rating: float, power_unit: str) -> list[str]:
    return [
        f"max_charge = {_round(rating)}",
        f"max_discharge = {_round(rating)}",
        f"min_energy = {_round(0.25 * rating)}  # {'pu h' if power_unit == 'pu' else f'{power_unit}h'}",
        f"max_energy = {_round(2.5 * rating)}",
        f"initial_energy = {_round(1.25 * rating)}",
        "charge_efficiency = 0.95",
        "discharge_efficiency = 0.95",
    ]


def _sink(rating: float, _power_unit: str) -> list[str]:
    return [f"max_power = {_round(rating)}"]
