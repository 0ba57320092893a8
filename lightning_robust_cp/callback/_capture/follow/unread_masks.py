"""Checks `counting` by trial: the step's own operations, run on equal losses, show a mask in any spelling."""

from contextlib import suppress

import torch
from torch import Tensor

from ..record.graph import Node, descendants, reachable
from .rows import run_with_values


def _changes_loss(chosen: Tensor, start: Node, path: list[Node]) -> bool:
    """Whether the end of the `path` changes when the `chosen` elements of `start` fall or rise."""
    losses = []
    for size in (1, 1 / 8, 8):
        values = {start: torch.where(chosen, size, 1.0).to(start.dtype)}
        for node in path:
            values[node] = run_with_values(node, values)
        losses.append(values[path[-1]])
    return not all(torch.allclose(losses[0], loss, rtol=1e-6, atol=0) for loss in losses[1:])


def with_say_in_loss(start: Node) -> Tensor:
    """False for the elements of an unreduced loss that a flag of the batch keeps from changing the step's loss."""
    has_say = torch.ones(start.shape, dtype=torch.bool, device=start.device)
    path = [node for node in descendants(start) if node.is_in_loss]
    has_branch = any(node.made_by == "where" and sum(bool(one.layers) for one in node.inputs) > 1 for node in path)
    if has_branch or any(node.is_random or node.func is None for node in path):
        return has_say
    behind = reachable(path, lambda node: [] if node is start else node.operands)
    for flag in (node for node in behind if node.is_of_batch):
        fits = flag.shape.numel() == start.shape.numel() or start.shape[: len(flag.shape)] == flag.shape
        if not fits or flag.kept is None or flag.value.all() or not flag.value.any():
            continue
        is_set = flag.value.bool().to(start.device).repeat_interleave(start.shape.numel() // flag.shape.numel())
        for chosen in (is_set.view(start.shape), ~is_set.view(start.shape)):
            with suppress(RuntimeError, IndexError, ValueError):  # it needs autocast, or refuses such values
                if not _changes_loss(chosen, start, path) and _changes_loss(~chosen, start, path):
                    has_say &= ~chosen
    return has_say
