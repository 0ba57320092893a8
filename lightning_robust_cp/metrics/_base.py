"""What the metrics share."""

import hashlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from typing_extensions import Self, override

from lightning_robust_cp._core.rows import Rows, is_labelled, to_rows
from lightning_robust_cp._core.values import check_labels
from lightning_robust_cp.functional._checks import as_tensor, check_choice, check_integer, check_no_nan
from lightning_robust_cp.scores._registry import TASKS, Task


class ExactMetric(Metric):
    """A metric whose state is never cast, and never shared with that of a metric with other settings."""

    is_differentiable = False
    full_state_update = False
    plot_lower_bound = 0.0

    def __init__(self, update_settings: object, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # `MetricCollection` merges metrics whose states agree after one batch. This state keeps them apart.
        digest = hashlib.blake2b(repr(update_settings).encode(), digest_size=8).digest()
        self.add_state("settings", torch.tensor(list(digest)), dist_reduce_fx="max")

    @override
    def _apply(self, fn: Callable, exclude_state: Any = "") -> Self:
        device = fn(torch.zeros(1, device=self.device)).device
        super()._apply(
            lambda state: state.to(device, torch.float32 if _too_wide(state, device) else None), exclude_state
        )
        return self

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot the current value, or the values `val`. Returns the figure and its axes."""
        return self._plot(val, ax)


def _too_wide(state: Tensor, device: torch.device) -> bool:
    return device.type == "mps" and state.dtype == torch.float64


class SetMetric(ExactMetric):
    """A metric of `sets` and `target`."""

    def __init__(
        self, task: Task, ignore_index: int | None, class_dim: int | None, validate_args: bool, **kwargs: Any
    ) -> None:
        super().__init__((task, ignore_index, class_dim), **kwargs)
        self.task = check_choice("task", task, TASKS)
        self.ignore_index = None if ignore_index is None else check_integer("ignore_index", ignore_index)
        self.class_dim = check_choice("class_dim", class_dim, (None, 1, -1))
        self.validate_args = validate_args

    def _sets(self, sets: Any) -> Tensor:
        sets = as_tensor("sets", sets)
        if self.task == "regression":
            if sets.ndim < 2 or sets.shape[-1] != 2 or sets.dtype == torch.bool:
                raise ValueError(f"For regression, `sets` must be bounds (n, 2), got {sets.dtype} {tuple(sets.shape)}.")
            if self.validate_args:
                check_no_nan("sets", sets)
            return sets
        binary = sets.dtype == torch.bool or not self.validate_args or bool(((sets == 0) | (sets == 1)).all())
        if sets.ndim < 2 or not binary:
            raise ValueError(
                f"`sets` must be booleans (n, classes), got {sets.dtype} {tuple(sets.shape)}. Pass "
                "`predictor(logits)`, not the logits. For intervals, set `task='regression'`."
            )
        return sets.bool()

    def _rows(self, sets: Any, target: Any, embeddings: Any = None) -> tuple[Rows, Tensor]:
        """The rows, with the sets as `preds`, and which of them count."""
        sets, target = self._sets(sets), as_tensor("target", target)
        if self.task == "regression":
            if sets.numel() != 2 * target.numel() or len(sets) != len(target):
                raise ValueError(
                    f"`sets` {tuple(sets.shape)} must hold two bounds for each `target` {tuple(target.shape)}."
                )
            rows = to_rows(sets, target.reshape(sets.shape[:-1]), embeddings, self.task, -1)
        else:
            rows = to_rows(sets, target, embeddings, self.task, self.class_dim)
        counted = is_labelled(rows, self.task, self.ignore_index)
        if self.validate_args and self.task == "regression":
            check_no_nan("target", rows.target)
        elif self.validate_args:
            check_labels(rows.target[counted], rows.preds.shape[1])
        return rows, counted

    def _covered(self, rows: Rows, counted: Tensor) -> Tensor:
        if self.task == "regression":
            return (rows.preds[:, 0] <= rows.target) & (rows.target <= rows.preds[:, 1])
        return rows.preds.gather(1, (rows.target * counted).long()[:, None])[:, 0] & counted
