"""Defaults that the command line shows without importing the engine."""

CACHE_GIGABYTES = 2.0
