"""Finds the places where the model is first compared with a target."""

from dataclasses import replace

import torch

from lightning_robust_cp._tasks import MULTILABEL
from lightning_robust_cp._tasks.base import Task
from ..record import Authority, Compares, Comparison, Node, Recording, ancestry, descendants, reachable
from .by_hand import written_by_hand
from .layout import Layout, find_layout
from .pair import Pair


def comparisons_in(recording: Recording) -> list[Comparison]:
    """All that may be one. It never waits for the device, so it suits every batch."""
    return recording.comparisons + written_by_hand(recording) if recording.meetings else recording.comparisons


def signature_of(found: Comparison) -> tuple[object, ...]:
    """The same for the same comparison in another batch."""
    return found.name, found.preds.signature, found.target.signature, found.preds.shape.numel() == 0


def _pair_of(found: Comparison, task: Task | None) -> Pair | None:
    layout = find_layout(found)
    if layout is None:
        return None
    is_cell_by_cell = found.preds.is_float and found.preds.shape.numel() == found.target.shape.numel()
    if task == MULTILABEL.cells and layout.has_classes and is_cell_by_cell:
        layout = Layout(task, None)  # a binary mask, or labels of which each row happens to have one
    if task is not None and layout.task not in (None, task):
        return None
    pair = Pair(found, replace(layout, task=layout.task or task))
    return None if pair.is_decided and pair.decided_rows is None else pair


def _is_mask(pair: Pair) -> bool:
    return not pair.layout.is_one_hot and any(node.dtype == torch.bool for node in ancestry(pair.comparison.target))


def _is_plausible(pair: Pair, usual_target: Node | None) -> bool:
    found = pair.comparison
    if not found.is_by_hand:
        return True
    is_of_totals = pair.count == 1 and pair.entry is not None and pair.entry.shape.numel() > 1
    is_of_totals = is_of_totals and any(node.made_by in ("mean", "sum", "std") for node in ancestry(found.target))
    if is_of_totals or (usual_target is not None and pair.entry is None):
        return False
    if found.authority is Authority.GUESS:
        return pair.entry is usual_target or pair.layout.is_one_hot or found.class_dim is not None
    if found.compares is not Compares.LOGITS or usual_target in (None, pair.entry) or not _is_mask(pair):
        return True
    # Probabilities times booleans beside the usual target are only masked, unless a logarithm makes them a loss.
    nearby = [] if found.result is None else reachable(descendants(found.result), lambda node: node.inputs)
    return any(node.made_by in ("log", "logsigmoid") for node in nearby)


def _loser(earlier: Pair, later: Pair, usual_target: Node | None) -> Pair:
    """Of two pairs in a chain, either the first helps to make the predictions, or the second weighs the loss."""
    is_guess = earlier.comparison.authority is Authority.GUESS and later.comparison.authority is not Authority.GUESS
    if is_guess or not later.comparison.is_by_hand:
        return earlier
    ranks = [(pair.entry is usual_target, not _is_mask(pair)) for pair in (earlier, later)]
    if ranks[0] != ranks[1]:
        return earlier if ranks[0] < ranks[1] else later
    return later if later.layout.has_classes else earlier


def pairs_among(comparisons: list[Comparison], task: Task | None, usual_target: Node | None) -> list[Pair]:
    """Those that compare predictions with targets of the `task`, if one is given."""
    pairs = [pair for found in comparisons if (pair := _pair_of(found, task)) and _is_plausible(pair, usual_target)]
    by_hand = [pair for pair in pairs if pair.comparison.is_by_hand]
    losers = set()
    for later in pairs if by_hand else ():
        behind = set(ancestry(later.comparison.result or later.comparison.preds))
        for earlier in by_hand:
            if earlier.comparison.result in behind and earlier is not later:
                losers.add(_loser(earlier, later, usual_target))
    # A head that a known loss or metric already accounts for is no further head.
    known = [pair for pair in pairs if pair.comparison.authority in (Authority.LOSS, Authority.METRIC)]
    if any(pair.comparison.authority is Authority.LOSS for pair in known):
        heads = {name for pair in known for name in pair.scores.head_names}
        losers |= {pair for pair in pairs if pair not in known and heads.issuperset(pair.scores.head_names)}
    return [pair for pair in pairs if pair not in losers]
