"""The Lightning callback."""

from lightning_robust_cp.callback._callback import RobustConformalCallback

__all__ = ["RobustConformalCallback"]
