"""Reads a mixture that the step makes of the likelihoods of its parts, as a mixture density network does."""

from dataclasses import replace

import torch
from torch import Tensor

from ..record.graph import Node, after_reshaping, ancestry
from ..record.known import Comparison
from ..record.operations import apply, with_value
from .layout import dims_of_copies

_SPELLINGS = (("add", "logsumexp"), ("exp", "mul", "sum"))  # the weights come in just before the last step


def _mixing_step(likelihoods: Node) -> Node | None:
    """The one that adds up the weighted parts."""
    chain = [likelihoods]
    while len(uses := after_reshaping(chain[-1])) == 1:
        chain += uses
        names = tuple(node.made_by for node in chain[1:])
        if names in _SPELLINGS or (names[0] == "sum" and names[1:] in _SPELLINGS):  # a sum over several targets
            return chain[-1] if len(set(chain[-2].inputs)) == 2 and chain[-2] in chain[-1].inputs else None
    return None


def as_mixture(found: Comparison) -> Comparison:
    """With the mean and the standard deviation of the whole mixture, if its predictions are those of the parts."""
    mixing = None if found.spread is None or found.result is None else _mixing_step(found.result)
    if mixing is None or not mixing.inputs[0].shape or type(mixing.argument(1, "dim")) is not int:
        return found
    weighted, means, target = mixing.inputs[0], found.preds, found.target
    dim = mixing.argument(1, "dim") % len(weighted.shape)
    factor = with_value(next(one for one in weighted.inputs if found.result not in ancestry(one)))
    is_lined_up = means.shape[: len(weighted.shape)] == weighted.shape and len(target.shape) == len(means.shape)
    has_weights = factor.kept is not None and factor.shape[dim - len(weighted.shape) :] == weighted.shape[dim:]
    if not is_lined_up or not has_weights or dim not in dims_of_copies(target, means.shape):
        return found

    def total(node: Node) -> Node:
        return apply(torch.sum, node, dim)

    logits = apply(torch.log, factor) if weighted.made_by == "mul" else factor
    weights = apply(torch.softmax, logits, dim - len(weighted.shape))
    for _ in means.shape[len(weighted.shape) :]:
        weights = apply(torch.unsqueeze, weights, -1)
    mean = total(apply(torch.mul, weights, means))
    offsets = apply(torch.sub, means, apply(torch.unsqueeze, mean, dim))
    variances = apply(torch.add, apply(torch.square, found.spread), apply(torch.square, offsets))
    spread = apply(torch.sqrt, total(apply(torch.mul, weights, variances)))
    return replace(found, preds=mean, spread=spread, target=apply(Tensor.select, target, dim, 0), result=mixing)
