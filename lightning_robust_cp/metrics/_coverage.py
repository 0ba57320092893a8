"""Coverage after the worst shift."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp.functional._checks import check_non_negative
from lightning_robust_cp.functional._divergences import DivergenceLike, resolve_divergence, worst_case_coverage
from lightning_robust_cp.metrics._base import SetMetric
from lightning_robust_cp.scores._registry import Task


class RobustCoverage(SetMetric):
    """The coverage that survives the worst shift within `rho`: `worst_case_coverage` of the observed coverage.

    With `rho=0` it is the plain share of targets that lie in their sets. Without any rows it is NaN.

    Args:
        rho: The size of the shift.
        divergence: What `rho` is measured in, as for `calibrate`.
        task: `"classification"` takes boolean sets (n, classes); `"regression"` takes bounds (n, 2).
        ignore_index: Rows with this class label are skipped.
        class_dim: Where per-token or per-pixel sets hold their classes, 1 or -1, if shapes leave that open.
        validate_args: Whether to check values, which waits for the device in each batch.

    >>> sets = torch.tensor([[True, False], [True, True], [False, True], [True, False]])
    >>> RobustCoverage(rho=0.06)(sets, torch.tensor([0, 1, 1, 1]))
    tensor(0.6000)
    """

    higher_is_better = True
    plot_upper_bound = 1.0
    covered: Tensor
    total: Tensor

    def __init__(
        self,
        rho: float = 0.0,
        divergence: DivergenceLike = "chi2",
        task: Task = "classification",
        *,
        ignore_index: int | None = -100,
        class_dim: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(task, ignore_index, class_dim, validate_args, **kwargs)
        self.rho, self.divergence = check_non_negative("rho", rho), resolve_divergence(divergence)
        self.add_state("covered", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("total", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, sets: Tensor, target: Tensor) -> None:
        rows, counted = self._rows(sets, target)
        self.covered += self._covered(rows, counted).sum()
        self.total += counted.sum()

    def compute(self) -> Tensor:
        covered, total = int(self.covered), int(self.total)
        value = worst_case_coverage(covered / total, self.rho, self.divergence) if total else math.nan
        return torch.tensor(value, dtype=torch.float32, device=self.total.device)
