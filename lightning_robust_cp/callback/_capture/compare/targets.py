"""The target of each row of a pair, and whether the step counted that row."""

import torch
from torch import Tensor

from lightning_robust_cp._tasks.classification import labels_of_one_hot
from ..errors import required
from ..follow.counting import counted_in_loss
from ..follow.linear import as_factor
from ..follow.masks import blanked_on_the_way
from ..follow.rows import numbered_rows, replay
from ..follow.scale import last_shared_output, output_path
from ..follow.unread_masks import with_say_in_loss
from ..record.graph import Node, descendants, path_between, reachable
from ..record.known import Compares
from .entropies import source_of
from .layout import labels_of_smoothed
from .pair import Pair


def targets_of(pair: Pair, *, with_statistics: bool = True) -> tuple[Tensor, Tensor | None]:
    """The target of each row, and whether the step counted that row. None stands for all."""
    comparison = pair.comparison
    target = comparison.target.value
    has_label = None
    if pair.layout.is_smoothed_binary:
        target = required(pair.unchanged_target())
    elif pair.layout.is_smoothed and pair.class_dim is not None:
        target, has_label = labels_of_smoothed(target.reshape(pair.scores.shape), pair.class_dim)
        has_label = pair.per_row(has_label)
    elif pair.layout.is_one_hot and pair.class_dim is not None:
        target = labels_of_one_hot(target.reshape(pair.scores.shape), pair.class_dim)
    target = pair.per_row(target if target.is_floating_point() else target.long())
    ignore_index = comparison.ignore_index if pair.has_classes else None
    masks = [has_label, None if ignore_index is None else target.ne(ignore_index)]
    masks += [_has_weight(pair, target), is_not_blanked(pair), _is_not_nan(pair, target)]
    masks += [_has_say(pair, with_statistics)]
    found = [mask for mask in masks if mask is not None]
    return target, torch.stack(found).all(dim=0) if len(found) > 1 else next(iter(found), None)


def count_of_counted(pair: Pair) -> int:
    counted = targets_of(pair)[1]
    return pair.count if counted is None else int(counted.sum())


def _has_weight(pair: Pair, target: Tensor) -> Tensor | None:
    weight = pair.comparison.weight
    if weight is None:
        return None
    has_weight = as_factor(weight) != 0
    if pair.comparison.compares is Compares.CLASSES and not pair.comparison.is_by_hand:
        return has_weight[target.nan_to_num().long().clamp(0, len(has_weight) - 1)]
    return pair.as_matrix(has_weight.expand(pair.scores.shape)).any(dim=1)


def _is_not_nan(pair: Pair, target: Tensor) -> Tensor | None:
    """For a step that skips missing targets by `nanmean`, `errors[errors.isfinite()]` or their like."""
    result = pair.comparison.result
    later = descendants(result) if result is not None and result.shape else []
    return ~target.isnan() if any(node.made_by.startswith(("nan", "isnan", "isfinite")) for node in later) else None


def is_not_blanked(pair: Pair) -> Tensor | None:
    """A step may mask by setting predictions and targets alike to a constant, or predictions to their targets."""
    if pair.entry is None or pair.is_decided or pair.layout.is_one_hot:
        return None
    target = blanked_on_the_way(pair.entry, pair.target)
    preds = blanked_preds(pair) if target is not None or pair.entry in pair.scores.entries else None
    if preds is not None and target is not None:
        return ~(preds & pair.per_row(target))
    return None if preds is None or pair.has_classes else ~(preds & is_exact(pair))


def blanked_preds(pair: Pair) -> Tensor | None:
    """The rows in which something else stands in place of the model's output."""
    found = (blanked_on_the_way(head.node, pair.scores) for head in pair.scores.heads if head.node is not None)
    return next((pair.as_matrix(blanked).all(dim=1) for blanked in found if blanked is not None), None)


def is_exact(pair: Pair) -> Tensor:
    """The rows of a regression whose predictions are their targets."""
    return (pair.as_matrix(pair.scores.value) == pair.per_row(pair.target.value)[:, None]).all(dim=1)


def _weights_of_classes(pair: Pair) -> set[Node]:
    """What is made of the number of positives. Dice's loss weighs an image without any by 0, and still it counts."""
    may_be_dice = pair.comparison.is_by_hand and pair.has_classes and pair.columns == 1
    later = descendants(pair.entry) if may_be_dice and pair.entry is not None else []
    counts = [node for node in later if node.made_by == "sum" and not node.layers]

    def may_be_zero(node: Node) -> list[Node]:
        """Not so for a quotient by it, as in `mask / mask.sum()`."""
        return [use for use in node.users if use.made_by != "div" or use.inputs[0] is node]

    made = ((count, node) for count in counts for node in reachable([count], may_be_zero))
    return {node for count, node in made if not node.layers and node.entries == count.entries}


def _behind_copies(scores: Node, term: Node) -> Node:
    """The last tensor that all copies of the `scores` in a term are made from. A step may slice them twice."""
    source = source_of(scores)
    copies = [node for node in output_path(term) if source_of(node) == source]
    return required(last_shared_output(copies))


def _has_say(pair: Pair, with_statistics: bool) -> Tensor | None:
    """Counted from the loss of each row. A term by hand may mask within itself, so from the scores for that."""
    term, scores = pair.comparison.result, pair.comparison.origin
    if term is None:
        return None
    start = term if scores is None else _behind_copies(scores, term)
    if start is not term and replay(start, pair.scores, numbered_rows(start, None)) is None:  # as for joined quantiles
        start = term
    # A row of one-hot labels shows its own mask. Its zeros leave nothing out, though a step may drop some classes.
    one_hot = {node for node in term.inputs if pair.layout.is_one_hot and node.is_of_batch}
    ratios = [] if pair.has_classes else [node for node in path_between(start, term) if node.made_by == "div"]
    no_masks = {*_weights_of_classes(pair), *one_hot, *(ratio.inputs[0] for ratio in ratios)}  # `target / output - 1`
    counted = counted_in_loss(start, no_masks, through=term, with_statistics=with_statistics)
    if counted is not None and start is not term:
        counted = replay(start, pair.scores, counted)
    return None if counted is None else _rows_with_any(pair, counted)


def counts_masked_rows(pair: Pair) -> bool:
    """Whether a trial shows that the step masks rows in a way that `targets_of` does not read."""
    result = pair.comparison.result
    if result is None or not result.shape or not result.is_float:
        return False
    has_say = _rows_with_any(pair, with_say_in_loss(result))
    if has_say is None or has_say.all():
        return False
    counted = targets_of(pair)[1]
    return counted is None or not has_say[counted].all()


def _rows_with_any(pair: Pair, counted: Tensor) -> Tensor | None:
    """From elements of the comparison's result."""
    if counted.shape == pair.scores.shape:
        return pair.as_matrix(counted).any(dim=1)
    if counted.numel() == pair.count:
        return counted.reshape(-1)
    is_summed_over_last = counted.shape == pair.scores.shape[: counted.ndim]  # as by `Independent`
    return counted.reshape(-1).repeat_interleave(pair.count // counted.numel()) if is_summed_over_last else None
