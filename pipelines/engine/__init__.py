"""Runs graphs of tasks on dask and keeps their results in a cache. It knows nothing of microgrids."""
