"""Nonconformity scores. Choose one by name, or pass an object to set its options or to bring your own."""

from lightning_robust_cp.scores._classification import APS, LAC, NLL, RAPS, SAPS, ClassificationScore, Margin
from lightning_robust_cp.scores._regression import CQR, Absolute, Normalized, RegressionScore

__all__ = [
    "APS",
    "CQR",
    "LAC",
    "NLL",
    "RAPS",
    "SAPS",
    "Absolute",
    "ClassificationScore",
    "Margin",
    "Normalized",
    "RegressionScore",
]
