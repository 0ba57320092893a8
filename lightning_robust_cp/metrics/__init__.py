"""torchmetrics classes for prediction sets."""

from lightning_robust_cp.metrics._coverage import RobustCoverage
from lightning_robust_cp.metrics._set_size import SetSize
from lightning_robust_cp.metrics._shift_monitor import ShiftMonitor
from lightning_robust_cp.metrics._worst_slab import WorstSlabCoverage

__all__ = ["RobustCoverage", "SetSize", "ShiftMonitor", "WorstSlabCoverage"]
