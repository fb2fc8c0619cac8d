"""From a plant's log to its figures."""
