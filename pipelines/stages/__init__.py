"""The cached stages: history, fit, fans, trees, control, evaluation.

Each module holds a stage's function, which a worker runs, and the making of its tasks. A task is given only the data
that it may see, so its key is the same whatever happens later in the history.
"""
