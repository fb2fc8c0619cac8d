"""A controller and the plant together.

`replay.py` is the closed loop, which runs on `measurements.py` and fills `results.py`; `summary.py` adds those up.
`two_speeds.py` steps a controller through plans and dispatch, `issuing.py` gives out its orders, and `schedule.py` says
what to expect after them. `hindsight.py`, `tuning.py` and `logged.py` give the figures that a replay is compared with.
"""
