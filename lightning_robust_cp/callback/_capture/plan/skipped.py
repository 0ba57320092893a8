"""Tells the batches that the step skipped, though it ran the model or computed side terms."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from ..compare.pair import Pair
from ..follow.masks import is_times_zero
from ..record.graph import Node, reachable
from .step import Plan, Step


@dataclass
class SideTerms:
    """The signatures of the comparisons that have stood beside a chosen one."""

    others: set[Hashable] = field(default_factory=set)
    alike: set[Hashable] = field(default_factory=set)  # of the same head, scale and target. These may be pieces of it

    def add(self, plan: Plan, step: Step, pairs: list[Pair]) -> None:
        if not plan.comparisons:
            return
        pieces = plan.pieces_in(step)
        chosen = pieces[0]
        same = [pair for pair in pairs if pair.shares_ends_with(chosen) and pair.scale.matches(chosen.scale)]
        alike = {pair.comparison.signature for pair in same}
        taken = {piece.comparison.signature for piece in pieces}
        others = {found.signature for found in step.comparisons} - alike
        self.others = (self.others | others) - taken
        self.alike = (self.alike | alike) - taken

    def are_all(self, signatures: Sequence[Hashable]) -> bool:
        """Whether a batch has comparisons, and no others with rows. One that is alike does not replace an empty one."""
        passed_over = {None, *self.others, *self.alike} if None in signatures else self.others
        return bool(signatures) and passed_over.issuperset(signatures)


def is_skipped(step: Step, side_terms: SideTerms) -> bool:
    layer = step.hints.preds_layer
    has_run = step.recording.calls_of(layer) if layer is not None else step.recording.heads or step.comparisons
    has_only_others = side_terms.are_all([found.signature for found in step.comparisons])
    if step.returned.preds is None:
        return has_only_others or not has_run
    return has_only_others and step.returned.target is None


def is_zeroed(plan: Plan, step: Step) -> bool:
    """Whether the model reaches the loss only by a product with 0, as steps write it once a mask leaves no row."""

    def sources(node: Node) -> list[Node]:
        # In a loss that is read, the counting tells such a mask from the labels.
        masks = [one for one in node.inputs if node.made_by == "mul" and not plan.comparisons and not one.layers]
        has_empty_mask = any(mask.kept is not None and not mask.value.any() for mask in masks)
        return [] if has_empty_mask or is_times_zero(node) else node.inputs

    behind = [node for node in reachable(step.recording.losses, sources) if node.layers]
    return bool(behind) and all(node.made_by for node in behind)
