"""The predictions and targets of one comparison as rows, and which of those it counted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_robust_cp._tasks.classification import labels_of_one_hot
from ..errors import required
from ..follow.counting import counted_in_loss
from ..follow.masks import blanked_on_the_way
from ..follow.rows import mixes_examples, numbered, numbered_rows, rearranges, replay, values_at, without_changes
from ..follow.scale import Scale, output_path, output_scale, target_scale
from ..record.functions import Effect
from ..record.graph import Node, ancestry, descendants, has_effect, path_between, reachable
from ..record.known import Compares, Comparison
from ..record.operations import apply
from .layout import Layout, before_changes, decision_behind, labels_of_smoothed, main_entry
from .trial import with_complement


class Pair:
    """`scores` are the predictions, or for a metric that was given labels, the scores that those were made from."""

    def __init__(self, comparison: Comparison, layout: Layout) -> None:
        self.original = comparison
        self.comparison = comparison = with_complement(comparison) if layout.is_flipped else comparison
        self.layout = layout
        decision = decision_behind(comparison.preds)
        self.is_decided = decision is not None
        self.scores: Node = comparison.preds if decision is None else decision.inputs[0]
        # A last batch of one may have been squeezed.
        self.class_dim = None if layout.class_dim is None else min(layout.class_dim, len(self.scores.shape) - 1)
        self.columns = 1 if self.class_dim is None else self.scores.shape[self.class_dim]
        self.count = comparison.preds.shape.numel() // (1 if self.is_decided else self.columns)
        self.entry = main_entry(comparison.target)
        self.decided_rows = None  # the row of `scores` behind each label, if that can be told
        if self.is_decided:
            rows = replay(self.scores, comparison.preds, numbered_rows(self.scores, self.class_dim))
            self.decided_rows = None if rows is None else rows.reshape(-1).to(self.scores.device)

    @property
    def scale(self) -> Scale:
        return output_scale(self.scores, of_classes=self.layout.has_classes)

    @property
    def target_scale(self) -> Scale:
        if self.entry is None or self.layout.is_smoothed_binary:
            return Scale()
        return target_scale(self.entry, self.comparison.target)

    @property
    def selects(self) -> bool:
        """Whether the step took only a part of the target, or of the model's output."""
        path = [*output_path(self.comparison.preds), *ancestry(self.comparison.target)]
        return has_effect([node for node in path if node.layers or node.entries], Effect.SELECTS)

    @cached_property
    def mixes_examples(self) -> bool:
        return self.entry is not None and mixes_examples(self.entry, self.comparison.target)

    def has_target(self, entry: Node | None) -> bool:
        return entry is not None and self.entry is entry

    def earlier_forms(self) -> list[Node]:
        """`scores`, and then the tensors of that size which they were made from."""
        path = output_path(self.scores)[::-1]
        return [node for node in path if node.shape.numel() == self.scores.shape.numel() and node.kept is not None]

    def arranged(self, earlier: Node) -> Node | None:
        """The values of an earlier form, each in the place that it has in `scores`. None if that cannot be told."""
        twin = without_changes(earlier, self.scores)
        if twin is not None:
            return twin
        places = replay(earlier, self.scores, numbered_rows(earlier, None), trusting=self.layout.has_classes)
        if places is None:
            return None
        if any(map(rearranges, path_between(earlier, self.scores))):
            return values_at(earlier, places)
        return apply(Tensor.reshape, earlier, self.scores.shape)

    def rewound(self, signature: int | None) -> "Pair":
        """The pair with the earlier form of that `signature`, if one is given, in place of its predictions."""
        if signature is None:
            return self
        forms = [node for node in output_path(self.scores) if node.signature == signature and node.kept is not None]
        preds = required(self.arranged(forms[-1]) if forms else None)
        return Pair(replace(self.original, preds=preds, link_input=None), self.layout)

    def as_matrix(self, like_scores: Tensor) -> Tensor:
        """(rows, columns), from a tensor in the shape of `scores`."""
        if self.class_dim not in (None, -1, like_scores.ndim - 1):
            like_scores = like_scores.movedim(self.class_dim, -1)
        matrix = like_scores.reshape(-1, self.columns)
        return matrix[self.decided_rows] if self.is_decided else matrix

    def follow(self, root: Node, stand_in: Tensor, *, trusting: bool = False) -> Tensor | None:
        """For each row, the number that `stand_in` holds where the row came from in `root`."""
        numbers = replay(root, self.scores, stand_in, trusting=trusting)
        if numbers is None:
            return None
        numbers = numbers if self.class_dim is None else numbers.select(self.class_dim, 0)
        numbers = numbers.reshape(-1).to(root.device)
        return numbers[self.decided_rows] if self.is_decided else numbers

    def per_row(self, like_target: Tensor) -> Tensor:
        like_target = like_target.to(self.scores.device)
        if like_target.numel() == self.count:
            return like_target.reshape(-1)
        shape = self.comparison.preds.shape
        like_target = like_target.reshape(shape) if like_target.numel() == shape.numel() else like_target.expand(shape)
        return (like_target if self.class_dim is None else like_target.select(self.class_dim, 0)).reshape(-1)

    def places_in(self, form: Node | None, dims: Sequence[int] | None = None) -> Tensor | None:
        """For each row, where its target stands in an earlier form, counted along `dims` or along all."""
        if form is None or not form.shape:
            return None
        places = replay(form, self.comparison.target, numbered(form, dims or range(len(form.shape))))
        return None if places is None else self.per_row(places)

    def unchanged_target(self) -> Tensor | None:
        """For each row, the target as the batch holds it."""
        values = before_changes(self.comparison.target)
        return None if values is None else self.per_row(values)


def targets_of(pair: Pair) -> tuple[Tensor, Tensor | None]:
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
    ignore_index = comparison.ignore_index if pair.layout.has_classes else None
    masks = [has_label, None if ignore_index is None else target.ne(ignore_index)]
    masks += [_has_weight(pair, target), is_not_blanked(pair), _is_not_masked_later(pair), _is_not_nan(pair, target)]
    found = [mask for mask in masks if mask is not None]
    return target, torch.stack(found).all(dim=0) if len(found) > 1 else next(iter(found), None)


def count_of_counted(pair: Pair) -> int:
    counted = targets_of(pair)[1]
    return pair.count if counted is None else int(counted.sum())


def _has_weight(pair: Pair, target: Tensor) -> Tensor | None:
    weight = pair.comparison.weight
    if weight is None or weight.layers:
        return None
    if pair.comparison.compares is Compares.CLASSES:
        return weight.value[target.nan_to_num().long().clamp(0, len(weight.value) - 1)] != 0
    return pair.as_matrix((weight.value != 0).expand(pair.scores.shape)).any(dim=1)


def _is_not_nan(pair: Pair, target: Tensor) -> Tensor | None:
    """For a step that skips missing targets by `nanmean` or its like."""
    result = pair.comparison.result
    later = descendants(result) if result is not None and result.shape else []
    return ~target.isnan() if any(node.made_by.startswith("nan") for node in later) else None


def is_not_blanked(pair: Pair) -> Tensor | None:
    """A step may mask by setting predictions and targets alike to a constant, or predictions to their targets."""
    if pair.comparison.blanked is not None:
        return ~pair.as_matrix(pair.comparison.blanked.reshape(pair.scores.shape)).all(dim=1)
    if pair.entry is None or pair.is_decided or pair.layout.is_one_hot:
        return None
    target = blanked_on_the_way(pair.entry, pair.comparison.target)
    preds = blanked_preds(pair) if target is not None or pair.entry in pair.scores.entries else None
    if preds is not None and target is not None:
        return ~(preds & pair.per_row(target))
    return None if preds is None or pair.layout.has_classes else ~(preds & is_exact(pair))


def blanked_preds(pair: Pair) -> Tensor | None:
    """The rows in which something else stands in place of the model's output."""
    found = (blanked_on_the_way(head.node, pair.scores) for head in pair.scores.heads if head.node is not None)
    return next((pair.as_matrix(blanked).all(dim=1) for blanked in found if blanked is not None), None)


def is_exact(pair: Pair) -> Tensor:
    """The rows of a regression whose predictions are their targets."""
    return (pair.as_matrix(pair.scores.value) == pair.per_row(pair.comparison.target.value)[:, None]).all(dim=1)


def _weights_of_classes(pair: Pair) -> set[Node]:
    """What is made of the number of positives. Dice's loss weighs an image without any by 0, and still it counts."""
    may_be_dice = pair.comparison.is_by_hand and pair.layout.has_classes and pair.columns == 1
    later = descendants(pair.entry) if may_be_dice and pair.entry is not None else []
    counts = [node for node in later if node.made_by == "sum" and not node.layers]
    return {node for node in reachable(counts, lambda node: node.users) if not node.layers}


def _is_not_masked_later(pair: Pair) -> Tensor | None:
    result = pair.comparison.result
    counted = None if result is None else counted_in_loss(result, _weights_of_classes(pair))
    if counted is None:
        return None
    if counted.shape == pair.scores.shape:
        return pair.as_matrix(counted).any(dim=1)
    if counted.numel() == pair.count:
        return counted.reshape(-1)
    is_summed_over_last = counted.shape == pair.scores.shape[: counted.ndim]  # as by `Independent`
    return counted.reshape(-1).repeat_interleave(pair.count // counted.numel()) if is_summed_over_last else None
