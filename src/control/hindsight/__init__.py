"""Hindsight: the least cost of a period for one who knows it in advance, as an operation and a proven bound.

| Module | Job |
|---|---|
| `decomposition` | The whole method, for any number of stores and generators |
| `known`, `fleet`, `step_cost` | The period as a problem with one store: its offers, commitments and costs |
| `recursion`, `backward`, `forward` | That problem solved exactly: the cost-to-go, and the operation that follows it |
| `piecewise` | Arithmetic on piecewise-linear functions |
| `coarse`, `mixed_integer` | The Pyomo model, for several stores, for a mesh, and for short periods |
| `hints` | The same recursion as a start for the robust controllers' solver |
"""
