"""The mean size of sets."""

from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._core.rows import AmbiguousClassDim
from lightning_robust_cp.functional._numerics import to_exact
from lightning_robust_cp.metrics._base import SetMetric
from lightning_robust_cp.scores._registry import Task


class SetSize(SetMetric):
    """The mean number of labels in a set, or for regression the mean width of an interval.

    The arguments are those of `RobustCoverage`. `target` is needed only to skip the rows with `ignore_index`.

    >>> SetSize()(torch.tensor([[True, False], [True, True]]))
    tensor(1.5000)
    """

    higher_is_better = False
    size: Tensor
    total: Tensor

    def __init__(
        self,
        task: Task = "classification",
        *,
        ignore_index: int | None = -100,
        class_dim: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(task, ignore_index, class_dim, validate_args, **kwargs)
        self.add_state(
            "size", to_exact(torch.tensor(0)) if task == "regression" else torch.tensor(0), dist_reduce_fx="sum"
        )
        self.add_state("total", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, sets: Tensor, target: Tensor | None = None) -> None:
        if target is None:
            sets = self._sets(sets)
            dim = -1 if sets.ndim == 2 or self.task == "regression" else self.class_dim
            if dim is None:
                raise AmbiguousClassDim.of(sets)
            matrix = sets.movedim(dim, -1).flatten(0, -2)
            counted = torch.ones(len(matrix), dtype=torch.bool, device=matrix.device)
        else:
            rows, counted = self._rows(sets, target)
            matrix = rows.preds
        sizes = to_exact(matrix).diff(dim=1)[:, 0].clamp(min=0) if self.task == "regression" else matrix.sum(dim=1)
        self.size += (sizes * counted).sum()
        self.total += counted.sum()

    def compute(self) -> Tensor:
        return (to_exact(self.size) / self.total).float()
