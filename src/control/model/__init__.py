"""The one node-indexed Pyomo model. The papers' problems are formulations of it.

`problem.py` puts it together: a block for each unit, from the file of its kind, and then the network, the sharing of
power by droop, the cost-to-go at the leaves and the objective. docs/model.md lists the equations.
"""
