"""What a plant is told, and why.

`orders.py` holds the types. `making.py` turns a controller's decision into them, `audit.py` tries them on a plant that
does only what it is told, `causes.py` finds their reasons, and `wording.py` gives the sentence `why`.
"""
