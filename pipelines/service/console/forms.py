"""What each form of the console does. Whatever bears on the plant ends in a method of `Actions`."""

import re
from collections.abc import Mapping
from datetime import timedelta

from pipelines.errors import PipelineError
from pipelines.reports.operator.now import switching_of
from pipelines.reports.operator.page import FormOutcome
from pipelines.service.actions import Actions, NotFoundError
from pipelines.service.console.events import EVENT_FORMS, event_from, power_from
from pipelines.service.console.reports import MonthlyReports
from pipelines.service.journal.journal import JournalError
from pipelines.service.station import Station
from pipelines.site import Site


def submit(station: Station, reports: MonthlyReports, person: str, fields: Mapping[str, str]) -> FormOutcome:
    """Do what a form asks, whose field `do` says which it is. Where the page shows the effect, nothing is said."""
    try:
        if fields.get("do") == "report":
            reports.make(fields.get("month", ""))
            return FormOutcome("", True)
        return FormOutcome(_act(station, Actions(station, person), fields), True)
    except NotFoundError:
        return FormOutcome("That is gone already. Somebody else may have dealt with it.", False)
    except PipelineError as error:
        return FormOutcome(_without_keys(str(error), station.site), False, fields)
    except JournalError:
        return FormOutcome("Done, but the disk did not take it, so a restart would undo it. Tell your engineer.", True)


def _act(station: Station, actions: Actions, fields: Mapping[str, str]) -> str:
    site, unit, reason = station.site, fields.get("unit", ""), fields.get("reason", "")
    match do := fields.get("do", ""):
        case "lock-out" | "derate" | "return" if unit not in site.grid.units:
            raise PipelineError("Choose the unit.")
        case "lock-out":
            actions.lock_out(unit, reason)
            return f"{unit} is locked out until somebody returns it to service."
        case "derate":
            power, rating = power_from(fields), site.grid.units[unit].traits.rating
            if 0 < rating <= power:
                raise PipelineError(f"{unit} is rated at {rating:g} {site.power_unit}. Give less than that.")
            if power < (least := getattr(site.grid.units[unit], "min_power", 0.0)):
                raise PipelineError(f"{unit} cannot run below {least:g} {site.power_unit}. Give more, or lock it out.")
            actions.derate(unit, power, reason)
            return f"{unit} is derated to {power:g} {site.power_unit} until somebody returns it to service."
        case "return":
            actions.return_to_service(unit)
            return f"{unit} is returned to service."
        case "remove-event":
            return f"Removed: {actions.remove_event(_whole(fields, 'id')).event['name']}."
        case "decline":
            # An order that came while the reason was being typed is not the one that the operator means.
            with station.changed:
                if station.orders.advice and fields.get("seen") != switching_of(station.orders.advice.orders):
                    raise PipelineError("The order has changed meanwhile. Read the new one first.")
            if actions.decline(reason, timedelta(minutes=_whole({"minutes": "60", **fields}, "minutes"))):
                return "The order is declined, and Skerry plans around that. To undo it, remove it under Actions."
            return "The order is declined. It starts and stops nothing, so the next one may be the same."
        case "acknowledge":
            actions.acknowledge(_whole(fields, "id"))
            return "The alarm is acknowledged. It stays until its cause is gone."
        case "mode" if fields.get("mode") == "control":
            actions.switch_mode("control")
            return "Skerry is set to control."
        case "mode" if fields.get("mode") == "advise":
            actions.switch_mode("advise")
            return "Skerry only advises. The plant's controller goes over to its own rule."
        case "pause" if station.demo_running:
            station.demo_running.clear()
            return ""
        case "resume" if station.demo_running:
            station.demo_running.set()
            return ""
        case _ if do in EVENT_FORMS:
            return (
                f"Entered: {actions.add_event(event_from(EVENT_FORMS[do], fields, site, station.now())).event['name']}."
            )
    raise PipelineError("This form is not known. Reload the page.")


def _whole(fields: Mapping[str, str], name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text := fields.get(name, "")):
        raise PipelineError("This form is damaged. Reload the page.")
    return int(text)


def _without_keys(message: str, site: Site) -> str:
    """The site's checks speak of `generator.diesel.must_run`, which becomes "must run of diesel"."""
    for name, unit in site.grid.members.items():
        for key in unit.event_keys:
            message = message.replace(f"{site.key_of(name)}.{key}", f"{key.replace('_', ' ')} of {name}")
    return message[:1].upper() + message[1:] if message.startswith("the ") else message
