"""The predictions and targets of one comparison as rows."""

from collections.abc import Hashable, Sequence
from functools import cached_property

from torch import Tensor

from ..follow.rows import mixes_examples, numbered, numbered_rows, replay
from ..follow.scale import Scale, output_path, output_scale, target_scale
from ..record.functions import Effect
from ..record.graph import Node, ancestry, has_effect, identity
from ..record.known import Comparison
from .layout import Layout, before_changes, decision_behind, main_entry


class Pair:
    """`scores` are the predictions, or for a metric that was given labels, the scores that those were made from."""

    def __init__(self, comparison: Comparison, layout: Layout) -> None:
        self.comparison = comparison
        self.target: Node = comparison.target
        self.authority = comparison.authority
        self.layout = layout
        self.has_classes = layout.has_classes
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

    @cached_property
    def scale(self) -> Scale:
        return output_scale(self.scores, of_classes=self.has_classes)

    @property
    def target_scale(self) -> Scale:
        if self.entry is None or self.layout.is_smoothed_binary:
            return Scale()
        picks_positives = self.comparison.is_by_hand and self.target.made_by == "eq" and 1 in self.target.arguments
        return target_scale(self.entry, self.target.inputs[0] if picks_positives else self.target)

    @property
    def selects(self) -> bool:
        """Whether the step took only a part of the target, or of the model's output."""
        path = [*output_path(self.comparison.preds), *ancestry(self.target)]
        return has_effect([node for node in path if node.layers or node.entries], Effect.SELECTS)

    @cached_property
    def places(self) -> Tensor | None:
        """For each row, where its target stands in the batch's entry."""
        return self.places_in(self.entry)

    @cached_property
    def places_in_head(self) -> Tensor | None:
        """For each row, where its first score stands in the output of the last head."""
        head = self.scores.heads[-1].node if self.scores.layers else None
        return None if head is None else self.follow(head, numbered_rows(head, None))

    @cached_property
    def mixes_examples(self) -> bool:
        return self.entry is not None and mixes_examples(self.entry, self.target)

    @property
    def given_entries(self) -> set[Node]:
        return self.scores.given_entries

    @property
    def sides(self) -> Hashable:
        """The same for pairs that compare the same tensors."""
        return identity(self.scores), identity(self.target)

    def has_target(self, entry: Node | None) -> bool:
        return entry is not None and self.entry is entry

    def shares_ends_with(self, other: "Pair") -> bool:
        """Whether both compare the same heads with the same entry of the batch."""
        return self.entry is other.entry and self.scores.head_names == other.scores.head_names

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
        places = replay(form, self.target, numbered(form, dims or range(len(form.shape))))
        return None if places is None else self.per_row(places)

    def unchanged_target(self) -> Tensor | None:
        """For each row, the target as the batch holds it."""
        values = before_changes(self.target)
        return None if values is None else self.per_row(values)
