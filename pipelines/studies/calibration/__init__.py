"""Fit a site file to its plant's log."""
