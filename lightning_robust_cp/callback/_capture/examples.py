"""What belongs to whole examples: the cells of several labels or targets, and groups."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._tasks.base import Ignored, Task
from lightning_robust_cp._tasks.cells import CellTask
from lightning_robust_cp._tasks.grouping import BY_EXAMPLE, BY_IDS, group_numbers
from lightning_robust_cp.callback._capture.containers import BatchKey, entry, named_entry
from lightning_robust_cp.callback._capture.embeddings import counted_rows, joined, value_per_row
from lightning_robust_cp.callback._capture.errors import CaptureError, ask
from lightning_robust_cp.callback._capture.plans import Cells, OutputLayout, Selection, Step


def _cells_of(selection: Selection, is_alone: bool) -> Cells | None:
    """Where each row stands in a matrix of examples and their targets. The model's own layout comes first."""
    output = selection.output
    device = selection.preds.device
    if is_alone and output is not None and output.lead[0] == selection.example_count:
        places = torch.arange(len(selection.target), device=device) if output.taken is None else output.taken.to(device)
        return Cells(places, output.lead[0], math.prod(output.lead[1:]))
    if is_alone and selection.lead[:1] == (selection.example_count,):
        return Cells(
            torch.arange(len(selection.target), device=device), selection.lead[0], math.prod(selection.lead[1:])
        )
    return selection.cells_in_batch()


class Examples(NamedTuple):
    """The user's `task`, if any, which targets it skips, and the `group_key`."""

    task: Task | None
    ignored: Ignored
    group_key: BatchKey | None

    def assemble(self, step: Step, selections: list[Selection], task: CellTask, probabilities: bool) -> Selection:
        """One row for each example, from a row for each cell. Cells that the step left out are missing targets."""
        located = [_cells_of(selection, len(selections) == 1) for selection in selections]
        first = located[0]
        if first is None or None in located:
            raise ask("cannot tell which example each of the step's targets belongs to")
        sample = selections[0]
        size = first.examples * first.width
        preds = sample.preds.new_full((size, sample.preds.shape[1]), task.filler(probabilities))
        dtype = torch.promote_types(task.target_dtype(sample.target), torch.float32)
        target = torch.full((size,), math.nan, dtype=dtype, device=preds.device)
        for selection, cells in zip(selections, located, strict=True):
            assert cells is not None
            values = task.mark_missing(selection.target.to(target.dtype)[:, None], self.ignored)[:, 0]
            counted = counted_rows(step, selection)
            target[cells.places] = values if counted is None else values.masked_fill(~counted, math.nan)
            preds[cells.places] = selection.preds
        class_dim = sample.class_dim
        if task.has_classes:  # it tells masks, whose size may change, from tags
            class_dim = 1 if len(sample.lead) > 2 else None
        return Selection(
            preds=preds.view(first.examples, -1),
            target=target.view(first.examples, first.width),
            counted=None,
            class_dim=class_dim,
            example_count=first.examples,
            examples=None,
            entries=sample.entries,
            output=OutputLayout(torch.Size([first.examples]), (first.examples,), None, None),
            head=sample.head,
            follow=lambda *_: None,
        )

    def grouping(self, batch: object) -> str | None:
        if self.group_key is None:
            return None
        return BY_EXAMPLE if self.group_key == BY_EXAMPLE and entry(batch, BY_EXAMPLE) is None else BY_IDS

    def groups(self, batch: object, selections: list[Selection]) -> Tensor | None:
        """The group of each row, if the batch names them."""
        if self.group_key is None or self.grouping(batch) != BY_IDS:
            return None
        ids = group_numbers(named_entry(batch, "group_key", self.group_key))
        groups = joined([value_per_row(ids, selection) for selection in selections])
        if groups is None:
            raise CaptureError(
                f"RobustConformalCallback's `group_key={self.group_key!r}` has the shape {tuple(ids.shape)}. It needs "
                "an id for each example, or for each target."
            )
        return groups
