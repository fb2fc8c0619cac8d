"""Modbus TCP and RTU: read devices, and write orders to the plant's own controller.

| Module | Job |
|---|---|
| `registers` | Numbers to 16-bit words and back; neighbouring registers into one request |
| `link` | One connection, by pymodbus. Every fault becomes a `DeviceError` |
| `sunspec` | Where a SunSpec device keeps its points |
| `reader`, `writer` | One poll of a device; one round of orders, read-back and heartbeat |
| `devices` | The threads that do those for the service |
"""
