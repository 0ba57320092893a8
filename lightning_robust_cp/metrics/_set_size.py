"""The mean size of sets."""

from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._tasks import TaskName
from lightning_robust_cp.metrics._base import SetMetric


class SetSize(SetMetric):
    """The mean number of labels in a set, or for regression the mean width of an interval.

    The arguments are those of `RobustCoverage`. `target` is needed only to skip ignored rows.
    Every row counts alike, and the widths of several targets are averaged.

    Examples:
        >>> SetSize()(torch.tensor([[True, False], [True, True]]))
        tensor(1.5000)
    """

    higher_is_better = False
    size: Tensor
    total: Tensor

    def __init__(
        self,
        task: TaskName = "classification",
        *,
        ignore_index: int | None = -100,
        class_dim: int | None = None,
        validate_args: bool = True,
        ignore_nan: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(task, ignore_index, class_dim, validate_args, ignore_nan=ignore_nan, **kwargs)
        zero = torch.tensor(0)
        self.add_state("size", zero.clone() if self._task.has_classes else to_exact(zero), dist_reduce_fx="sum")
        self.add_state("total", zero.clone(), dist_reduce_fx="sum")

    def update(self, sets: Tensor, target: Tensor | None = None) -> None:
        """Add a batch.

        Args:
            sets: What the predictor gave: booleans (n, classes), or bounds (n, 2).
            target: The targets (n,). Without them, every row counts.

        Raises:
            ValueError: If the shapes do not match, or a value is unusable.
        """
        task = self._task
        if target is None:
            rows = task.sets_as_rows(self._checked_sets(sets), self.class_dim)
            if self.validate_args:
                task.check_set_targets(rows, None)
            sizes = task.sizes(rows, None)
            counted = torch.ones_like(sizes, dtype=torch.bool)
        else:
            outputs, counted = self._read(sets, target)
            sizes = task.sizes(outputs.preds, outputs.target)
        self.size += sizes.masked_fill(~counted, 0).sum()
        self.total += counted.sum()

    def compute(self) -> Tensor:
        """Return the mean size, as a scalar. Without any rows it is NaN."""
        return (to_exact(self.size) / self.total).float()
