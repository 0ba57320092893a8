"""Finds the head where it is not the last layer, since a loss, a critic or a next pass reads the predictions."""

from collections.abc import Collection

from torch import Tensor

from ..record.functions import Effect
from ..record.graph import Node, ancestry, descendants, ends_in_scalar
from ..record.operations import connect
from ..record.recording import Recording
from .by_hand import has_loss_among
from .differences import Verdicts


def _join_trails(output: Node, inner: Node) -> None:
    """Make the output of a layer a copy of its value within that layer, as if the module had no parameters."""
    for node in descendants(output):
        node.layers = node.layers - output.layers | inner.layers
        node.entries |= inner.entries
    output.layers = frozenset()
    output.made_by, output.effect, output.func = "clone", Effect.KEEPS, Tensor.clone
    output.args, output.operands, output.inputs = (inner,), [inner], [inner]
    connect(output)
    for call in inner.layers:
        call.is_read = False


def open_losses(recording: Recording, verdicts: Verdicts) -> None:
    """A module that learns a weight or a scale for a loss by hand looks like a last layer, but is none."""
    compared = {call for found in recording.comparisons for call in found.preds.layers}
    for head in recording.heads:
        inner = {output: output.inner for output in head.outputs.values() if output.inner is not None}
        has_product = any(head in call.around for call in head.feeders)
        if head in compared or has_product or not any(map(ends_in_scalar, inner)):
            continue
        before = {node for value in inner.values() for node in ancestry(value)}
        after = {node for output in inner for node in descendants(output)}
        if has_loss_among(before, recording, verdicts) and not has_loss_among(after, recording, verdicts):
            head.node = None
            for output, value in inner.items():
                _join_trails(output, value)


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
