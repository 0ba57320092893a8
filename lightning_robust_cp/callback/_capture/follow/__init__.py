"""Tells what a path through the graph does to rows, to masks and to values."""
