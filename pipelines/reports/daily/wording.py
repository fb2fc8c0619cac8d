"""The opening sentences and the headline figures, as the terminal and the report both show them."""

import json
from collections.abc import Iterator

from pipelines.formats import counted, duration, money, number, percent
from pipelines.reports.daily.names import spoken
from pipelines.reports.page import Headline
from pipelines.studies.intervals import CONFIDENCE, DAYS_TO_TELL
from pipelines.studies.replay.comparison import Replay
from pipelines.studies.replay.savings import RULES

NOTABLE_SHARE = 0.2
EVEN_SHARE = 5e-4


def opening(replay: Replay) -> list[str]:
    """What was saved, against what, and how surely. Doubts come before any figure."""
    parts = (_distrust(replay), _doubt(replay), _saving(replay), _sureness(replay), _running(replay), _limits(replay))
    return [text for sentences in parts if (text := " ".join(sentences))]


def headlines(replay: Replay) -> list[Headline]:
    site, saved, own = replay.site, replay.savings, replay.summary[replay.subject]
    against, cards = saved["against"], []

    def saving(noun: str, key: str, amount: str, loss: str = "added") -> None:
        share, is_loss = saved[f"{key}_saved_share"], saved[f"{key}_saved"] < 0
        detail = "" if share is None else f"{percent(abs(share))} {'more' if is_loss else 'less'}"
        cards.append(Headline(f"{noun} {loss if is_loss else 'saved'}", amount, detail))

    def beside(key: str) -> str:
        return f"in place of {number(replay.summary[against][key], 2)}" if against else ""

    if saved["fuel_saved"] is not None:
        saving("Fuel", "fuel", f"{number(abs(saved['fuel_saved']), 3)} L")
    elif saved["generator_energy_saved"] is not None:
        energy = number(abs(saved["generator_energy_saved"]), 3)
        saving("Generator energy", "generator_energy", f"{energy} {site.energy_unit}")
    if against:
        saving("Money", "money", money(abs(saved["money_saved"]), site.currency), "lost")
    else:
        cards.append(Headline("Cost", money(own["adjusted_cost"], site.currency)))
    if saved["co2_saved"] is not None:
        saving("CO2", "co2", _mass(abs(saved["co2_saved"])))
    if site.generator:
        cards.append(Headline("Running hours", number(own["running_hours"], 2), beside("running_hours")))
        cards.append(Headline("Starts", number(own["starts"]), beside("starts")))
    unserved = f"{number(own['unserved_energy'], 3)} {site.energy_unit}"
    cards.append(Headline("Load not served", unserved, f"{percent(saved['unserved_share'] or 0.0, 3)} of the load"))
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


def _doubt(replay: Replay) -> Iterator[str]:
    saved = replay.savings
    if not saved["against"]:
        return
    if saved["days"] < DAYS_TO_TELL:
        yield (
            f"{counted(saved['days'], 'day')} is too short to tell whether there is a saving: one start of a "
            "generator can turn the result. Replay four weeks or more, with --days 28."
        )
    elif not _is_even(replay) and saved["money_saved_interval"][0] <= 0 <= saved["money_saved_interval"][1]:
        yield (
            f"These {saved['days']} days are too few to tell whether there is a saving: the difference is within what "
            "the weather can cause by chance."
        )


def _is_even(replay: Replay) -> bool:
    saved = replay.savings
    return abs(saved["money_saved"]) <= EVEN_SHARE * abs(replay.summary[saved["against"]]["adjusted_cost"])


def _saving(replay: Replay) -> Iterator[str]:
    site, saved, own = replay.site, replay.savings, replay.summary[replay.subject]
    start = f"Over {counted(saved['days'], 'day')}, {spoken(replay.subject)} would have"
    if not (against := saved["against"]):
        fuel = "" if own["fuel"] is None else f" and burnt {number(own['fuel'], 3)} litres of fuel"
        yield f"{start} cost {money(own['adjusted_cost'], site.currency)}{fuel}. No rule was replayed to compare with."
        return
    reference = spoken(against)
    if against in RULES and replay.tuned:
        reference += ", with its levels tuned on these very days"
    elif against == site.control.rule:
        reference += ", which is the plant's own"
    elif against in RULES and all(rule in replay.summary for rule in RULES) and replay.subject not in RULES:
        reference += ", the better of two common rules, untuned"
    if _is_even(replay):
        yield f"{start} cost the same as {reference}."
        return
    share = "" if saved["money_saved_share"] is None else f" ({percent(abs(saved['money_saved_share']))})"
    amount = money(abs(saved["money_saved"]), site.currency)
    yield f"{start} cost {amount}{share} {_less(saved['money_saved'])} than {reference}."
    if (fuel := saved["fuel_saved"]) is not None:
        is_adjusted = number(fuel, 3) != number(replay.summary[against]["fuel"] - own["fuel"], 3)
        allowing = ", allowing for what is left in storage" * is_adjusted
        yield (
            f"It would have burnt {number(abs(fuel), 3)} litres {_less(fuel)} fuel, and given off "
            f"{_mass(abs(saved['co2_saved']))} {_less(fuel)} CO2{allowing}."
        )
    if against not in RULES and saved["rule"] and (by_rule := saved["money_saved"] - saved["money_saved_on_rule"]) > 0:
        better = ", which is more" * (saved["money_saved_on_rule"] < 0)
        yield f"In its place, {spoken(saved['rule'])} would have saved {money(by_rule, site.currency)}{better}."
    if abs(blackouts := saved["causes"]["unserved"]) > NOTABLE_SHARE * abs(saved["money_saved"]):
        amount, side = money(abs(blackouts), site.currency), "in its favour" if blackouts > 0 else "against it"
        yield f"The difference includes {amount} {side} that is no bill, but the price put on load not served."
    if abs(reserve := saved["causes"]["reserve"]) > NOTABLE_SHARE * abs(saved["money_saved"]):
        amount, side = money(abs(reserve), site.currency), "in its favour" if reserve > 0 else "against it"
        yield f"The difference includes {amount} {side} that is no bill, but the price put on missed reserve."


def _sureness(replay: Replay) -> Iterator[str]:
    saved, currency = replay.savings, replay.site.currency
    if saved["money_saved_interval"] is None or _is_even(replay):
        return
    low, high = (money(abs(end), currency) for end in saved["money_saved_interval"])
    if saved["money_saved_interval"][0] > 0:
        span = f"the saving lies between {low} and {high}"
    elif saved["money_saved_interval"][1] < 0:
        span = f"the loss lies between {high} and {low}"
    else:
        span = f"the result lies between a loss of {low} and a saving of {high}"
    yield f"With {percent(CONFIDENCE, 0)} confidence, {span}, for as many days of such weather."
    if (yearly := saved["money_saved_a_year"]) is not None:
        fuel = saved["fuel_saved_a_year"]
        litres = "" if fuel is None else f", and {number(abs(fuel), 3)} litres {_less(fuel)} fuel"
        yield f"A year of such days would cost about {money(abs(yearly), currency)} {_less(yearly)}{litres}."


def _running(replay: Replay) -> Iterator[str]:
    site, own = replay.site, replay.summary[replay.subject]
    theirs = replay.summary.get(replay.savings["against"])

    def in_place_of(key: str) -> str:
        return f" in place of {number(theirs[key], 2)}" if theirs else ""

    if site.generator:
        yield (
            f"The generators would have run {number(own['running_hours'], 2)} hours{in_place_of('running_hours')}, "
            f"with {counted(own['starts'], 'start')}{in_place_of('starts')}."
        )
    if own["unserved_energy"] > 0:
        yield (
            f"The load not served would have been {number(own['unserved_energy'], 2)} {site.energy_unit}"
            f"{in_place_of('unserved_energy')}."
        )
    else:
        yield "All the load would have been served."


def _limits(replay: Replay) -> Iterator[str]:
    site = replay.site
    for name in filter(None, (replay.subject, replay.savings["against"])):
        figures, excess = replay.summary[name], replay.results[name]["excess"].max("time").to_series()
        if figures["violation_hours"] > 0:
            worst = f"{excess.idxmax()}, by up to {number(excess.max(), 3)} {site.power_unit}"
            hours = _hours(figures["violation_hours"])
            yield f"Under {spoken(name)}, a limit was passed for {hours} (most at {worst})."
        elif figures["violations"]:
            steps = f"{counted(figures['violations'], 'step')} of {duration(site.dispatch_step or site.step)}"
            yield f"Under {spoken(name)}, a generator could not follow its order in {steps}."
        if figures["reserve_missed_hours"] > 0:
            yield f"Under {spoken(name)}, the reserve was short for {_hours(figures['reserve_missed_hours'])}."


def _less(saved: float) -> str:
    return "less" if saved >= 0 else "more"


def _mass(kilograms: float) -> str:
    return f"{number(kilograms / 1000, 2)} t" if kilograms >= 1000 else f"{number(kilograms, 2)} kg"


def _hours(hours: float) -> str:
    return f"{number(hours, 2)} hours" if hours >= 2 else counted(max(round(60 * hours), 1), "minute")
