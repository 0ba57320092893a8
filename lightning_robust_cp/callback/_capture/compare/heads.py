"""Finds the head where it is not the last layer, since a critic or a decoder's next pass reads the predictions."""

from collections.abc import Collection

from torch import Tensor

from ..record.graph import Node, descendants
from ..record.recording import Recording


def reclaim_heads(recording: Recording, target: object, known_heads: Collection[str]) -> None:
    """If no last layer meets the target, those that meet it on the way to a loss count as last.

    Without a `target`, any entry of the batch may be that. Once earlier batches had `known_heads`, no others count.
    """
    entries = recording.keep(target).entries if isinstance(target, Tensor) else frozenset(recording.entries)

    def has_target(operands: list[Node]) -> bool:
        return any(node.entries & entries for node in operands if not node.layers)

    meetings = [node for node in recording.meetings if has_target(node.operands)]
    is_met_by_last = any(not call.is_read for node in meetings for call in node.layers)
    if is_met_by_last or has_target([found.target for found in recording.comparisons]):
        return
    in_losses = [node for node in meetings if any(not later.shape for later in descendants(node))]
    for call in (call for node in in_losses for call in node.layers):
        call.is_read = bool(known_heads) and call.name not in known_heads
