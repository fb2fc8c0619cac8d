"""`skerry serve --demo`: the service beside a simulated plant.

| Module | Job |
|---|---|
| `demo` | Runs the plant in a thread, at a pace that a visitor can follow |
| `plant` | The plant, which lives through the end of the site's history |
| `controller` | With `--modbus`, the plant's own controller |
"""
