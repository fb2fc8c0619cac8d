"""The one node-indexed Pyomo model. The papers' problems are formulations of it."""
