"""Tells which of two classes a hand-written term is for, by trying it: a loss is small where logits and label agree."""

from dataclasses import replace

import torch
from torch import Tensor

from ..follow.rows import replay, run_with_values
from ..record.functions import LOGARITHMS, Effect
from ..record.graph import Node, descendants, reachable
from ..record.known import Compares, Comparison
from ..record.operations import apply
from .entropies import source_of

_SURE_LOGIT = 4.0  # its probability differs from 1 even in half precision


def _term_with(score: float, scores: Node, meeting: Node) -> tuple[Node, Tensor] | None:
    """The first tensor from the meeting on that holds a logarithm, and its size if all `scores` were that one."""
    later = {meeting, *descendants(meeting)}
    source = source_of(scores)
    tried: dict[Node, Tensor] = {}
    logarithmic: set[Node] = set()
    for node in reachable(later, lambda node: node.inputs):
        if node.layers and node.made_by != "neg" and source_of(node) == source:
            tried[node] = torch.full(node.shape, score, dtype=node.dtype, device=node.device)
        elif node.func and node.effect is not Effect.MIXES and not node.is_random and tried.keys() & node.inputs:
            tried[node] = run_with_values(node, tried)
            if tried[node].shape != node.shape:  # the scores chose these rows
                return None
            if node.made_by in LOGARITHMS or (node.made_by != "exp" and logarithmic.intersection(node.inputs)):
                logarithmic.add(node)
        if node in later and node in logarithmic:
            return node, tried[node].abs().float()
    return None


def is_flipped(found: Comparison) -> bool | None:
    """Whether a target of 1 asks for low scores. None if the term says nothing of that."""
    scores, meeting = found.link_input, found.result
    if scores is None or meeting is None or found.compares is Compares.CLASSES:
        return False
    logits = torch.tensor([-_SURE_LOGIT, _SURE_LOGIT])
    extremes = logits.sigmoid() if found.compares is Compares.PROBABILITIES else logits
    low, high = (_term_with(score, scores, meeting) for score in extremes.tolist())
    labels = found.target.value.to(meeting.device).float().round()
    target = replay(meeting, low[0], labels.expand(meeting.shape)) if low else None
    if low is None or high is None or target is None:
        # Without a logarithm, a product is the overlap of Dice's loss. A branch may as well be the chance of a miss.
        return None if meeting.made_by == "where" else False
    gain = low[1] - high[1]
    agreement = float(gain[target == 1].nansum() - gain[target == 0].nansum())
    return None if agreement == 0 else agreement < 0


def with_complement(found: Comparison) -> Comparison:
    if found.target.dtype == torch.bool:
        return replace(found, target=apply(torch.logical_not, found.target))
    return replace(found, target=apply(torch.rsub, found.target, 1))
