"""MQTT: readings from a broker, and orders to it.

| Module | Job |
|---|---|
| `session` | One connection |
| `payloads` | From a message to a value and its time |
| `subscriber` | Messages to readings, which are acknowledged once they are in the journal |
| `echoes` | Whether orders are passed on, under version 3.1.1 |
| `broker` | The thread that does those for the service |
"""
