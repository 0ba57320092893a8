"""Finds where the model meets the target. Start at `choice.py`."""
