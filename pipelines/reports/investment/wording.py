"""The sentences of the document for a board."""

from collections.abc import Iterator, Mapping
from typing import Any

from pipelines.formats import MISSING, counted, day_span, listed, money, percent, rounded
from pipelines.site import Site
from pipelines.site.investment import AS_IT_IS
from pipelines.site.sizes import unit_of_key
from pipelines.studies.intervals import CONFIDENCE
from pipelines.studies.investment.replays import TUNING_WEEKS
from pipelines.studies.investment.study import InvestmentStudy, TurningPoint

Figures = Mapping[str, Any]


def title_of(name: str) -> str:
    return "The site as it is" if name == AS_IT_IS else name


def control_title(study: InvestmentStudy) -> str:
    """How the control under which options are ranked is called."""
    if not study.compares_controls:
        return f"the {study.controller} rule"
    return "Skerry" if study.controller == "stochastic" else study.controller


def span(difference: Figures) -> str:
    return MISSING if difference["low"] is None else f"{rounded(difference['low'])} to {rounded(difference['high'])}"


def years_text(years: float | None) -> str:
    return "never" if years is None else f"{years:.1f}"


def sizes_text(site: Site, option: str, sizes: Mapping[str, float]) -> str:
    """Such as "modules 1,500 kWh and converter 400 kW"."""
    keys = {item.name: item.size_of[0] for item in site.option[option].buy if item.size_of} if sizes else {}
    return listed(f"{name} {size:,.10g} {unit_of_key(site, keys[name])}".strip() for name, size in sizes.items())


def opening(study: InvestmentStudy) -> list[str]:
    """What to buy, or that nothing pays; how sure that is; and what control has to do with it."""
    sentences = [*_answer(study), *_turning_points(study), *_about_control(study)]
    if study.failed:
        sentences.append(f"{listed(study.failed)} could not be judged, and might have been better.")
    return sentences


def _sum(study: InvestmentStudy, value: float) -> str:
    return money(rounded(value), study.site.currency)


def _with_interval(study: InvestmentStudy, difference: Figures) -> str:
    return _sum(study, difference["mean"]) + ("" if difference["low"] is None else f" ({span(difference)})")


def _named(study: InvestmentStudy, name: str, sizes: Mapping[str, float] | None = None) -> str:
    sizes = study.figures[name]["sizes"] if sizes is None else sizes
    return f"{name}, with {sizes_text(study.site, name, sizes)}" if sizes else name


def featured(study: InvestmentStudy) -> str:
    """The option to tell of: the best, or if none pays, the one that earns back the greatest share of its price.

    The least loss would always point to the cheapest purchase, however useless.
    """
    if study.best != AS_IT_IS:
        return study.best

    def nearness(name: str) -> tuple[float, float]:
        figures = study.figures[name]
        share = figures["break_even_price_factor"] if figures["price"] else None
        return share or 0.0, figures["net_present_value"]["mean"]

    return max((name for name in study.figures if name != AS_IT_IS), key=nearness)


def _answer(study: InvestmentStudy) -> Iterator[str]:
    economics, others = study.site.economics, [name for name in study.figures if name != AS_IT_IS]
    terms = economics.in_words
    if not others:
        yield "No option could be judged."
        return
    name = featured(study)
    figures = study.figures[name]
    value = figures["net_present_value"]
    is_sure = value["low"] is not None and not value["low"] <= 0 <= value["high"]
    if study.best == AS_IT_IS:
        highs = {each: study.figures[each]["net_present_value"]["high"] for each in others}
        may_pay = [each for each, high in highs.items() if high is not None and high > 0]
        yield f"Buy nothing: no option {'pays' if is_sure and not may_pay else 'is shown to pay'} {terms}."
        if may_pay:
            yield f"The logged days do not rule out that {listed(may_pay)} would pay."
    elif is_sure:
        yield f"Buy {_named(study, name)}: it is the option that pays best {terms}."
    else:
        yield f"The best option {terms} is {_named(study, name)}, but the log does not show for sure that it pays."
    subject = f"The nearest to paying is {_named(study, name)}. It" if study.best == AS_IT_IS else "It"
    yield (
        f"{subject} costs {_sum(study, figures['price'])}, and saves {_with_interval(study, figures['yearly_saving'])} "
        "a year in operation, before upkeep. With upkeep, replacements and salvage, its net present value is "
        f"{_with_interval(study, value)}."
        + " That interval includes zero."
        * (value["low"] is not None and not is_sure)
    )
    if (payback := figures["discounted_payback_years"]) is not None:
        rate = figures["internal_rate_of_return"]
        returns = "" if rate is None else f", and its rate of return is {percent(rate)}"
        yield f"With interest, it has paid for itself after {years_text(payback)} years{returns}."
    if study.runner_up and study.best != AS_IT_IS != study.runner_up[0]:
        rival, lead = study.runner_up
        if lead.low is None or lead.low <= 0:
            yield f"The logged days do not show for sure that it is better than {_named(study, rival)}."


def condition(study: InvestmentStudy, point: TurningPoint) -> str:
    """Such as "fuel costs 30 % less (0.84 EUR a litre)"."""
    change = f"{percent(abs(point.factor - 1), 0)} {'more' if point.factor > 1 else 'less'}"
    if point.of is not None and point.present is not None:
        return f"{point.of} costs {change} ({_sum(study, point.factor * point.present)})"
    if not point.present:
        return f"fuel costs {change}"
    return f"fuel costs {change} ({money(rounded(point.factor * point.present), study.site.currency)} a litre)"


def answer_then(study: InvestmentStudy, point: TurningPoint) -> str:
    return "nothing" if point.then == AS_IT_IS else _named(study, point.then, point.sizes)


def _turning_points(study: InvestmentStudy) -> Iterator[str]:
    if points := study.turning_points:
        cases = [f"if {condition(study, point)}, buy {answer_then(study, point)}" for point in points]
        yield f"Other prices change the answer: {'; '.join(cases)}."


def _about_control(study: InvestmentStudy) -> Iterator[str]:
    if not study.compares_controls:
        return
    control, saving = control_title(study), study.figures[AS_IT_IS]["saving_from_control"]
    kept = study.best_under_rule
    if kept == study.best:
        verdict = "the answer is the same"
    else:
        verdict = "nothing pays" if kept == AS_IT_IS else f"{kept} is the best"
    is_sure = saving["low"] is not None and not saving["low"] <= 0 <= saving["high"]
    yield (
        f"These figures are for a plant that {control} runs, with and without the purchase. If it keeps a rule of its "
        f"own, {verdict}. With no purchase at all, {control} saves {_with_interval(study, saving)} a year on that rule"
        f"{'' if is_sure else ', which may be no saving at all'}."
    )


def assumptions(study: InvestmentStudy) -> list[str]:
    site, economics, period = study.site, study.site.economics, study.period
    logged = int(study.weights.logged_days.sum())
    rising = {"Fuel prices": economics.fuel_price_growth, "Loads": economics.load_growth}
    lines = [
        f"Costs are counted over {counted(economics.years, 'year')}, at a real discount rate of "
        f"{percent(economics.discount_rate)}. Purchases fall at the start, each year's sums at its end, and a "
        "replacement when the equipment is worn out. Life that is left at the end is credited as salvage. Taxes and "
        "loans are left out.",
        *(
            f"{what} {f'change by {100 * rate:+.3g} % a year' if rate else 'stay as they are'}."
            for what, rate in rising.items()
        ),
        f"Every year has the load and weather of {counted(logged, 'logged day')} from "
        f"{day_span(period.first_day, period.last_day)}, weighted so that each month has its length.",
        f"Intervals are of {percent(CONFIDENCE, 0)}. They cover the chance of other weather like that of these days, "
        "and no error in prices, lives or the plant's figures.",
        "Forecasts use only what was known at the time. "
        + (
            f"The rule's levels are tuned anew for each plant, on up to {TUNING_WEEKS} weeks from all over the log."
            if study.tuned
            else "The rule has the levels of the site file for every plant."
        ),
        f"Lost load costs {money(rounded(site.grid.lost_load_price), site.currency)} a {site.energy_unit}. "
        + (
            "Serving more is credited."
            if economics.credit_lost_load
            else "Serving less than today is charged, and serving more is not credited."
        ),
    ]
    if prices := sorted({unit.fuel_price for unit in site.generator.values() if unit.fuel_price is not None}):
        lines.append(f"Fuel costs {listed(money(rounded(price), site.currency) for price in prices)} a litre.")
    if plain := [name for name, unit in site.generator.items() if not unit.fuel_curve]:
        lines.append(f"Without a fuel curve, all that it costs to run {listed(plain)} is taken for fuel.")
    assets = [(each.candidate.site, asset) for each in study.options.values() for asset in each.candidate.assets]
    if lasting := {asset.name: None for _, asset in assets if not asset.life}:
        lines.append(f"No life is given for {listed(lasting)}: that lasts to the end, and is then worth nothing.")
    cells = [(plant.storage[asset.unit or ""], asset) for plant, asset in assets if asset.capacity]
    if fading := {asset.unit: None for _, asset in cells}.keys() - {asset.unit for _, asset in cells if asset.fade}:
        lines.append(f"No fade is given for {listed(sorted(map(str, fading)))}, so the capacity stays as new.")
    if any(store.wear_cost and asset.life for store, asset in cells):
        lines.append(
            "Where cells have a life, their replacement stands for their wear. Their wear_cost then steers the control "
            "and is in the yearly saving, but is left out of the present values."
        )
    if economics.load_growth or any(asset.fade for _, asset in cells):
        lines.append("What growth and fade do to later years is measured under the rule, and interpolated.")
    return lines
