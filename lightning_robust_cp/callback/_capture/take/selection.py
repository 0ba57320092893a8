"""The predictions and targets of one batch as rows, with what it takes to find each row's embedding and example."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_robust_cp._tasks import UNDECIDED
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp.callback._capture.compare.layout import main_entry
from lightning_robust_cp.callback._capture.compare.margin import head_instead
from lightning_robust_cp.callback._capture.compare.pair import Pair, targets_of
from lightning_robust_cp.callback._capture.errors import ask
from lightning_robust_cp.callback._capture.follow.rows import numbered, replay
from lightning_robust_cp.callback._capture.plan.output import (
    arrange,
    column_hint,
    head_behind,
    rows_of,
    shared_base,
    stand_in_for,
)
from lightning_robust_cp.callback._capture.plan.step import Plan, Step
from lightning_robust_cp.callback._capture.record.functions import Effect
from lightning_robust_cp.callback._capture.record.graph import Call, Node, ancestry, has_effect, path_between

Found = TypeVar("Found")


class OutputRows(NamedTuple):
    """How a selection's rows relate to those of the model's output, whose layout users know."""

    shape: torch.Size
    lead: tuple[int, ...]  # its shape without the columns
    class_dim: int | None
    taken: Tensor | None  # for each selected row, its number among the output's. None for all, in order


@dataclass(slots=True)
class Selection:
    preds: Tensor  # (rows, columns)
    target: Tensor
    counted: Tensor | None  # which rows count. None stands for all
    class_dim: int | None  # where a user's predictions will hold the classes
    example_count: int | None  # None if the rows cannot be traced to the examples
    examples: Tensor | None  # the example of each row. None if each example has equally many rows, in order
    entries: frozenset[Node]  # those of the batch that the targets came from
    output: OutputRows | None
    head: Call | None  # the layer that made the predictions, if it is a single one
    follow: Callable[[Node, Tensor], Tensor | None]  # what a stand-in for a node holds for each row
    lead: tuple[int, ...] = ()  # the shape that the rows had in the step
    pair: Pair | None = None


def _required(found: Found | None) -> Found:
    if found is None:
        raise ask("could follow the rows and their targets in one batch, but not in a later one")
    return found


def all_rows(step: Step, output: Node, target: Node, task: Task | None, class_dim: int | None) -> Selection:
    rows = rows_of(output, target, task, class_dim)

    def follow(root: Node, stand_in: Tensor) -> Tensor | None:
        numbers = replay(root, output, stand_in)
        if numbers is None:
            return None
        return (task or UNDECIDED).read(numbers, target.value, None, rows.class_dim).preds[:, 0]

    count, examples = rows.lead[0], None
    entry = main_entry(target)
    if entry is not None and entry.shape and entry.shape[0] != count:
        numbers = replay(entry, target, numbered(entry.shape, [0], entry.device))
        if numbers is not None and numbers.numel() == len(rows.target):
            count, examples = entry.shape[0], numbers.reshape(-1).to(rows.preds.device)
    layout = OutputRows(output.shape, rows.lead, rows.class_dim, None)
    head = head_behind(output, step.recording)
    return Selection(
        rows.preds, rows.target, None, rows.class_dim, count, examples, target.entries, layout, head, follow, rows.lead
    )


def _from_output(output: Node, pair: Pair, plan: Plan) -> tuple[Tensor, OutputRows]:
    arranged, class_dim = arrange(output.value, pair.columns, plan.class_dim)
    lead = tuple(arranged.shape[:-1])
    if plan.takes_all_rows and math.prod(lead) == pair.count:
        return arranged.flatten(0, -2), OutputRows(output.shape, lead, class_dim, None)
    base = _required(shared_base(output, pair.scores))
    taken = _required(pair.follow(base, stand_in_for(base, output, pair.columns, plan.class_dim), trusting=True))
    preds = arranged.flatten(0, -2).index_select(0, taken.to(output.device))
    return preds, OutputRows(output.shape, lead, class_dim, taken)


def _class_dim_of_scores(pair: Pair) -> int | None:
    shape = pair.scores.shape
    if len(shape) > 2 and pair.class_dim is not None:
        return 1 if pair.class_dim == 1 else -1
    has_inner_rows = any(len(head.node.shape) > 2 for head in pair.scores.layers if head.node is not None)
    return column_hint(pair.scores) if math.prod(shape[1:]) > pair.columns or has_inner_rows else None


def _examples_of(pair: Pair) -> tuple[int | None, Tensor | None]:
    entry = pair.entry
    if entry is None or not entry.shape:
        return None, None
    is_whole = entry.shape.numel() in (pair.count, pair.count * pair.columns) and not pair.count % max(
        entry.shape[0], 1
    )
    if is_whole and not has_effect(path_between(entry, pair.comparison.target), Effect.MOVES, Effect.SELECTS):
        return entry.shape[0], None
    examples = pair.follow_target(numbered(entry.shape, [0], entry.device))
    return (None, None) if examples is None else (entry.shape[0], examples.clamp(min=0))


def _compared_rows(step: Step, pair: Pair, plan: Plan) -> Selection:
    target, counted = targets_of(pair)
    if plan.uses_unchanged_target:
        target = _required(pair.follow_target(_required(pair.entry).value))
    layout: OutputRows | None
    if plan.uses_output:
        source = step.output(plan.tap)
        preds, layout = _from_output(source, pair, plan)
        class_dim = layout.class_dim
    else:
        source = pair.scores
        preds, class_dim = pair.as_matrix(source.value), _class_dim_of_scores(pair)
        takes_columns = plan.reading.score is not None and not any(node.selectors for node in ancestry(source))
        is_one_row_each = source.shape[:1] == (pair.count,) and (takes_columns or not pair.selects)
        layout = OutputRows(source.shape, (pair.count,), None, None) if is_one_row_each else None
    if plan.reading.score == "normalized":
        preds = torch.cat([preds, pair.as_matrix(pair.comparison.spread.value.expand(source.shape))], dim=1)
        class_dim = None if class_dim is None else -1
    head = head_behind(source, step.recording) if plan.uses_output or source.layers else None
    count, examples = _examples_of(pair)
    entries, lead = pair.comparison.target.entries, tuple(pair.scores.shape)
    if plan.reading.score == "cqr" and pair.class_dim is not None:
        lead = tuple(size for dim, size in enumerate(lead) if dim != pair.class_dim % len(lead))
    return Selection(preds, target, counted, class_dim, count, examples, entries, layout, head, pair.follow, lead, pair)


def select(step: Step, plan: Plan) -> list[Selection]:
    """One for each piece of the loss."""
    if plan.comparisons:
        found = [(step.comparisons[place], layout) for place, layout in plan.comparisons]
        pairs = [Pair(head_instead(one) if plan.has_margin else one, layout) for one, layout in found]
        return [_compared_rows(step, pair, plan) for pair in pairs]
    target = _required(step.target(plan.target_key))
    selection = all_rows(step, step.output(plan.tap), target, plan.task, plan.class_dim)
    plan.class_dim = selection.class_dim or plan.class_dim
    if plan.ignore_index is not None:
        selection.counted = selection.target != plan.ignore_index
    return [selection]
