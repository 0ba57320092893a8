"""Takes the rows of one batch by a plan. Start at `selection.py`."""
