"""Solve the model.

`optimiser.py` keeps a model for each shape of tree. For HiGHS, `arrays.py` turns it into a matrix once, `search.py`
and `branching.py` solve it through easier programs, and `reading.py` reads the plan from the solution.
"""
