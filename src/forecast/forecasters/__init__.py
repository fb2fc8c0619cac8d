"""The forecasters, each behind the protocol in `protocol.py`."""
