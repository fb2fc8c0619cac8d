"""From the state that is believed to orders.

| Module | Job |
|---|---|
| `advisor`, `phases` | Asks the planner in time, and turns its answer into an `Advice`; the state machine of that |
| `planner` | What runs in the planner's process: the controller |
| `rule` | Load following, which stands in when the planner gives no answer |
| `models` | The fitted models that forecasts are drawn from, and their refits |
"""
