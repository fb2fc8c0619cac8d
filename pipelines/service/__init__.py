r"""The live service: a line of parts, with the journal beneath. `docs/architecture.md` follows one reading along it.

    sources -> signals -> supervisor -> advisor -> outlets
                  \________ journal ________/ -> console

| Part | Modules |
|---|---|
| Sources and outlets | `http/`, `mqtt/`, `modbus/`, made by `connections`; `notices`, `metrics` |
| Signals | `readings`, `signals/`; `inbox` takes readings in, and `recent` holds the last days |
| Supervisor | `supervisor/` |
| Advisor | `advisor/`, which forecasts from `history`; `standing_orders` holds the result, `following` judges it |
| Journal | `journal/`, `records` |
| The operator | `console/`; `actions`, and the `calendar` of entered events |
| Alarms | `alarms` keeps them, and `health` gathers them, with `troubles` for those of readings and orders |
| What runs the line | `server` puts it together, `station` is what all share, and `loop` is its one thread |
| Work beside the loop | `upkeep` follows the site's files; `chores` run in `workers`; `lean_imports` saves memory |
| Tools | `demo/`, `probe` |
"""
