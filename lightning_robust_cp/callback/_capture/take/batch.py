"""Puts together all that the callback keeps of one batch."""

from typing import NamedTuple

from torch import Tensor

from lightning_robust_cp._math.indexed_rows import Matrix
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.cells import CellTask
from ..containers import Keys
from ..plan.step import Plan, Step
from ..reading import Reading
from ..record.graph import Node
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
    replaces_earlier: bool = False  # the step has only now shown a loss, so the batches before were skipped ones
    is_plain: bool = False  # its first three fields are tensors of the step, just as they were


def _is_same(taken: object, node: Node) -> bool:
    return isinstance(taken, Tensor) and taken.shape == node.shape and taken.data_ptr() == node.value.data_ptr()


def _plain_nodes(step: Step, plan: Plan) -> tuple[Node, Node, Node] | None:
    """The head's output, the batch's target and the head's input, if the step's one loss takes the first two as is."""
    found = step.comparisons[0] if len(step.comparisons) == len(plan.comparisons) == 1 else None
    if found is None or found.preds.made_by or found.target.keys is None or found.result is None:
        return None
    head = next(iter(found.preds.layers), None)
    is_plain = not (found.result.shape or found.weight or found.spread) and step.returned.mask is None
    return (found.preds, found.target, head.input) if is_plain and head and head.input else None


def take_like(earlier: CapturedBatch, step: Step, plan: Plan) -> CapturedBatch | None:
    """A short cut for the commonest step, where an `earlier` batch of this plan `is_plain` and had the same shapes."""
    nodes = _plain_nodes(step, plan) if earlier.is_plain else None
    if nodes is None or [node.shape for node in nodes] != [part.shape for part in earlier[:3]]:  # type: ignore[union-attr]
        return None
    preds, target, embeddings = (node.value for node in nodes)
    counted = None if earlier.counted is None else target.ne(step.comparisons[0].ignore_index or 0)
    return CapturedBatch(preds, target, embeddings, {}, counted, *earlier[5:])


def take_batch(
    step: Step, plan: Plan, task: Task | None, examples: Examples, embeddings: Embeddings, calibration: Reading | None
) -> CapturedBatch:
    selections = select(step, plan)
    for selection in selections if calibration is not None else ():
        selection.preds, selection.target = to_calibration_scale(selection.preds, selection.target, plan, calibration)  # type: ignore[arg-type]
    counted = None
    if isinstance(task, CellTask):
        filler = task.filler(bool((calibration or plan.reading).probabilities))
        selections = assemble(step, selections, task, examples.ignored, filler)
    else:
        counted = joined([counted_rows(step, selection) for selection in selections])
    first = selections[0]
    places = joined([selection.examples for selection in selections])
    rows = CapturedBatch(
        preds=joined([selection.preds for selection in selections]),
        target=joined([selection.target for selection in selections]),
        embeddings=embeddings.read(step, selections),
        per_row=examples.per_row(step.batch, selections),
        counted=counted,
        class_dim=first.class_dim,
        example_count=first.example_count if len(selections) == 1 or places is not None else None,
        examples=places,
        target_keys=[entry.keys for entry in first.pair.comparison.target.entries if entry.keys is not None],
    )
    nodes = _plain_nodes(step, plan) if not rows.per_row else None
    is_plain = nodes is not None and all(map(_is_same, rows[:3], nodes))
    return rows._replace(is_plain=is_plain)
