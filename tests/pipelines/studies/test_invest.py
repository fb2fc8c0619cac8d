"""`skerry invest`, against the package microgrids, plain replays and hand calculations."""

import microgrids as peer
import numpy as np
import numpy_financial as npf
import openpyxl
import pandas as pd
import pytest

from pipelines import Workspace, load_site, replay_site, study_investment
from pipelines.reports.investment.wording import opening
from pipelines.studies.investment.candidates import combinations_of_sizes, make_candidate, site_as_it_is
from tests.pipelines.sites import SITE, measurements, numbers_in_no_table, refusal, run_study, summary_in, write_site

REACTING = SITE.replace("lost_load_cost", "auto_start = true\nlost_load_cost")
LARGER = """
[option.larger]
set = { "storage.battery.capacity" = 600 }
buy = [{ name = "modules", price = 30000, life = "12 years", upkeep = 200 }]
"""
RULE = {"controller": "load-following", "tune_rules": False}
QUICK = ["--controller", "load-following", "--no-tune-rules", "--days", 4]


def study(folder, options, text=REACTING, **arguments):
    return study_investment(load_site(write_site(folder, text=text + options)), **{"days": 4} | RULE | arguments)


def operating_cost(site, changes):
    """Of a year like the last four days, by a plain replay."""
    replay = replay_site(site.with_keys(changes), days=4, controllers=["load-following"])
    figures = replay.summary["load-following"]
    return (figures["adjusted_cost"] - 20 * figures["unserved_energy"]) * 365 / 4


@pytest.mark.parametrize(
    ("years", "rate", "battery", "wind", "loss", "engine_hours", "cycles"),
    [(25, 0.05, 400, 150, 0.05, 15000, 3000), (20, 0.08, 150, 300, 0, 40000, 900), (16, 0, 900, 220, 0.03, 9000, 5000)],
)
def test_the_net_present_cost_is_that_of_microgrids(tmp_path, years, rate, battery, wind, loss, engine_hours, cycles):
    """Its load following knows the step ahead, keeps no margin, and puts no price on what is left in storage."""
    log = measurements(pd.date_range("2021-01-30", "2021-02-15", freq="1h", tz="UTC", inclusive="left"))
    life = ["15 years", f"{cycles} cycles"]
    text = f"""
step = "1h"
stored_energy_value = 0
load.town.history = {{ file = "log.csv", column = "load" }}
wind.mill = {{ max_power = 150, history = {{ file = "log.csv", column = "wind" }} }}
generator.diesel = {{ max_power = 160, fuel_curve = [[0, 8], [160, 48]], fuel_price = 1.3, running_cost = 3.2 }}
forecast = {{ method = "perfect", paths = 2 }}
control = {{ stop_margin = 0, stop_delay = "0min", cover = "shortfall" }}
economics = {{ years = {years}, discount_rate = {rate} }}

[option.all]
buy = [
    {{ name = "engine", unit = "diesel", price = 64000, life = "{engine_hours} hours" }},
    {{ name = "cells", unit = "battery", price = {350 * battery}, upkeep = {10 * battery}, life = {life} }},
    {{ name = "turbine", price = {3000 * wind}, upkeep = {60 * wind}, life = 18 }},
]
[option.all.set]
wind.mill.max_power = {wind}
[option.all.set.storage.battery]
max_energy = {battery}
initial_energy = 0
max_charge = {battery / 2}
max_discharge = {battery / 2}
charge_efficiency = {1 - loss}
discharge_efficiency = {1 / (1 + loss)}
"""
    ours = study_investment(load_site(write_site(tmp_path, log, text)), days=14, **RULE).figures["all"]
    fortnight = log.loc["2021-02"]
    plant = peer.Microgrid(
        peer.Project(years, rate, 1.0),
        fortnight["load"].to_numpy(),
        peer.DispatchableGenerator(160, 0.05, 0.25, 1.3, 400, 0.02, engine_hours),
        peer.Battery(battery, 350, 10, 15, cycles, 0.5, 0.5, loss),
        {"mill": peer.WindPower(wind, fortnight["wind"].to_numpy() / 150, 3000, 60, 18)},
    )
    totals = peer.sim_operation(plant)
    a_year = type(totals)(**{name: value * 365 / 14 for name, value in vars(totals).items()})
    theirs = peer.sim_economics(plant, a_year)
    assert ours["net_present_cost"] == pytest.approx(theirs.npc, rel=1e-3)
    assert ours["cost_of_energy"] == pytest.approx(theirs.lcoe, rel=1e-3)
    for kind in ("replacement", "salvage", "fuel"):
        assert ours["cost_by_kind"][kind] == pytest.approx(getattr(theirs.system, kind), rel=1e-3) != 0


def test_the_command_gives_a_saving_and_a_value_that_can_be_checked_by_hand(tmp_path):
    result = run_study("invest", site_file := write_site(tmp_path, text=REACTING + LARGER), *QUICK)
    assert result.exit_code == 0, result.output
    site, summary = load_site(site_file), summary_in(tmp_path)
    doubled = {f"storage.battery.{key}_energy": value for key, value in {"max": 600, "min": 40, "initial": 300}.items()}
    saving, figures = operating_cost(site, {}) - operating_cost(site, doubled), summary["options"]["larger"]
    assert figures["yearly_saving"]["low"] < figures["yearly_saving"]["mean"] == pytest.approx(saving)
    flow = np.append(-30000, np.full(20, saving - 200))
    flow[[12, 20]] += -30000, 10000
    assert figures["net_present_value"]["mean"] == pytest.approx(npf.npv(0.06, flow))
    assert [row["total"] for row in figures["cash_flow"]] == pytest.approx(flow)
    assert summary["options"]["as-it-is"]["net_present_value"]["mean"] == pytest.approx(0, abs=1e-6)
    assert summary["best"] == ("larger" if npf.npv(0.06, flow) > 0 else "as-it-is")
    assert "January" in summary["guessed_months"] and "are guessed" in result.stdout.replace("\n", " ")
    assert numbers_in_no_table(tmp_path) <= {"20", "6"}  # the years and the discount rate
    assert result.stdout.count("'s interval") == 2


def test_hardware_and_control_are_told_apart(tmp_path):
    found = study(tmp_path, LARGER, controller="stochastic", tune_rules=True, days=2)
    base, larger = found.figures["as-it-is"], found.figures["larger"]
    assert larger["controller"] == "stochastic" and larger["under_rule"]["control_keys"]
    # Both ways from the present plant under its rule to the new one under Skerry
    control_first = base["saving_from_control"]["mean"] + larger["yearly_saving"]["mean"]
    assert larger["under_rule"]["yearly_saving"]["mean"] + larger["saving_from_control"]["mean"] == pytest.approx(
        control_first
    )
    assert base["saving_from_control"]["mean"] != 0


def test_more_wind_scales_the_available_power(tmp_path):
    found = study(tmp_path, '[option.more]\nset = { "wind.mill.max_power" = 300 }\nbuy = []')
    scaled = {"wind.mill.max_power": 300, "wind.mill.history.scale": 2}
    assert found.figures["more"]["first_year"]["operating_cost"] == pytest.approx(operating_cost(found.site, scaled))


def test_growth_and_fade_are_replayed(tmp_path):
    tables = '[economics]\nyears = 3\nload_growth = "5%"\nfuel_price_growth = "10%"\n' + LARGER
    found = study(tmp_path, tables.replace('"12 years"', '"3 years", fade = "40%"'))
    base, larger = (found.options[name].under_controller for name in ("as-it-is", "larger"))
    last = operating_cost(found.site, {"load.town.history.scale": 1.05**2})
    assert float(base.own.years["operating_cost"][-1]) == pytest.approx(last)
    assert base.costs.by_year()["fuel"][3] == pytest.approx(1.1**2 * base.own.years["fuel_cost"].values[-1].sum())

    def with_capacity(energy):
        keys = {"max_energy": energy, "min_energy": energy / 15, "initial_energy": energy / 2}
        return operating_cost(found.site, {f"storage.battery.{key}": value for key, value in keys.items()})

    # The 300 kWh that were bought lose 120, and are on average a sixth worn in the first year.
    expected = with_capacity(600) + (with_capacity(480) - with_capacity(600)) / 6
    assert float(larger.own.years["operating_cost"][0]) == pytest.approx(expected) != with_capacity(600)


def test_wear_is_not_counted_twice(tmp_path):
    store = "max_charge = 100, max_discharge = 100, max_energy = 300"
    options = "".join(
        f'[option.{name}]\nset = {{ "storage.battery" = false, "storage.new" = {{ {store}, wear_cost = {wear} }} }}\n'
        f'buy = [{{ name = "cells", price = 9000{life} }}]\n'
        for name, wear, life in [
            ("life", 0, ', life = "3000 cycles"'),
            ("both", 0.01, ', life = "3000 cycles"'),
            ("wear", 0.01, ""),
        ]
    )
    life, both, wear = (figures for name, figures in study(tmp_path, options).figures.items() if name != "as-it-is")
    assert both["yearly_saving"]["mean"] < life["yearly_saving"]["mean"]
    assert both["net_present_cost"] == pytest.approx(life["net_present_cost"])
    assert wear["cost_by_component"]["new"]["operation"] > 0


def test_wear_that_the_control_does_not_know_of_is_a_doubt(tmp_path):
    options = "".join(
        f'[option.{name}]\nset = {{ "storage.battery" = {{ capacity = 600, wear_cost = {wear} }} }}\n'
        f'buy = [{{ name = "cells", price = 6000, life = ["15 years", "{cycles} cycles"] }}]\n'
        for name, wear, cycles in [("blind", 0, 100), ("told", 0.1, 100), ("lasting", 0, 90000)]
    )
    (doubt,) = (line for line in study(tmp_path, options).doubts if "wear_cost" in line)
    assert doubt.startswith("With blind") and "costs 0.1" in doubt  # 6,000 / (100 cycles * 600 kWh)


def test_a_simulated_blackout_earns_nothing_and_a_new_one_is_charged(tmp_path):
    options = """
[option.larger-engine]
set = { "generator.diesel.max_power" = 160 }
buy = []
[option.no-engine]
set = { "generator.diesel" = false }
buy = []
"""
    too_small = REACTING.replace("max_power = 160", "max_power = 60")
    found = study(tmp_path, options, too_small)
    larger, none = found.figures["larger-engine"], found.figures["no-engine"]
    assert larger["first_year"]["unserved_energy"] < found.figures["as-it-is"]["first_year"]["unserved_energy"]
    assert larger["net_present_value"]["mean"] == pytest.approx(-npf.pv(0.06, 20, larger["yearly_saving"]["mean"]))
    assert none["yearly_saving"]["mean"] > 0 > none["net_present_value"]["mean"]
    credited = study(tmp_path, "[economics]\ncredit_lost_load = true\n" + options, too_small)
    assert credited.best == "larger-engine" != found.best


SIZES = """
[option.both]
buy = [
{ name = "cells", size_of = "storage.battery.capacity", sizes = {from=300, to=900, step=300}, price_per_size = 40 },
{ name = "blades", size_of = "wind.mill.max_power", sizes = [150, 225, 300], price = 500, price_per_size = 2000 },
]
"""


def test_a_search_finds_the_best_of_its_sizes_and_the_prices_that_change_it(tmp_path):
    workspace = Workspace(tmp_path / "cache")
    found = study(tmp_path, SIZES, finalists=8, workspace=workspace)
    tried = found.figures["both"]["search"]
    assert len(tried) == 8  # The ninth is the site as it is.
    assert max(row["price"] for row in tried) == 600 * 40 + 500 + 150 * 2000
    best = max(tried, key=lambda row: row["net_present_value"])["sizes"]
    assert study(tmp_path, SIZES, finalists=2, workspace=workspace).figures["both"]["sizes"] == best

    factor = found.figures["both"]["break_even_price_factor"]
    dearer = (
        SIZES.replace("= 40 ", f"= {40 * factor} ")
        .replace("= 500,", f"= {500 * factor},")
        .replace("= 2000", f"= {2000 * factor}")
    )
    again = study(tmp_path, dearer, finalists=8, workspace=workspace).figures["both"]["search"]
    assert next(row for row in again if row["sizes"] == best)["net_present_value"] == pytest.approx(0, abs=1e-3)


def test_the_answer_changes_at_the_fuel_price_that_is_given(tmp_path):
    options = '[option.more]\nset = { "wind.mill.max_power" = 300 }\nbuy = [{ name = "turbine", price = 3e5 }]'
    text = REACTING.replace("lost_load_cost", "stored_energy_value = 0\nlost_load_cost")
    first = study(tmp_path, options, text)
    (point,) = (point for point in first.turning_points if point.price == "fuel")
    prices = [1.5 * point.factor**power for power in (0.95, 1.05)]
    answers = [
        study(tmp_path, options, text.replace("fuel_price = 1.5", f"fuel_price = {price}")).best for price in prices
    ]
    assert answers == [first.best, point.then] and first.best != point.then


def test_that_nothing_pays_is_sure_only_if_it_is_so_of_every_option(tmp_path):
    wind = '[option.wind]\nset = {{ "wind.mill.max_power" = 300 }}\nbuy = [{{ name = "turbine", price = {} }}]\n'
    boiler = '[option.boiler]\nset = { "sink.heat" = { max_power = 1 } }\nbuy = [{ name = "pot", price = 10 }]\n'
    worth = study(tmp_path, wind.format(0)).figures["wind"]["net_present_value"]
    unsure, sure = (study(tmp_path, wind.format(price) + boiler) for price in (worth["mean"] + 99, worth["high"] + 99))
    assert "no option is shown to pay" in opening(unsure)[0] and "that wind would pay" in opening(unsure)[1]
    assert "no option pays" in opening(sure)[0] and "nearest to paying is wind" in opening(sure)[1]
    losses = {name: -sure.figures[name]["net_present_value"]["mean"] for name in ("wind", "boiler")}
    assert losses["boiler"] < losses["wind"]  # The boiler loses less, but would pay at no price.
    assert sure.figures["boiler"]["break_even_fuel_price_factor"] is None  # It saves no fuel.


def test_the_lead_over_the_next_best_option_has_its_own_interval(tmp_path):
    def wind(name, rating, price):
        return f'[option.{name}]\nset.wind.mill.max_power = {rating}\nbuy = [{{ name = "{name}", price = {price} }}]\n'

    twins = study(tmp_path, wind("cheap", 300, 1000) + wind("dear", 300, 1500))
    assert twins.runner_up == ("dear", (pytest.approx(500), pytest.approx(500), pytest.approx(500), "days"))
    assert "better than" not in " ".join(opening(twins))
    worth = study(tmp_path, wind("a", 300, 1) + wind("b", 400, 1)).table()["net_present_value"]
    close = study(tmp_path, wind("a", 300, 1) + wind("b", 400, round(worth["b"] - worth["a"]) - 10))
    assert close.best == "b" and "do not show for sure that it is better than a." in " ".join(opening(close))


def test_a_new_unit_of_size_zero_is_not_built(tmp_path):
    options = """
[option.new]
set = { "storage.second" = { charge_efficiency = 0.9 } }
[[option.new.buy]]
name = "cells"
size_of = "storage.second.max_energy"
sizes = [0, 100]
price_per_size = 3
[[option.new.buy]]
name = "converter"
size_of = ["storage.second.max_charge", "storage.second.max_discharge"]
sizes = [50]
price_per_size = 2
"""
    site = load_site(write_site(tmp_path, text=SITE + options))
    base = site_as_it_is(site).site
    none, built = (make_candidate(site, base, "new", sizes) for sizes in combinations_of_sizes(site.option["new"]))
    assert none is None and built.price == 400 and built.site.storage["second"].max_discharge == 50


@pytest.mark.parametrize(
    "purchase",
    [
        'set = { "storage.battery.capacity" = 600 }\nbuy = [{ name = "new", price = 60000, life = 12 }]',
        'buy = [{ name = "new", size_of = "storage.battery.capacity", sizes = [600], price_per_size = 100 }]',
    ],
)
def test_cells_that_replace_the_old_ones_are_bought_and_worn_whole(tmp_path, purchase):
    owned = '[[economics.owned]]\nname = "old"\nunit = "battery"\nprice = 30000\nlife = 12\n'
    site = load_site(write_site(tmp_path, text=f'{SITE}{owned}[option.swap]\nreplaces = ["old"]\n{purchase}'))
    (sizes,) = combinations_of_sizes(site.option["swap"])
    (cells,) = make_candidate(site, site_as_it_is(site).site, "swap", sizes).assets
    assert (cells.price, cells.capacity) == (60000, 600)


def test_gaps_are_left_out(tmp_path):
    log = measurements()
    site = write_site(tmp_path, log.drop(log.loc["2021-10-28 06:00":"2021-10-28 14:00"].index), REACTING + LARGER)
    found = study_investment(load_site(site), "2021-10-26", **RULE)
    assert found.weights.logged_days.sum() == found.period.days - 1 == 7


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("price = 30000, ", "", "'modules' has no `price`"),
        ("buy = ", "# ", "it has no price"),
        ("[option", "[economics]\ndiscount_rate = 6\n[option", 'write "6%"'),
        ('"12 years"', '"12 summers"', 'write "12 years"'),
        ('"12 years"', '"9000 hours"', "must name a generator"),
        ("battery.capacity", "batery.capacity", "Did you mean 'battery'"),
        ('capacity" = 600', 'min_energy" = 600', "makes no valid plant"),
        ('storage.battery.capacity" = 600', 'name" = "other"', "changes nothing"),
        ('storage.battery.capacity" = 600', 'step" = "2h"', "cannot set step"),
        (LARGER, "", "no option to judge"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(tmp_path, old, new, words):
    assert words in refusal(run_study("invest", write_site(tmp_path, text=SITE + LARGER.replace(old, new)), *QUICK))


def test_failed_options_lose_no_other_and_names_stay_text(tmp_path):
    options = (
        LARGER.replace("option.larger", 'option."=1+1<b>"').replace('"modules"', '"=cmd|x"')
        + """
[option.invalid]
set = { "storage.battery.max_charge" = -1 }
buy = []
[option.unread]
set = { "solar.roof" = { max_power = 50, history = { file = "absent.csv", column = "sun" } } }
buy = []
"""
    )
    result = run_study("invest", write_site(tmp_path, text=REACTING + options), *QUICK)
    assert result.exit_code == 1
    found = summary_in(tmp_path)["options"]
    assert found["=1+1<b>"]["error"] is None and "max_charge" in found["invalid"]["error"]
    assert "absent.csv" in found["unread"]["error"] and "absent.csv" in result.stderr
    assert "=1+1&lt;b&gt;" in (tmp_path / "out" / "report.html").read_text("utf-8")
    book = openpyxl.load_workbook(tmp_path / "out" / "figures.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row if str(cell.value).startswith("=")]
    assert {cell.value for cell in cells} >= {"=1+1<b>", "=cmd|x"} and {cell.data_type for cell in cells} == {"s"}
    table = pd.read_excel(tmp_path / "out" / "figures.xlsx", "Options", index_col=0)
    assert table.loc["=1+1<b>", "net present value: mean"] == pytest.approx(
        found["=1+1<b>"]["net_present_value"]["mean"]
    )
