"""Controllers. To add one, write a class that follows `Controller` and name it in `registry.py`."""
