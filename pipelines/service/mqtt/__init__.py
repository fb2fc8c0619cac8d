"""MQTT: `session` is one connection, `payloads` reads a message, and `broker` serves the service with both."""
