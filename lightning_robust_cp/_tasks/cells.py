"""What the tasks share whose example has several targets: tags, the pixels of a mask, the hours of a forecast.

Their row is the whole example. Its `target` (n, k) has a *cell* for each target, which is NaN if that is missing.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from lightning_robust_cp._checks import TensorLike
from lightning_robust_cp._math.indexed_rows import dense
from lightning_robust_cp._math.numerics import exact_dtype
from lightning_robust_cp._tasks.base import Ignored, Scorer, Task, exact_copy
from lightning_robust_cp._tasks.shapes import LabelledOutputs, embedding_rows


class CellTask(Task):
    """`cells` is the task that reads each cell as a row of its own."""

    def read(
        self, preds: TensorLike, target: TensorLike, embeddings: TensorLike | None, class_dim: int | None
    ) -> LabelledOutputs:
        cells = self.cells.read(preds, target, None, class_dim)
        count = cells.lead[0]
        width = math.prod(cells.lead[1:])
        return LabelledOutputs(
            preds=cells.preds.reshape(count, width * cells.preds.shape[1]),
            target=cells.target.to(self.target_dtype(cells.target)).reshape(count, width),
            embeddings=None if embeddings is None else example_embeddings(embeddings, count, cells.preds.device),
            class_dim=cells.class_dim,
            lead=(count,),
            cell_shape=cells.lead[1:],
        )

    def target_dtype(self, target: Tensor) -> torch.dtype:
        """A float, so that it can hold NaN. Integers keep all their digits, unless they are only 0 and 1."""
        if target.is_floating_point():
            return target.dtype
        return torch.float32 if self.has_classes else exact_dtype(target.device)

    def is_labelled(self, outputs: LabelledOutputs, ignored: Ignored) -> Tensor:
        return ~outputs.target.isnan().all(dim=1)

    def mark_missing(self, target: Tensor, ignored: Ignored) -> Tensor:
        """NaN in the cells to skip. A NaN that is not to be skipped becomes infinite, for the checks to refuse."""
        is_skipped = ~self.cells.is_labelled(LabelledOutputs(target, target), ignored)
        return target.nan_to_num(math.inf, math.inf, -math.inf).masked_fill_(is_skipped, math.nan)

    def drop_unlabelled(self, outputs: LabelledOutputs, ignored: Ignored) -> tuple[LabelledOutputs, Tensor]:
        outputs = outputs._replace(target=self.mark_missing(outputs.target, ignored))
        return super().drop_unlabelled(outputs, ignored)

    def filler(self, probabilities: bool) -> float:
        """The prediction to put into a cell that the step never gave."""
        return 1.0


def example_embeddings(embeddings: TensorLike, count: int, device: torch.device) -> Tensor:
    return dense(embedding_rows(embeddings, (count,), None, device))


def share_of(is_hit: Tensor, counts: Tensor) -> Tensor:
    """For each row, the share of its cells that `counts` which are hit. 0 for a row without any."""
    hits = exact_copy((is_hit & counts).sum(dim=1))
    return hits / counts.sum(dim=1).clamp(min=1)


@dataclass(frozen=True)
class CellScorer(Scorer):
    """`columns` is the number of outputs for all cells of a row together."""

    scores_cells: ClassVar[bool] = True

    def preds_that_count(self, outputs: LabelledOutputs) -> Tensor:
        is_missing = outputs.target.isnan()
        if not is_missing.any():
            return outputs.preds
        by_cell = outputs.preds.reshape(*is_missing.shape, -1)
        return by_cell.masked_fill(is_missing[..., None], 1).flatten(1)

    def noise_from_content(self, preds: Tensor) -> Tensor:
        return exact_copy(torch.ones_like(preds[:, :1]))  # none of their scores is randomised
