"""From a plant's log to its figures. Start with `procedure.calibrate`.

| Module | Job |
|---|---|
| `procedure` | The order of the fits, the days that are held out, and the result |
| `storage`, `store_limits`, `station`, `fuel`, `engines`, `rule` | One fit each |
| `balance`, `simulation` | The model driven with the log's powers, and run under a rule |
| `log`, `description`, `estimate`, `regression` | What the fits share |
"""
