"""Checks `counting` by trial: the step's own operations, run on equal losses, show a mask in any spelling."""

from contextlib import suppress

import torch
from torch import Tensor

from ..record.graph import Node, descendants, joins_branches, reachable
from .rows import run_path


def _deciding_side(is_set: Tensor, start: Node, path: list[Node]) -> Tensor | None:
    """`is_set` or its opposite, if only those elements of `start` change the end of the `path` as they fall or rise."""

    def loss_with(chosen: Tensor, size: float) -> Tensor:
        return run_path(path, {start: torch.where(chosen, size, 1.0).to(start.dtype)})[path[-1]]

    def changes_loss(chosen: Tensor) -> bool:
        losses = [loss_with(chosen, size) for size in (1 / 8, 8)]
        return not all(torch.allclose(unchanged, loss, rtol=1e-6, atol=0) for loss in losses)

    unchanged = loss_with(is_set, 1)
    sides = list(filter(changes_loss, (is_set, ~is_set)))
    return sides[0] if len(sides) == 1 else None


def with_say_in_loss(start: Node) -> Tensor:
    """False for the elements of an unreduced loss that a flag of the batch keeps from changing the step's loss."""
    has_say = torch.ones(start.shape, dtype=torch.bool, device=start.device)
    path = [node for node in descendants(start) if node.is_in_loss]
    if any(joins_branches(node) or node.is_random or node.func is None for node in path):
        return has_say
    behind = reachable(path, lambda node: [] if node is start else node.operands)
    for flag in (node for node in behind if node.is_of_batch):
        fits = flag.shape.numel() == start.shape.numel() or start.shape[: len(flag.shape)] == flag.shape
        if not fits or flag.kept is None or flag.value.all() or not flag.value.any():
            continue
        is_set = flag.value.bool().to(start.device).repeat_interleave(start.shape.numel() // flag.shape.numel())
        with suppress(RuntimeError, IndexError, ValueError):  # it needs autocast, or refuses such values
            side = _deciding_side(is_set.view(start.shape), start, path)
            if side is not None:
                has_say &= side
    return has_say
