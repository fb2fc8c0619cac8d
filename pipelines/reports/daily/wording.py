"""The opening sentences and the headline figures, as the terminal and the report both show them."""

import json
from collections.abc import Iterator, Sequence

from pipelines.formats import counted, number, percent
from pipelines.reports.daily.names import RULES_IN_WORDS, spoken
from pipelines.reports.daily.saving import Rounding, includes_zero, is_even, time_text
from pipelines.reports.page import Headline
from pipelines.studies.intervals import CONFIDENCE, DAYS_TO_TELL
from pipelines.studies.replay.as_operated import AS_OPERATED
from pipelines.studies.replay.comparison import Replay
from pipelines.studies.replay.savings import RULES

NOTABLE_SHARE = 0.2


def opening(replay: Replay) -> list[str]:
    """What was saved, how surely, and against what. Doubts come before any figure."""
    parts = (_too_few_days, _money, _fuel, _reference, _unchecked_fuel, _running, _limits)
    return [*_distrust(replay), *(text for part in parts if (text := " ".join(part(replay))))]


def headlines(replay: Replay) -> list[Headline]:
    site, saved, own, shown = replay.site, replay.savings, replay.summary[replay.subject], Rounding(replay)
    against, cards = saved["against"], []

    def saving(noun: str, kind: str, unit: str, loss: str = "added") -> None:
        amount, interval = saved[f"{kind}_saved"], saved[f"{kind}_saved_interval"]
        text = shown.money(abs(amount)) if kind == "money" else f"{shown.of(kind, abs(amount))} {unit}"
        ends = interval and sorted(end if amount >= 0 else -end for end in interval)
        detail = shown.span(kind, ends) + ", which includes 0" * includes_zero(ends) if ends else "too few days to tell"
        cards.append(Headline(f"{noun} {'saved' if amount >= 0 else loss}", text, detail))

    def beside(key: str) -> str:
        return f"in place of {shown.of(key, replay.summary[against][key])}" if against else ""

    if not against:
        cards.append(Headline("Cost", shown.money(own["adjusted_cost"])))
    elif is_even(replay):
        cards.append(Headline("Cost", "the same", f"as under {spoken(against)}"))
    else:
        saving("Money", "money", "", "lost")
        if saved["fuel_saved"] is not None:
            saving("Fuel", "fuel", "litres")
            saving("CO2", "co2", "kg")
        elif saved["generator_energy_saved"] is not None:
            saving("Generator energy", "generator_energy", site.energy_unit)
    if site.generator:
        cards.append(
            Headline("Running hours", shown.of("running_hours", own["running_hours"]), beside("running_hours"))
        )
        cards.append(Headline("Starts", number(own["starts"]), beside("starts")))
    unserved = f"{shown.of('unserved_energy', own['unserved_energy'])} {site.energy_unit}"
    cards.append(Headline("Load not served", unserved, beside("unserved_energy")))
    if own["violations"]:
        cards.append(Headline("Violations", number(own["violations"]), "steps in which a limit was passed"))
    return cards


def tuned_keys(replay: Replay) -> dict[str, list[str]]:
    """By rule, the lines to put under `[control]`."""
    return {
        rule: [f"{key} = {json.dumps(value)}" for key, value in keys.items()] for rule, keys in replay.tuned.items()
    }


def _distrust(replay: Replay) -> Iterator[str]:
    if replay.doubts:
        yield "Do not rely on the figures below: the site file or the log does not describe the plant well enough."
        yield from replay.doubts


def _too_few_days(replay: Replay) -> Iterator[str]:
    saved = replay.savings
    if not saved["against"]:
        return
    if saved["days"] < DAYS_TO_TELL:
        yield (
            f"{counted(saved['days'], 'day')} is too short to tell whether there is a saving: one start of a "
            "generator can turn the result. Replay four weeks or more, with --days 28."
        )
    elif not is_even(replay) and includes_zero(saved["money_saved_interval"]):
        yield (
            f"These {saved['days']} days are too few to tell whether there is a saving: the difference is within what "
            "the weather can cause by chance."
        )


def _money(replay: Replay) -> Iterator[str]:
    saved, own, shown = replay.savings, replay.summary[replay.subject], Rounding(replay)
    start = f"Over {counted(saved['days'], 'day')}, {spoken(replay.subject)} would have"
    if not (against := saved["against"]):
        fuel = "" if own["fuel"] is None else f" and burnt {shown.of('fuel', own['fuel'])} litres of fuel"
        yield f"{start} cost {shown.money(own['adjusted_cost'])}{fuel}. No rule was replayed to compare with."
        return
    reference = spoken(against)
    if against in RULES and replay.subject not in RULES:
        reference = (
            "the best fixed rule" if replay.tuned else "the plant's own rule" if _is_own(replay) else "a common rule"
        )
    if is_even(replay):
        yield f"{start} cost the same as {reference}."
        return
    share = "" if saved["money_saved_share"] is None else f" ({percent(abs(saved['money_saved_share']))})"
    amount_saved = shown.money(abs(saved["money_saved"]))
    yield f"{start} cost {amount_saved}{share} {_less(saved['money_saved'])} than {reference}."
    if interval := saved["money_saved_interval"]:
        low, high = (shown.money(abs(end)) for end in interval)
        if includes_zero(interval):
            span = f"the result lies between a loss of {low} and a saving of {high}"
        else:
            span = (
                f"the saving lies between {low} and {high}"
                if interval[0] > 0
                else f"the loss lies between {high} and {low}"
            )
        yield f"With {percent(CONFIDENCE, 0)} confidence, {span}, for as many days of such weather."
    if (yearly := saved["money_saved_a_year"]) is not None:
        span = _between(shown, "money", saved["money_saved_a_year_interval"])
        yield f"A year of such days would cost about {shown.money(abs(yearly))} {_less(yearly)}{span}."
    theirs, prices = replay.summary[against], replay.site.grid
    for key, price, what in (
        ("unserved_energy", prices.lost_load_price, "load not served"),
        ("reserve_shortfall", prices.limit_price, "missed reserve"),
        ("event_penalty", 1.0, "broken quiet hours and missed targets"),
    ):
        if abs(amount := price * (theirs[key] - own[key])) > NOTABLE_SHARE * abs(saved["money_saved"]):
            side = "in its favour" if amount > 0 else "against it"
            yield f"The result counts {shown.money(abs(amount))} {side} that is no bill, but the price put on {what}."


def _fuel(replay: Replay) -> Iterator[str]:
    saved, shown = replay.savings, Rounding(replay)
    if (fuel := saved["fuel_saved"]) is None or is_even(replay):
        return
    allowing = ", allowing for what is left in storage" * bool(replay.site.storage)
    litres = shown.of("fuel", abs(fuel))
    amount = f"{litres} litres {_less(fuel)}" if litres.strip("0.") else "as much"
    yield f"It would have burnt {amount} fuel{_between(shown, 'fuel', saved['fuel_saved_interval'])}{allowing}."
    if includes_zero(saved["fuel_saved_interval"]):
        yield "That interval includes zero, so these days do not show that fuel is saved."


def _reference(replay: Replay) -> Iterator[str]:
    """What the saving is measured against, for one who does not know the rules by name."""
    saved, shown, against = replay.savings, Rounding(replay), replay.savings["against"]
    if against in RULES and replay.subject not in RULES:
        yield f"The rule that it is compared with is {against.replace('-', ' ')}, {RULES_IN_WORDS[against]}."
        if replay.tuned:
            yield (
                "Its settings were chosen afterwards, to suit these very days. No real plant can do that, so the "
                "saving on it is a cautious one."
            )
        elif not _is_own(replay):
            yield "It ran with standard settings, which a well-run plant may beat: --tune-rules gives it its best."
    elif (by_rule := saved["money_saved_by_rule"]) is not None and by_rule > 0 and not is_even(replay):
        better = ", which is more" * (saved["money_saved_on_rule"] < 0)
        span = _between(shown, "money", saved["money_saved_by_rule_interval"])
        rule = saved["rule"].replace("-", " ")
        yield f"A fixed rule, {rule}, would have saved {shown.money(by_rule)}{span}{better}."
        if replay.tuned:
            yield "Its settings were chosen afterwards, to suit these very days, which no real plant can do."


def _unchecked_fuel(replay: Replay) -> Iterator[str]:
    site = replay.site
    is_logged = site.fuel_history or any(unit.fuel_history for unit in site.generator.values())
    if replay.savings["against"] == AS_OPERATED and site.generator and not is_logged:
        yield "No fuel was logged, so the costs on both sides rest on the site file's figures for the engines."


def _is_own(replay: Replay) -> bool:
    return bool(replay.savings["against"] == replay.site.control.rule)


def _running(replay: Replay) -> Iterator[str]:
    site, own, shown = replay.site, replay.summary[replay.subject], Rounding(replay)
    theirs = replay.summary.get(replay.savings["against"])

    def in_place_of(key: str) -> str:
        return f" in place of {shown.of(key, theirs[key])}" if theirs else ""

    if site.generator:
        yield (
            f"The generators would have run {shown.of('running_hours', own['running_hours'])} hours"
            f"{in_place_of('running_hours')}, with {counted(own['starts'], 'start')}{in_place_of('starts')}."
        )
    if own["unserved_energy"] > 0:
        yield (
            f"The load not served would have been {shown.of('unserved_energy', own['unserved_energy'])} "
            f"{site.energy_unit}{in_place_of('unserved_energy')}."
        )
    else:
        yield "All the load would have been served."


def _limits(replay: Replay) -> Iterator[str]:
    site = replay.site
    for name in filter(None, (replay.subject, replay.savings["against"])):
        figures, excess = replay.summary[name], replay.results[name]["excess"].max("time").to_series()
        if figures["violation_hours"] > 0:
            worst = f"{excess.idxmax()}, by up to {number(excess.max(), 3)} {site.power_unit}"
            hours = time_text(figures["violation_hours"])
            yield f"Under {spoken(name)}, a limit was passed for {hours} (most at {worst})."
        elif figures["violations"]:
            steps = counted(figures["violations"], "step")
            yield f"Under {spoken(name)}, a generator could not follow its order in {steps}."
        if figures["reserve_missed_hours"] > 0:
            yield f"Under {spoken(name)}, the reserve was short for {time_text(figures['reserve_missed_hours'])}."


def _between(shown: Rounding, kind: str, interval: Sequence[float] | None) -> str:
    """Such as " (between a loss of 118 and a saving of 500)"."""
    if interval is None:
        return ""
    low, high = (shown.of(kind, abs(end)) for end in interval)
    if includes_zero(interval):
        return f" (between a loss of {low} and a saving of {high})"
    return f" (between {low} and {high})" if interval[0] > 0 else f" (between {high} and {low})"


def _less(saved: float) -> str:
    return "less" if saved >= 0 else "more"
