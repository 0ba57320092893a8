"""Finds the head where it is not the last layer, since a critic or a decoder's next pass reads the predictions."""

from collections.abc import Collection

from torch import Tensor

from ..record.graph import Node, descendants
from ..record.recording import Recording


def ends_in_scalar(node: Node | None) -> bool:
    return node is not None and any(not later.shape for later in (node, *descendants(node)))


def reclaim_heads(recording: Recording, target: object, known_heads: Collection[str]) -> None:
    """If the last layers only judge or carry on, those that meet the target on the way to a loss count as last.

    Without a `target`, any entry of the batch may be that. Once earlier batches had `known_heads`, no others count.
    """
    entries = recording.keep(target).entries if isinstance(target, Tensor) else frozenset(recording.entries)

    def has_target(operands: list[Node]) -> bool:
        return any(node.entries & entries for node in operands if not node.layers)

    meetings = [node for node in recording.meetings if has_target(node.operands)]
    is_met_by_last = any(not call.is_read for node in meetings for call in node.layers)
    if is_met_by_last or has_target([found.target for found in recording.comparisons]):
        return
    if known_heads or any(head.is_fed_back or ends_in_scalar(head.node) for head in recording.heads):
        for call in (call for node in filter(ends_in_scalar, meetings) for call in node.layers):
            call.is_read = bool(known_heads) and call.name not in known_heads
