"""Figures and the HTML report. Each `plot_*` function draws on `ax`, or on a new figure, and returns the axes."""

from lightning_robust_cp.reporting._html import write_report
from lightning_robust_cp.reporting._plots import (
    plot_class_coverage,
    plot_coverage_vs_rho,
    plot_history,
    plot_sensitivity,
    plot_set_sizes,
    plot_size_vs_rho,
    plot_worst_direction,
)

__all__ = [
    "plot_class_coverage",
    "plot_coverage_vs_rho",
    "plot_history",
    "plot_sensitivity",
    "plot_set_sizes",
    "plot_size_vs_rho",
    "plot_worst_direction",
    "write_report",
]
