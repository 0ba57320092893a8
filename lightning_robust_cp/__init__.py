"""Prediction sets that keep their coverage under distribution shift, as one Lightning callback."""

from importlib.metadata import PackageNotFoundError as _NotInstalled
from importlib.metadata import version as _version

from lightning_robust_cp import functional, reporting, scores, shift
from lightning_robust_cp.calibration import calibrate
from lightning_robust_cp.callback import RobustConformalCallback
from lightning_robust_cp.evaluation import Evaluation, evaluate
from lightning_robust_cp.metrics import RobustCoverage, SetSize, ShiftMonitor, WorstSlabCoverage
from lightning_robust_cp.predictor import RobustPredictor
from lightning_robust_cp.sensitivity import SensitivityCurve, coverage_sensitivity, rank_covariates

try:
    __version__ = _version("lightning-robust-cp")
except _NotInstalled:
    __version__ = "unknown"

__all__ = [
    "Evaluation",
    "RobustConformalCallback",
    "RobustCoverage",
    "RobustPredictor",
    "SensitivityCurve",
    "SetSize",
    "ShiftMonitor",
    "WorstSlabCoverage",
    "calibrate",
    "coverage_sensitivity",
    "evaluate",
    "functional",
    "rank_covariates",
    "reporting",
    "scores",
    "shift",
]
