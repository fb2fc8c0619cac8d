"""A controller whose every decision is audited on its way to the simulated plant."""

from dataclasses import replace

from control.orders.making import audited_orders
from control.orders.situation import Situation


class Audited:
    """It decides as the controller does. `orders` collects the audited orders of each plan and dispatch."""

    def __init__(self, grid, controller):
        self.grid, self.controller, self.orders = grid, controller, []
        self.leads, self.tree_recipe, self.sees_future = controller.leads, controller.tree_recipe, False

    def _noted(self, state, outlook, decision):
        self.orders.append(audited_orders(Situation(self.grid, state, outlook), decision))
        return decision

    def decide(self, state, outlook):
        plan = self._noted(state, outlook, self.controller.decide(state, outlook))

        def dispatch(now, readings, elapsed):
            later = replace(outlook, readings=readings, elapsed=elapsed)
            return self._noted(now, later, plan.dispatch(now, readings, elapsed))

        return replace(plan, dispatch=dispatch)

    @property
    def failures(self):
        return [[found for found in orders.findings if found.fails] for orders in self.orders if not orders.passed]
