"""Experiments behind docs/results.md. Run each as `python -m experiments.NAME --data-dir DIR`."""
