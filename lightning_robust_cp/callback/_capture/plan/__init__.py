"""Decides which tensors to take from all batches with the same graph. Start at `order.py`."""
