"""Describe an islanded microgrid, decide how to run it, and test that on a simulated plant."""

from control.calibration.estimate import Estimate
from control.calibration.procedure import Calibration, calibrate
from control.contract import check_controller
from control.controllers.hans import Smpc2015
from control.controllers.mpc import TreeMpc
from control.controllers.protocol import Controller
from control.controllers.registry import CONTROLLERS, make_controller
from control.controllers.stochastic import Stochastic
from control.errors import ControlError
from control.loop.hindsight import solve_hindsight
from control.loop.issuing import OrdersOnly, issue_orders, verify_decision
from control.loop.replay import replay
from control.loop.results import final_state
from control.loop.schedule import expected_schedule
from control.loop.start import starting_state
from control.loop.summary import summarise
from control.loop.tuning import TuningPeriod, tune_rule
from control.loop.two_speeds import TwoSpeeds
from control.microgrid.events import Event, Outage
from control.microgrid.fitting import fit_conversion_loss, fit_power_limits
from control.microgrid.generator import Generator
from control.microgrid.grid import Microgrid
from control.microgrid.link import Link
from control.microgrid.load import Load
from control.microgrid.network import Line
from control.microgrid.renewable import Renewable
from control.microgrid.roles import constant_setpoints
from control.microgrid.sink import Sink
from control.microgrid.station import StationUse
from control.microgrid.storage import ConversionLoss, PowerLimits, Storage
from control.orders.audit import audit_orders
from control.orders.making import orders_for
from control.orders.orders import AuditFinding, Cause, ExpectedSwitch, Level, Orders, UnitOrder
from control.plan import Plan
from control.plant.step import Outcome, run_plant
from control.settings import ControlSettings
from control.signals import Decision, Outlook, Readings, State, Trigger
from control.solving.optimiser import write_model

__all__ = [
    "CONTROLLERS",
    "AuditFinding",
    "Calibration",
    "Cause",
    "ControlError",
    "ControlSettings",
    "Controller",
    "ConversionLoss",
    "Decision",
    "Estimate",
    "Event",
    "ExpectedSwitch",
    "Generator",
    "Level",
    "Line",
    "Link",
    "Load",
    "Microgrid",
    "Orders",
    "OrdersOnly",
    "Outage",
    "Outcome",
    "Outlook",
    "Plan",
    "PowerLimits",
    "Readings",
    "Renewable",
    "Sink",
    "Smpc2015",
    "State",
    "StationUse",
    "Stochastic",
    "Storage",
    "TreeMpc",
    "Trigger",
    "TuningPeriod",
    "TwoSpeeds",
    "UnitOrder",
    "audit_orders",
    "calibrate",
    "check_controller",
    "constant_setpoints",
    "expected_schedule",
    "final_state",
    "fit_conversion_loss",
    "fit_power_limits",
    "issue_orders",
    "make_controller",
    "orders_for",
    "replay",
    "run_plant",
    "solve_hindsight",
    "starting_state",
    "summarise",
    "tune_rule",
    "verify_decision",
    "write_model",
]
