"""An option's figures as plain data, for `summary.json`, the report and the workbook alike."""

import calendar
from collections.abc import Sequence
from typing import Any

import xarray as xr

from pipelines.studies.investment.appraisal import Appraisal, weighted
from pipelines.studies.investment.candidates import Candidate
from pipelines.studies.investment.search import SizeTrial

Figures = dict[str, Any]


def option_figures(
    candidate: Candidate, judged: Appraisal, under_rule: Appraisal, trials: Sequence[SizeTrial]
) -> Figures:
    """The figures under the controller, with those under the plant's rule in `under_rule`."""
    by_rule, by_controller = (each.own.days["operating_cost"].values for each in (under_rule, judged))
    return {
        "set": candidate.changes,
        "sizes": candidate.sizes,
        "price": candidate.price,
        "upkeep": sum(asset.upkeep for asset in candidate.assets if asset.price),
        **_appraisal(judged),
        "under_rule": _appraisal(under_rule),
        "saving_from_control": judged.own.weights.yearly(by_rule - by_controller)._asdict(),
        "search": [_trial(trial) for trial in trials] if candidate.sizes else [],
    }


def _appraisal(appraisal: Appraisal) -> Figures:
    own, costs, returns = appraisal.own, appraisal.costs, appraisal.returns
    is_investment = own.candidate.price > 0
    has_litres = all(unit.fuel_curve for unit in own.candidate.site.generator.values() if unit.available)
    months = zip(calendar.month_name[1:], own.weights.by_month, own.weights.logged_days.tolist(), strict=True)
    equipment = zip(own.candidate.assets, own.ageing, strict=True)
    return {
        "controller": own.control.name,
        "control_keys": own.control.keys,
        "yearly_saving": appraisal.yearly("operating_cost")._asdict(),
        "fuel_saved": appraisal.yearly("fuel")._asdict() if has_litres else None,
        "net_present_value": appraisal.net_present_value._asdict(),
        "internal_rate_of_return": returns.rate_of_return() if is_investment else None,
        "discounted_payback_years": returns.discounted_payback() if is_investment else None,
        "break_even_price_factor": appraisal.break_even_price_factor,
        "break_even_fuel_price_factor": appraisal.break_even_fuel_factor if is_investment else None,
        "net_present_cost": costs.present_value(),
        "cost_of_energy": appraisal.cost_of_energy,
        "cost_by_kind": costs.by_component().sum().to_dict(),
        "cost_by_component": costs.by_component().to_dict("index"),
        "cash_flow": returns.by_year().rename_axis("year").reset_index().to_dict("records"),
        "equipment": [
            {
                "name": asset.name,
                "unit": asset.unit,
                "price": asset.price,
                "replacement_price": asset.replacement_price,
                "upkeep": asset.upkeep,
                "life": dict(asset.life),
                "fade": asset.fade,
                "replaced_after_years": ageing.replacements,
            }
            for asset, ageing in equipment
        ],
        "first_year": _operation(own.first_year, has_litres),
        "by_month": [
            {"month": month, "logged_days": logged, **_operation(weighted(own.days, weights), has_litres)}
            for month, weights, logged in months
        ],
    }


def _operation(totals: xr.Dataset, has_litres: bool) -> Figures:
    sums = {str(name): float(variable.values.sum()) for name, variable in totals.data_vars.items()}
    used, not_renewable = (
        sums["served_energy"] + sums["sink_energy"],
        sums["generator_energy"] + sums["imported_energy"],
    )
    energies = ("served_energy", "generator_energy", "curtailed_energy", "sink_energy", "unserved_energy")
    return {
        "operating_cost": sums["operating_cost"],
        "fuel": sums["fuel"] if has_litres else None,
        **{name: sums[name] for name in ("running_hours", "starts")},
        "renewable_share": max(0.0, 1 - not_renewable / used) if used > 0 else None,
        **{name: sums[name] for name in (*energies, "reserve_missed_hours")},
    }


def _trial(trial: SizeTrial) -> Figures:
    stages = {"net_present_value_under_rule": trial.under_rule, "net_present_value": trial.under_controller}
    return {
        "sizes": trial.candidate.sizes,
        "price": trial.candidate.price,
        **{key: appraisal and appraisal.net_present_value.mean for key, appraisal in stages.items()},
        "error": trial.failure and trial.failure.message,
    }
