"""Puts together all that the callback keeps of one batch."""

from typing import NamedTuple

from torch import Tensor

from lightning_robust_cp._math.indexed_rows import Matrix
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.cells import CellTask
from ..containers import Keys
from ..plan.step import Plan, Step
from ..reading import Reading
from .agreement import to_calibration_scale
from .embeddings import Embeddings
from .examples import Examples, assemble, counted_rows, joined
from .selection import select


class CapturedBatch(NamedTuple):
    """`Selection` describes the fields that it shares."""

    preds: Tensor
    target: Tensor
    embeddings: Matrix | None
    per_row: dict[str, Tensor]  # groups, strata and weights
    counted: Tensor | None
    class_dim: int | None
    example_count: int | None
    examples: Tensor | None
    target_keys: list[Keys]
    grouping: str | None
    replaces_earlier: bool = False  # the step has only now shown a loss, so the batches before were skipped ones


def take_batch(
    step: Step, plan: Plan, task: Task | None, examples: Examples, embeddings: Embeddings, calibration: Reading | None
) -> CapturedBatch:
    selections = select(step, plan)
    counted = None
    if isinstance(task, CellTask):
        selections = assemble(step, plan, selections, task, examples.ignored)
    else:
        counted = joined([counted_rows(step, selection) for selection in selections])
    first = selections[0]
    places = joined([selection.examples for selection in selections])
    preds = joined([selection.preds for selection in selections])
    target = joined([selection.target for selection in selections])
    if calibration is not None:
        by_cell, target = to_calibration_scale(preds.reshape(-1, first.pair.columns), target, plan, calibration)
        preds = by_cell.reshape(preds.shape)
    return CapturedBatch(
        preds=preds,
        target=target,
        embeddings=embeddings.read(step, selections),
        per_row=examples.per_row(step.batch, selections),
        counted=counted,
        class_dim=first.class_dim,
        example_count=first.example_count if len(selections) == 1 or places is not None else None,
        examples=places,
        target_keys=[entry.keys for entry in first.pair.target.entries if entry.keys is not None],
        grouping=examples.grouping(step.batch),
    )
