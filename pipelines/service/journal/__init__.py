"""All that the service has heard, ordered and been told, and what is worked out from that afterwards.

| Module | Job |
|---|---|
| `reader` | Reading, also beside a running service |
| `journal` | Writing, and going on when the disk fails |
| `journal_file`, `journal_format` | Opening the file, whatever has happened to it; its tables and their versions |
| `logbook` | What happened in a period: orders, running hours, fuel |
| `replayable` | A site whose histories go on into the journal, for a replay |
| `monthly` | A month's figures and its saving |
"""
