"""The one description of a microgrid that the model, the plant and the controllers all read.

| Module | Job |
|---|---|
| `grid` | `Microgrid`: the units of each kind, the step, and the prices of what may fail |
| `unit`, and a module for each kind | A unit's keys, its `Traits`, and its `Offer` for a step |
| `events`, `varying` | Ways to say that a key changes over time |
| `calendar`, `conditions` | The step function of each such key, and the offers that follow for given times |
| `conflicts` | Keys and events that cannot hold together |
| `network`, `station` | Lines and buses; the plant's own use |
| `storage_physics`, `fitting` | A store's energy and limits of power; their fit to measurements |
| `roles` | Which stores lead, and the setpoints that put units in order |
"""
