"""A Pyomo model as arrays, and its solution by HiGHS or another solver."""
