"""Where the model's output is taken as it is, looks for signs that the step means something else."""

import torch

from ..follow import counted_in_loss, scale_along
from ..record import LINKS, Effect, Node, Recording, ancestry, descendants, has_effect, path_between


def meetings_of(output: Node, recording: Recording) -> list[tuple[Node, Node, Node | None]]:
    """Wherever the output's values meet the batch: the model's side, the batch's side, and the result."""
    sides = [(one, other, node) for node in recording.meetings for one in node.operands for other in node.operands]
    sides = [(one, other, node) for one, other, node in sides if other.dtype != torch.bool or other in node.inputs]
    sides += [(found.preds, found.target, found.result) for found in recording.comparisons if found.result is not None]
    later = {output, *descendants(output)}
    return [(one, other, node) for one, other, node in sides if one in later and other.entries and not other.layers]


def _change(root: Node, node: Node, what: str, has_columns: bool) -> str | None:
    path = path_between(root, node)
    is_masked = any(selector.dtype == torch.bool for step in path for selector in step.selectors if selector.entries)
    is_cut = node.shape[:1] < root.shape[:1] if has_columns else node.shape.numel() < root.shape.numel()
    if has_effect(path, Effect.SELECTS) and (is_masked or is_cut):
        return f"takes only a part of {what}"
    before_link = next((place for place, step in enumerate(path) if step.made_by in (*LINKS, "one_hot")), len(path))
    scale = scale_along(path[:before_link], root, ("bool", "argmax", "max", "topk", "gt", "ge", "round"))
    return None if scale.is_unchanged else f"changes {what} ({scale})"


def doubt_at_meetings(output: Node, target: Node, recording: Recording, *, may_change_output: bool) -> str | None:
    """Completes "the step ...", unless the two meet somewhere as they are."""
    doubts = []
    for model_side, batch_side, result in meetings_of(output, recording):
        if target in ancestry(batch_side) and model_side.is_float:
            counted = None if result is None else counted_in_loss(result)
            doubt = None if counted is None or counted.all() else "masks its loss"
            doubt = _change(target, batch_side, "the target", target.shape == output.shape) or doubt
            doubts.append(doubt if may_change_output else _change(output, model_side, "the output", True) or doubt)
    return doubts[-1] if doubts and all(doubts) else None


def _is_summary(root: Node, node: Node) -> bool:
    """Whether `node` is a statistic or a test of `root`, or a few of its examples, as for a picture."""
    path = path_between(root, node)
    if not has_effect(path, Effect.CHANGES, Effect.MIXES):
        return node.shape[:1] != root.shape[:1] and not any(step.selectors for step in path)
    return any(step.effect is Effect.MIXES or step.made_by in ("eq", "ne") for step in path)


def doubt_before_leaving(output: Node, target: Node) -> str | None:
    """For a step in which the two never meet, such as one that keeps its results for the end of the epoch."""
    for root, what in ((output, "the output"), (target, "the target")):
        ends = [node for node in descendants(root) if not node.users and node.shape.numel() > 1]
        has_columns = root.shape == output.shape
        doubts = [_change(root, end, what, has_columns) for end in ends if not _is_summary(root, end)]
        if doubts and all(doubts):
            return doubts[0]
    return None
