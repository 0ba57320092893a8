"""Stateless mathematics of robust validation."""

from lightning_robust_cp.functional._divergences import robust_level, worst_case_coverage
from lightning_robust_cp.functional._quantiles import coverage_bound, rho_for_threshold, robust_threshold
from lightning_robust_cp.functional._slab_thresholds import worst_slab_threshold
from lightning_robust_cp.functional._slabs import worst_slab_coverage
from lightning_robust_cp.functional._two_sample import two_sample_divergence

__all__ = [
    "coverage_bound",
    "rho_for_threshold",
    "robust_level",
    "robust_threshold",
    "two_sample_divergence",
    "worst_case_coverage",
    "worst_slab_coverage",
    "worst_slab_threshold",
]
