"""What is given for whole examples or single targets: masks, groups, and the cells of several labels or targets."""

import math
from collections.abc import Iterable
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import as_tensor
from lightning_robust_cp._math.indexed_rows import dense
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._tasks.base import Ignored, Task
from lightning_robust_cp._tasks.cells import CellTask
from lightning_robust_cp._tasks.grouping import BY_EXAMPLE, BY_IDS, group_numbers
from lightning_robust_cp._tasks.strata import StratumNames, stratum_numbers
from ..compare.pair import Pair
from ..containers import BatchKey, entry, named_entry, nested_entry
from ..errors import MASK_LINE, CaptureError, ask
from ..follow.recipe import follow_recipe
from ..follow.rows import numbered, numbered_rows, replay
from ..follow.scale import output_path
from ..plan.step import Plan, Step
from ..record.functions import Effect
from ..record.graph import Node, ancestry, last_shared, path_between
from .frames import forms_of_target, frames_for_batch, frames_for_returned
from .selection import Frame, Selection


def joined(parts: list[Any]) -> Any:
    """The tensors or matrices as one, or None if any is missing."""
    if any(part is None for part in parts):
        return None
    return parts[0] if len(parts) == 1 else torch.cat([dense(part) for part in parts])


def _value_per_row(values: Tensor, frames: Iterable[Frame], device: torch.device) -> Tensor | None:
    """(rows,) by the first of the `frames` that the values fit, if there is one."""
    is_transposed = False  # then only its own shape will do, since a flat frame would take it in the wrong order
    for frame in frames:
        is_transposed |= values.shape[1::-1] == frame.lead[:2] != values.shape[:2]
        if values.numel() == math.prod(frame.lead) and (not is_transposed or frame.lead[:2] == values.shape[:2]):
            flat = values.reshape(-1).to(device)
            return flat if frame.taken is None else flat[frame.taken.to(device)]
    return None


def _is_a_mask(step: Step, selection: Selection) -> bool:
    """Without `"preds"` and `"target"` beside it, `"mask"` may name a segmentation's target or prediction."""
    returned = step.returned
    if returned.preds is not None and returned.target is not None:
        return returned.mask is not None
    if not isinstance(returned.mask, Tensor):
        return False
    node = step.recording.keep(returned.mask)
    entries = selection.pair.target.entries
    is_target = node in entries or (node.entries == entries and node.dtype != torch.bool)
    return bool(node.entries) and not node.layers and not is_target


def counted_rows(step: Step, selection: Selection) -> Tensor | None:
    """Which rows the loss counted and a returned mask keeps. None stands for all."""
    if not _is_a_mask(step, selection):
        return selection.counted
    mask = step.node("mask", step.returned.mask)
    kept = _value_per_row(mask.value != 0, frames_for_returned(mask, selection), selection.preds.device)
    if kept is None:
        cause = f"got a mask {tuple(mask.shape)} for {len(selection.target)} targets"
        raise ask(f"{cause}. It needs an entry for each target or example, laid out as those are", line=MASK_LINE)
    return kept if selection.counted is None else kept & selection.counted


def _lead_of(pair: Pair) -> tuple[int, ...]:
    """The shape that the rows had in the step."""
    return pair.scores.shape if pair.class_dim is None else pair.scores.value.select(pair.class_dim, 0).shape


def _cuts_windows(entry: Node, cut: Node) -> bool:
    """By `unfold`, or by an index or a join that takes some values twice."""
    if cut.effect is not Effect.SELECTS or "pad" in cut.made_by:
        return False
    if cut.made_by == "unfold":
        return True
    has_grown = cut.shape.numel() > cut.inputs[0].shape.numel()
    places = replay(entry, cut, numbered_rows(entry, None)) if has_grown else None
    return places is not None and len(places.unique()) < places.numel()


def _has_windows(pair: Pair) -> bool:
    """Whether the step cuts its own examples from the batch's longer series."""
    entry = pair.entry
    return entry is not None and any(_cuts_windows(entry, cut) for cut in path_between(entry, pair.target))


def _is_cut_by_mask(pair: Pair) -> bool:
    cuts = [op for op in ancestry(pair.target) if op.effect is Effect.SELECTS]
    return any(source.dtype == torch.bool for cut in cuts for index in cut.selectors for source in ancestry(index))


def _sliced_targets(entry: Node, selections: list[Selection]) -> Node:
    """The entry, or the slice of each example that holds all targets, as the end of a window does."""
    shared = last_shared(entry, [selection.pair.target for selection in selections])
    forms = [entry, *takewhile(lambda op: not op.selectors, path_between(entry, shared))]
    by_example = takewhile(lambda op: op.shape[:1] == entry.shape[:1] and op.effect is not Effect.MOVES, forms)
    return min(by_example, key=lambda form: form.shape.numel())


def _cells_of(selection: Selection, selections: list[Selection]) -> tuple[Tensor, tuple[int, ...]]:
    """Each row's place among the targets of all examples, and their shape. The model's own layout comes first."""
    pair = selection.pair
    shape = () if pair.entry is None else pair.entry.shape
    in_order = torch.arange(len(selection.target), device=selection.preds.device)
    has_windows = _has_windows(pair)
    for frame in filter(None, (selection.output, Frame(_lead_of(pair)))) if len(selections) == 1 else ():
        places = in_order if frame.taken is None else frame.taken.to(in_order.device)
        is_by_example = frame.lead[:1] == (selection.example_count,)
        if frame.lead == shape and shape[:1] == shape[1:2] and selection.examples is not None:  # it may be transposed
            is_by_example = torch.equal(places // math.prod(shape[1:]), selection.examples.to(places))
        if frame is not selection.output and _is_cut_by_mask(pair):  # it may leave as many cells as there are examples
            is_by_example = False
        if is_by_example or (has_windows and len(frame.lead) > 1):
            return places, frame.lead
    targets = None if has_windows or pair.entry is None else _sliced_targets(pair.entry, selections)
    in_targets = pair.places_in(targets)
    if targets is None or in_targets is None:
        raise ask("cannot tell which example each of the step's targets belongs to")
    return in_targets, targets.shape


def _with_cut_cells(step: Step, plan: Plan, selection: Selection, preds: Tensor, places: Tensor) -> Tensor:
    """`preds` holds the cells at `places`. Those that the step cut out count too, as for the size of a set."""
    whole = step.output(plan.tap) if plan.uses_output else follow_recipe(plan.reading.recipe, step.recording)
    found = [node for node in (*output_path(selection.pair.scores), whole) if node and node.kept is not None]
    found = [node for node in found if node.shape.numel() == preds.numel()]
    if not found:
        return preds
    # They are in the order of the cells, or in one that the target had before it was cut.
    in_order = found[-1].value.reshape(preds.shape).to(preds)
    first, *later = forms_of_target(selection)
    orders = [replay(first, form, numbered_rows(first, None)) for form in later if form.shape.numel() == len(preds)]
    for uncut in (in_order, *(in_order[order.flatten().argsort()] for order in orders if order is not None)):
        if uncut[places].allclose(preds[places], equal_nan=True):
            return uncut.index_put([places], preds[places])
    return preds


def _assemble(step: Step, plan: Plan, selections: list[Selection], task: CellTask, ignored: Ignored) -> Selection:
    """One row for each example, from a row for each cell. Cells that the step left out are missing targets."""
    located = [_cells_of(selection, selections) for selection in selections]
    first, shape = selections[0], located[0][1]
    filler = task.filler(bool(plan.reading.probabilities))
    preds = first.preds.new_full((math.prod(shape), first.preds.shape[1]), filler)
    dtype = torch.promote_types(task.target_dtype(first.target), torch.float32)
    target = torch.full((len(preds),), math.nan, dtype=dtype, device=preds.device)
    for selection, (places, _) in zip(selections, located, strict=True):
        values = task.mark_missing(selection.target.to(dtype)[:, None], ignored)[:, 0]
        counted = counted_rows(step, selection)
        target[places] = values if counted is None else values.masked_fill(~counted, math.nan)
        preds[places] = selection.preds
    if _is_cut_by_mask(first.pair):
        preds = _with_cut_cells(step, plan, first, preds, torch.cat([places for places, _ in located]))
    class_dim = first.class_dim
    if task.has_classes:  # it tells masks, whose size may change, from tags
        class_dim = 1 if len(_lead_of(first.pair)) > 2 else None
    count = shape[0]
    rows = preds.view(count, -1), target.view(count, -1)

    def per_example(of_cells: Tensor) -> Tensor:
        in_order = torch.arange(count, device=preds.device)
        return in_order.index_put([located[0][0] // math.prod(shape[1:])], of_cells.long().clamp(min=0))

    # The step may have sorted the examples, before the model ran or after.
    head = None if first.head is None or first.examples is None else first.head.node
    in_model = first.pair.follow(head, numbered(head, [0])) if head and head.shape[:1] == (count,) else None
    output = Frame((count,), taken=None if in_model is None else per_example(in_model))
    examples = None if first.examples is None else per_example(first.examples)
    return Selection(*rows, None, class_dim, first.example_count, examples, output, first.head, first.pair, per_example)


def assemble(step: Step, plan: Plan, pieces: list[Selection], task: CellTask, ignored: Ignored) -> list[Selection]:
    """The pieces of a loss fill the same rows, unless each has windows of its own."""
    are_apart = len(pieces) > 1 and _has_windows(pieces[0].pair)
    groups = [[piece] for piece in pieces] if are_apart else [pieces]
    return [_assemble(step, plan, group, task, ignored) for group in groups]


class Examples(NamedTuple):
    """The user's `task`, if any, which targets it skips, and their keys. `stratum_names` fills as batches are read."""

    task: Task | None
    ignored: Ignored
    group_key: BatchKey | None
    strata_key: BatchKey | None
    weight_key: BatchKey | None
    needs_weights: bool
    stratum_names: StratumNames

    def grouping(self, batch: object) -> str | None:
        if self.group_key is None:
            return None
        return BY_EXAMPLE if self.group_key == BY_EXAMPLE and entry(batch, BY_EXAMPLE) is None else BY_IDS

    def per_row(self, batch: object, selections: list[Selection]) -> dict[str, Tensor]:
        """The groups, strata and weights that the batch holds."""

        def laid_out(option: str, values: Tensor) -> Tensor:
            rows = joined([_value_per_row(values, frames_for_batch(part), part.preds.device) for part in selections])
            if rows is None:
                raise CaptureError(
                    f"RobustConformalCallback's `{option}={getattr(self, option)!r}` has the shape "
                    f"{tuple(values.shape)}. It needs an entry for each example, or for each target."
                )
            return rows

        found = {}
        if self.group_key is not None and self.grouping(batch) == BY_IDS:
            found["groups"] = laid_out("group_key", group_numbers(named_entry(batch, "group_key", self.group_key)))
        if self.strata_key is not None:
            numbers, names = stratum_numbers(named_entry(batch, "strata_key", self.strata_key))
            found["strata"] = laid_out("strata_key", numbers)
            self.stratum_names.update(names)
        if self.weight_key is not None and (self.needs_weights or nested_entry(batch, self.weight_key) is not None):
            weights = as_tensor("weights", named_entry(batch, "weight_key", self.weight_key))
            found["weights"] = laid_out("weight_key", to_exact(weights, selections[0].preds.device))
        return found
