"""Keeps the graph of one batch. Start at `watcher.py`."""
