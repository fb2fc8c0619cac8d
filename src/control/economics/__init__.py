"""One step of the plant, as the cost-to-go, hindsight and the rules see it.

`merit_order` says what power costs, `adequacy` whether there is enough of it, and `commitment` which generators may
switch and what that costs. All limits and prices come from the step's offers. The Pyomo model and the simulated plant
each state the same physics again, so that the three check each other.
"""
