"""From what devices send to readings, whatever carried it.

| Module | Job |
|---|---|
| `terms` | The site's topics and registers as one list, each with its factor to the site's units |
| `sums` | Raw values to readings: codes, meters' totals and sums |
| `silences` | What is known without being sent: a value that has not changed, the night, an engine's hours |
"""
