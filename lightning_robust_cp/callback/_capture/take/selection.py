"""The predictions and targets of one batch as rows, with what it takes to find each row's embedding and example."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.shapes import is_flat
from ..compare.earlier import rewound
from ..compare.layout import Layout
from ..compare.pair import Pair
from ..compare.targets import targets_of
from ..errors import required
from ..follow.rows import rearranges
from ..plan.output import arrange, column_hint, head_behind, rows_of, shared_base, stand_in_for
from ..plan.step import Plan, Step
from ..record.graph import Call, Node, ancestry, path_between
from ..record.known import Authority, Compares, Comparison


class Frame(NamedTuple):
    """An arrangement in which values can be given for the selected rows, such as that of the model's output."""

    lead: tuple[int, ...]  # its shape without the columns
    class_dim: int | None = None
    taken: Tensor | None = None  # for each selected row, its number in the frame. None for all, in order
    is_flat: bool = True  # each example is one vector


@dataclass(slots=True)
class Selection:
    preds: Tensor  # (rows, columns)
    target: Tensor
    counted: Tensor | None  # which rows count. None stands for all
    class_dim: int | None  # where a user's predictions will hold the classes
    example_count: int | None  # None if the rows cannot be traced to the examples
    examples: Tensor | None  # the example of each row. None if each example has equally many rows, in order
    output: Frame | None  # of the model's output
    head: Call | None  # the layer that made the predictions, if it is a single one
    pair: Pair
    # Where each row is a whole example: from a number for each row of the pair, one for each of these.
    per_example: Callable[[Tensor], Tensor] | None = None


def all_rows(step: Step, output: Node, target: Node, task: Task | None, class_dim: int | None) -> Selection:
    """Where no comparison is known, the output and the target make a pair as they are."""
    rows = rows_of(output, target, task, class_dim)
    columns = rows.preds.shape[1]
    dim = None if columns == 1 else rows.class_dim or output.shape.index(columns, 1)
    pair = Pair(Comparison("", Compares.UNKNOWN, Authority.GUESS, output, target), Layout(task, dim))
    count, examples = _examples_of(pair)
    frame = Frame(rows.lead, rows.class_dim, None, is_flat(output.value))
    head = head_behind(output, step.recording)
    return Selection(rows.preds, rows.target, None, rows.class_dim, count or rows.lead[0], examples, frame, head, pair)


def _from_output(output: Node, pair: Pair, plan: Plan) -> tuple[Tensor, Frame]:
    arranged, class_dim = arrange(output.value, pair.columns, plan.class_dim)
    preds, taken = arranged.flatten(0, -2), None
    if not plan.takes_all_rows or len(preds) != pair.count:
        base = required(shared_base(output, pair.scores))
        taken = required(pair.follow(base, stand_in_for(base, output, pair.columns, plan.class_dim), trusting=True))
        preds = preds.index_select(0, taken.to(output.device))
    return preds, Frame(arranged.shape[:-1], class_dim, taken, is_flat(output.value))


def _class_dim_of_scores(pair: Pair) -> int | None:
    shape = pair.scores.shape
    if len(shape) > 2 and pair.class_dim is not None:
        return 1 if pair.class_dim == 1 else -1
    has_inner_rows = any(len(head.node.shape) > 2 for head in pair.scores.layers if head.node is not None)
    has_inner_rows |= pair.columns == 1 and pair.entry is not None and pair.entry.shape[:1].numel() < pair.count
    return column_hint(pair.scores) if math.prod(shape[1:]) > pair.columns or has_inner_rows else None


def _examples_of(pair: Pair) -> tuple[int | None, Tensor | None]:
    entry = pair.entry
    if entry is None or not entry.shape:
        return None, None
    is_whole = entry.shape.numel() in (pair.count, pair.count * pair.columns) and not pair.count % (entry.shape[0] or 1)
    if is_whole and not any(map(rearranges, path_between(entry, pair.target))):
        return entry.shape[0], None
    examples = pair.places_in(entry, [0])
    return (None, None) if examples is None else (entry.shape[0], examples.clamp(min=0))


def _compared_rows(step: Step, pair: Pair, plan: Plan) -> Selection:
    target, counted = targets_of(pair)
    if plan.uses_unchanged_target:
        target = required(pair.unchanged_target())
    pair = rewound(pair, plan.earlier)
    frame: Frame | None
    source = step.output(plan.tap) if plan.uses_output else pair.scores
    if plan.uses_output:
        preds, frame = _from_output(source, pair, plan)
        class_dim = frame.class_dim
    else:
        preds, class_dim = pair.as_matrix(source.value), _class_dim_of_scores(pair)
        has_cells = pair.columns == 1 and pair.entry is not None and pair.entry.shape[1:].numel() > 1
        if plan.pools_columns or (has_cells and len(plan.comparisons) > 1):
            class_dim = class_dim or column_hint(source)
        takes_columns = plan.reading.score is not None and len(plan.comparisons) == 1
        takes_columns = takes_columns and not any(node.selectors for node in ancestry(source))
        is_one_row_each = source.shape[:1] == (pair.count,) and (takes_columns or not pair.selects)
        frame = Frame((pair.count,), is_flat=is_flat(source.value)) if is_one_row_each else None
    if plan.reading.score == "normalized":
        preds = torch.cat([preds, pair.as_matrix(pair.comparison.spread.value.expand(source.shape))], dim=1)
        class_dim = None if class_dim is None else -1
    head = head_behind(source, step.recording) if plan.uses_output or source.layers else None
    count, examples = _examples_of(pair)
    if pair.entry is None and pair.comparison.is_by_hand and frame is not None and frame.taken is None:
        count = frame.lead[0]  # the target came through numpy, so the output has to tell
    return Selection(preds, target, counted, class_dim, count, examples, frame, head, pair)


def _without_twins(selections: list[Selection]) -> list[Selection]:
    """Pieces that compare the same tensors under other masks are one, in which the rows of each count."""
    merged: dict[Hashable, Selection] = {}
    for piece in selections:
        first = merged.setdefault(piece.pair.sides, piece)
        first.counted = None if first.counted is None or piece.counted is None else first.counted | piece.counted
    return list(merged.values())


def select(step: Step, plan: Plan) -> list[Selection]:
    """One for each piece of the loss."""
    if plan.comparisons:
        pieces = [_compared_rows(step, pair, plan) for pair in plan.pieces_in(step)]
        return pieces if len(pieces) == 1 else _without_twins(pieces)
    target = required(step.target(plan.target_key))
    selection = all_rows(step, step.output(plan.tap), target, plan.task, plan.class_dim)
    plan.class_dim = selection.class_dim or plan.class_dim
    if plan.ignore_index is not None:
        selection.counted = selection.target != plan.ignore_index
    return [selection]
