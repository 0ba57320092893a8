"""What the metrics share."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torchmetrics import Metric
from typing_extensions import Self, override

from lightning_robust_cp._checks import TensorLike, as_tensor, check_choice, check_flag, check_integer
from lightning_robust_cp._table_labels import check_tables_agree
from lightning_robust_cp._tasks import TASKS, TaskName, variant_of
from lightning_robust_cp._tasks.base import Ignored, Task
from lightning_robust_cp._tasks.cells import CellTask
from lightning_robust_cp._tasks.grouping import with_groups
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp._tasks.strata import with_strata_and_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ExactMetric(Metric):
    """A metric whose state is never cast, and never shared with that of a metric with other settings.

    A batch that it refuses leaves it as it was. For that, `update` must make all its checks before it adds anything.
    """

    is_differentiable = False
    # Otherwise `forward` would clear the state before `update` has checked the batch, and lose it on an error.
    full_state_update = True
    plot_lower_bound = 0.0

    def __init__(self, update_settings: object, **kwargs: object) -> None:
        super().__init__(**kwargs)
        # `MetricCollection` merges metrics whose states agree after one batch. This state keeps them apart.
        digest = hashlib.blake2b(repr(update_settings).encode(), digest_size=8).digest()
        self.add_state("settings", torch.tensor(list(digest)), dist_reduce_fx="max")

    @property
    @override
    def dtype(self) -> torch.dtype:
        """That of list states, whatever torch's default is. A process without rows sends an empty list of it."""
        return torch.float32

    @override
    def _wrap_update(self, update: Callable[..., None]) -> Callable[..., None]:
        counting_update = super()._wrap_update(update)

        @functools.wraps(update)
        def all_or_nothing(*args: object, **kwargs: object) -> None:
            before = dict(vars(self))
            try:
                counting_update(*args, **kwargs)
            except Exception:
                vars(self).update(before)  # torchmetrics has counted the batch already
                raise

        return all_or_nothing

    @override
    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Self:
        device = fn(torch.zeros(1, device=self.device)).device

        def move(state: Tensor) -> Tensor:
            is_too_wide = device.type == "mps" and state.dtype == torch.float64
            return state.to(device, torch.float32 if is_too_wide else None)

        super()._apply(move, exclude_state)
        return self

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: "Axes | None" = None) -> "tuple[Figure, Axes]":
        """Plot the metric.

        Args:
            val: One value or several. By default the current one.
            ax: Where to draw. By default on a new figure.

        Returns:
            The figure and its axes.
        """
        return self._plot(val, ax)  # type: ignore[return-value]


class SetMetric(ExactMetric):
    """A metric of `sets` and `target`."""

    # Defaults for metrics that were pickled before these options.
    ignore_nan = False
    per_target = False
    joint = False

    def __init__(
        self,
        task: TaskName,
        ignore_index: int | None,
        class_dim: int | None,
        validate_args: bool,
        *,
        ignore_nan: bool = False,
        per_target: bool = False,
        joint: bool = False,
        **kwargs: object,
    ) -> None:
        flags = (ignore_nan, per_target, joint)
        super().__init__((task, ignore_index, class_dim, *(flags if any(flags) else ())), **kwargs)
        self.task = check_choice("task", task, TASKS)
        self.ignore_index = None if ignore_index is None else check_integer("ignore_index", ignore_index)
        self.class_dim = check_choice("class_dim", class_dim, (None, 1, -1))
        self.validate_args = validate_args
        self.ignore_nan = check_flag("ignore_nan", ignore_nan)
        self.per_target = check_flag("per_target", per_target)
        self.joint = check_flag("joint", joint)
        variant_of(TASKS[self.task], per_target=per_target, joint=joint)  # refuses what does not suit the task

    @property
    def _task(self) -> Task:
        task = TASKS[self.task]
        return variant_of(task, per_target=self.per_target, joint=self.joint) or task

    def _checked_sets(self, sets: TensorLike) -> Tensor:
        return self._task.check_sets(as_tensor("sets", sets), self.validate_args)

    def _read(
        self,
        sets: TensorLike,
        target: TensorLike,
        embeddings: TensorLike | None = None,
        groups: object = None,
        strata: object = None,
    ) -> tuple[LabelledOutputs, Tensor]:
        """The rows, with the sets as `preds`, and which of them count."""
        check_tables_agree({}, sets=sets, target=target, embeddings=embeddings, groups=groups, strata=strata)
        outputs = self._task.read_sets(
            self._checked_sets(sets), as_tensor("target", target), embeddings, self.class_dim
        )
        outputs = with_strata_and_weights(with_groups(outputs, groups), strata, None)
        ignored = Ignored(self.ignore_index, self.ignore_nan)
        if isinstance(self._task, CellTask):
            outputs = outputs._replace(target=self._task.mark_missing(outputs.target, ignored))
        counted = self._task.is_labelled(outputs, ignored)
        if self.validate_args:
            self._task.check_set_targets(outputs.preds[counted], outputs.target[counted])
        return outputs, counted
