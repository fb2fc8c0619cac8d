"""What a board should know before it relies on a study of options."""

from collections.abc import Iterator, Mapping

from pipelines.formats import counted, money, number
from pipelines.site import Site
from pipelines.site.doubts import KEEP_ONE_RUNNING, needs_a_running_generator
from pipelines.site.investment import AS_IT_IS
from pipelines.studies.investment.appraisal import Appraisal, Lifetime
from pipelines.studies.replay.coverage import Coverage
from pipelines.studies.replay.trust import doubts_about_model
from pipelines.studies.seasons import SeasonalWeights

NOTABLE_SHARE_UNSERVED = 1e-4
NOTABLE_HOURS_OF_RESERVE = 24.0


def doubts_about_the_log(coverage: Coverage, weights: SeasonalWeights) -> Iterator[str]:
    yield from doubts_about_model(coverage.stretches)
    if needs_a_running_generator(coverage.stretches[0].site):
        yield f"The site as it is may stop every generator, which makes it seem cheap. {KEEP_ONE_RUNNING}"
    if weights.guessed_months:
        yield (
            f"The year is made up from {counted(int(weights.logged_days.sum()), 'logged day')}. "
            f"{weights.guess_in_words} from the nearest of them, and the intervals know nothing of the weather then."
        )


def doubts_about_options(site: Site, options: Mapping[str, Appraisal]) -> Iterator[str]:
    base, energy = options[AS_IT_IS].own.first_year, site.energy_unit
    notable = NOTABLE_SHARE_UNSERVED * float(base["served_energy"])
    if (unserved := float(base["unserved_energy"])) > notable:
        credit = (
            "is credited, so check that the real plant sheds as much"
            if site.economics.credit_lost_load
            else "earns an option nothing"
        )
        yield f"As it is, the simulated plant sheds {number(unserved, 2)} {energy} a year. Serving that load {credit}."
    for name, appraisal in options.items():
        own, plant = appraisal.own.first_year, appraisal.own.candidate
        if (more := float(own["unserved_energy"]) - unserved) > notable:
            yield f"{name} sheds {number(more, 2)} {energy} a year more than the site as it is, and is charged for it."
        elif (last := float(appraisal.own.years["unserved_energy"][-1])) > 10 * max(notable, unserved):
            yield f"By the last year, {name} sheds {number(last, 2)} {energy} a year: the load outgrows that plant."
        if (hours := float(own["reserve_missed_hours"] - base["reserve_missed_hours"])) > NOTABLE_HOURS_OF_RESERVE:
            yield f"{name} misses the reserve for {number(hours, 2)} hours a year more, and is charged for it."
        if steps := int(appraisal.own.days["fallbacks"].sum()):
            yield f"With {name}, the optimiser timed out or a rule stood in for it at {counted(steps, 'step')}."
        yield from _unheeded_wear(name, appraisal.own)
        for store in plant.site.storage.keys() - site.storage.keys():
            if plant.site.min_generators_on and not any(unit.grid_forming for unit in plant.site.storage.values()):
                yield (
                    f"With {name}, a generator must still run at all times. If the converter of {store} can hold "
                    "voltage and frequency alone, set grid_forming = true for it."
                )
        for item in site.option[name].buy if name in site.option else ():
            if (
                len(item.sizes) > 1
                and plant.sizes[item.name] == max(item.sizes)
                and appraisal.net_present_value.mean > 0
            ):
                yield f"The best size of {item.name} in {name} is the largest that was tried. A larger may be better."


def _unheeded_wear(option: str, own: Lifetime) -> Iterator[str]:
    """The control knows a store's `wear_cost` and not its life, so it may wear cells out for less than they cost."""
    site = own.candidate.site
    for asset, ageing in zip(own.candidate.assets, own.ageing, strict=True):
        if asset.unit not in site.storage or "cycles" not in asset.life or not ageing.replacements:
            continue
        store = site.storage[asset.unit]
        cycles = float(own.first_year["throughput"].sel(storage=asset.unit)) / store.full_energy
        wear = asset.replacement_price / (asset.life["cycles"] * store.full_energy)
        if cycles * asset.life.get("years", own.economics.years) > asset.life["cycles"] and wear > 2 * store.wear_cost:
            yield (
                f"With {option}, {number(cycles, 3)} cycles a year wear out {asset.name} in "
                f"{asset.life['cycles'] / cycles:.1f} years. That costs {money(number(wear, 2), site.currency)} a "
                f"{site.energy_unit}, which the control does not know. Try up to that as storage.{asset.unit}."
                "wear_cost: used more gently, it may be worth more."
            )
