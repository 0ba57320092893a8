"""What a step does to an output and its target where no known comparison takes them."""

import torch

from ..compare.layout import is_binary, spreads_labels
from ..containers import as_batch_key
from ..follow.counting import counted_in_loss
from ..follow.rows import numbered_rows, replay
from ..follow.scale import columns_in_words, scale_along
from ..record.functions import CHANGING, DECIDING, LINKS, Effect
from ..record.graph import Node, ancestry, before_reshaping, descendants, has_effect, path_between, reachable
from ..record.known import IGNORED_BY_DEFAULT
from ..record.operations import is_plain_index
from ..record.recording import Recording
from .output import column_hint
from .step import Step


def _only_masks_rows(node: Node, meeting: Node) -> bool:
    """Not so if it chooses between two terms, or spreads over classes or pairs: that is how labels enter a loss."""
    is_branch = sum(bool(parent.layers) for parent in meeting.inputs) > 1
    if node.dtype != torch.bool or node in meeting.inputs or is_branch:
        return False
    is_of_pairs = any(node.shape == entry.shape * 2 for entry in node.entries)
    return not is_of_pairs and not any(map(spreads_labels, ancestry(node)))


def meetings_of(output: Node, recording: Recording) -> list[tuple[Node, Node, Node]]:
    """Wherever the output's values meet the batch: the model's side, the batch's side, and the result."""
    sides = [(one, other, node) for node in recording.meetings for one in node.operands for other in node.operands]
    sides = [(one, other, node) for one, other, node in sides if not _only_masks_rows(other, node)]
    for found in recording.comparisons:
        if found.result is not None:  # the mean of a likelihood may be a constant, which shows nothing of the model
            sides.append((found.preds if found.preds.layers else found.result, found.target, found.result))
    later = {output, *descendants(output)}
    return [(one, other, node) for one, other, node in sides if one in later and other.entries and not other.layers]


def _masks_rows(output: Node, target: Node, meetings: set[Node], ignored: int | None = None) -> bool:
    """Whether some target, other than the `ignored` one, has no say in what the step makes of it and the output."""
    counted = counted_in_loss(output, meetings=meetings) if meetings else None
    if counted is None:
        return False
    columns = counted.numel() // max(target.shape.numel(), 1)
    dims = [dim for dim in (column_hint(output), -1, 1) if columns > 1 and counted.shape[dim] == columns]
    counted = (counted.any(dim=dims[0]) if dims else counted).flatten()
    if ignored is not None and len(counted) == target.shape.numel():
        counted = counted | (target.value.flatten() == ignored)
    return not counted.all()


def _only_ignores(cut: Node, ignored: int | None) -> bool:
    """Whether it takes the rows in which `target != ignored`."""
    tests = list(map(before_reshaping, cut.selectors))
    return bool(tests) and all(test.made_by == "ne" and test.args[1:] == (ignored,) for test in tests)


def _change(root: Node, node: Node, what: str, has_columns: bool, ignored: int | None = None) -> str | None:
    path = [op for op in path_between(root, node) if not _only_ignores(op, ignored)]
    is_masked = any(selector.dtype == torch.bool for op in path for selector in op.selectors if selector.entries)
    is_cut = node.shape[:1] < root.shape[:1] if has_columns else node.shape.numel() < root.shape.numel()
    if has_effect(path, Effect.SELECTS) and (is_masked or is_cut):
        return f"takes only a part of {what}"
    tables = [op.operands[0].shape for op in path if op.made_by == "one_hot" and op.operands[0] not in op.inputs]
    if any(len(table) == 2 and table[0] not in (table[1], root.shape.numel()) for table in tables):
        return f"looks up a vector for {what}"
    before_link = next((place for place, op in enumerate(path) if op.made_by in (*LINKS, "one_hot")), len(path))
    has_fewer_rows = len(root.shape) > 2 and node.shape.numel() < root.shape.numel()
    is_pooled = has_fewer_rows and has_effect(path[before_link + 1 :], Effect.MIXES)
    scale = scale_along(path if is_pooled else path[:before_link], root, ("bool", *DECIDING))
    return None if scale.is_unchanged else f"changes {what} ({scale})"


def _before_own_class(batch_side: Node, model_side: Node, ignored: int | None) -> Node:
    """The labels, where a loop over classes meets the column of each with `labels == that_class`."""
    tests = [op for op in ancestry(batch_side) if op.made_by == "eq" and type(op.arguments[-1]) is int]
    if len(tests) != 1 or columns_in_words(model_side) != f"columns [{tests[0].arguments[-1]}]":
        return batch_side
    later = [op for op in path_between(tests[0], batch_side) if not _only_ignores(op, ignored)]
    is_combined = any(op.selectors or len(op.inputs) > 1 for op in later)
    return batch_side if is_combined else tests[0].inputs[0]


def doubt_at_meetings(
    output: Node, target: Node, recording: Recording, *, may_change_output: bool, ignored: int | None = None
) -> str | None:
    """Completes "the step ...", unless the two meet somewhere as they are, and all rows count."""
    meetings = [meeting for meeting in meetings_of(output, recording) if target in ancestry(meeting[1])]
    doubts = []
    for model_side, batch_side, _ in meetings:
        if model_side.is_float:
            labels = _before_own_class(batch_side, model_side, ignored)
            doubt = _change(target, labels, "the target", target.shape == output.shape, ignored)
            doubts.append(doubt if may_change_output else _change(output, model_side, "the output", True) or doubt)
        elif any(op.made_by in ("argmin", "min") and not op.is_float for op in ancestry(model_side)):
            doubts.append("takes the class with the lowest output")
    if doubts and all(doubts):
        return doubts[-1]
    return "masks its loss" if _masks_rows(output, target, {result for _, _, result in meetings}, ignored) else None


def _is_summary(root: Node, node: Node) -> bool:
    """Whether `node` is a statistic or a test of `root`, or a few of its examples, as for a picture."""
    path = path_between(root, node)
    if not has_effect(path, *CHANGING):
        return node.shape[:1] != root.shape[:1] and not any(op.selectors for op in path)
    return any(op.effect is Effect.MIXES or op.made_by in ("eq", "ne") for op in path)


def _is_last_of_its_size(node: Node) -> bool:
    """Whether nothing is made of it, or only a loss that loops over its single numbers."""
    takes_numbers = len(node.users) > 1 and all(use.effect is Effect.SELECTS and not use.shape for use in node.users)
    is_looped_over = node.is_in_loss and len(node.shape) == 1 and takes_numbers
    return node.shape.numel() > 1 and (not node.users or is_looped_over)


def _picks_other_classes(output: Node, target: Node) -> bool:
    """Whether Python's numbers pick one score of each row, and those are not all at the target."""
    indexed = [node for node in descendants(output) if node.made_by == "getitem" and node.func and not node.selectors]
    picks = [node for node in indexed if node.users and not (node.shape and is_plain_index(node.args[1]))]
    if output.shape[1:][-1:].numel() == 1 or sum(pick.shape.numel() for pick in picks) != target.shape.numel():
        return False
    numbers = numbered_rows(output, None)
    found = [replay(output, pick, numbers) for pick in picks]
    places = [place for part in found if part is not None for place in part.flatten().tolist()]
    labels = dict(divmod(place, output.shape[-1]) for place in places)
    return len(labels) == target.shape.numel() and labels != dict(enumerate(target.value.flatten().tolist()))


def doubt_before_leaving(output: Node, target: Node, step: Step) -> str | None:
    """For a step in which the two meet at most as an index, such as one that keeps them for the epoch's end."""
    others = reachable(descendants(target), lambda node: node.inputs)
    if any(other.is_unseen and other.is_float and other.shape[:1] == output.shape[:1] for other in others):
        return "compares the target with values that cannot be traced, as after numpy or TorchScript"
    if _picks_other_classes(output, target):
        return "picks other classes than the target's, as after changing the labels in Python"
    for root, what in ((output, "the output"), (target, "the target")):
        ends = [node for node in descendants(root) if _is_last_of_its_size(node)]
        has_columns = root.shape == output.shape
        doubts = [_change(root, end, what, has_columns) for end in ends if not _is_summary(root, end)]
        if doubts and all(doubts):
            return doubts[0]
    choices = {node for node in descendants(output) if node.is_in_loss and node in step.recording.meetings}
    return "masks its loss" if _masks_rows(output, target, choices) else doubt_of_mask_outside(target, step)


def doubt_of_mask_outside(target: Node, step: Step) -> str | None:
    """For a loss that passes through numpy, TorchScript or a layer, or is summed later. Completes "the step ..."."""
    marks_padding = (target.value.isnan() | (target.value.long() == IGNORED_BY_DEFAULT)).any()
    if marks_padding or step.returned.mask is not None:
        return None
    behind_loss = set(reachable(step.recording.losses, lambda node: node.operands))
    for entry in step.recording.entries:
        is_by_row = entry.shape and any(one.shape[: len(entry.shape)] == entry.shape for one in target.entries)
        if entry in target.entries or not is_by_row or not is_binary(entry.value):
            continue
        # A flag for each example is often a mere attribute. One for each token is nearly always padding.
        may_leave = len(entry.shape) > 1 or entry.has_escaped or any(use.made_by == "unbind" for use in entry.users)
        if entry in behind_loss or (entry.dtype == torch.bool and may_leave and not entry.value.all()):
            key = as_batch_key(entry.keys or ())
            return f"may mask rows by the batch's {key!r} unseen, as in numpy or at the epoch's end"
    return None
