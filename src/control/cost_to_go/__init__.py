"""The cost-to-go: what a commitment and stored energy are worth, by dynamic programming.

Read the modules in this order.

| Module | Job |
|---|---|
| `bellman` | The recursion, over any stages of nodes: a Markov chain's or a scenario tree's |
| `strategies`, `followed_stores` | What one node costs, and the grid of stored energy |
| `recursion` | The recursion's constants for one microgrid |
| `chain`, `commitments`, `lookahead` | The look-ahead as a Markov chain, and its cost-to-go |
| `slow_stores` | What the energy of a slow store is worth |
| `spread`, `staging`, `tree`, `tree_kernels` | The scenario tree on stages of growing length, and its solution |
| `node_costs` | The cost-to-go as the Pyomo model takes it |
"""
