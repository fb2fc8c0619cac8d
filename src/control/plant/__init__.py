"""The simulated plant: a steady-state model of active power that shares no equations with the Pyomo model.

`step.py` is the way in from Python. `kernel.py` runs one dispatch step: it switches generators, has `balance.py` share
the load, and keeps the accounts. `fleet.py` picks generators for an automatic start, `network.py` gives the DC power
flow, and `arrays.py` holds the records that these compiled functions take.
"""
