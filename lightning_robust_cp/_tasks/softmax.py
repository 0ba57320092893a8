"""Log-probabilities from logits: exact ones in float64, and a float32 screen that decides most sets without them.

Stored thresholds are scores that were computed here, and a row that ties with one must stay in its set. So a change
must keep every exact value, to the last bit.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._math.numerics import chunks, map_chunks, row_chunks
from lightning_robust_cp._math.tracing import log1p

SCREEN_MARGIN = 1e-4  # far above the error of a float32 log-probability
_LARGEST_LOGIT = 1e30  # an overflowed logit is certain, not NaN


class Normaliser(NamedTuple):
    """For each row (n, 1), its `top` logit, and its `difficulty`: minus the log of the top probability."""

    top: Tensor
    difficulty: Tensor

    def log_probabilities_(self, logits: Tensor) -> Tensor:
        """Turn exact logits, of any of the rows' labels, into log-probabilities in place."""
        return logits.clamp_(max=_LARGEST_LOGIT).sub_(self.top).sub_(self.difficulty)


def _shift_(logits: Tensor) -> Tensor:
    """Move each row's maximum to 0 in place, and give what it was."""
    top = logits.clamp_(max=_LARGEST_LOGIT).amax(dim=1, keepdim=True)
    logits.sub_(top)
    return top


def _sums_(terms: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's sum, with and without the terms that are 1. The terms are used up."""
    total = terms.sum(dim=1, keepdim=True)
    return total, terms.frac_().sum(dim=1, keepdim=True)


def _log_of_sum(total: Tensor, below_one: Tensor) -> Tensor:
    """It is exact near 0: the likeliest label's 1 never enters the sum, where it would absorb the others."""
    further_ones = (total - below_one).round_().sub_(1)
    return log1p(further_ones.add_(below_one))


def log_softmax_(logits: Tensor) -> Tensor:
    """Turn exact logits into log-probabilities in place."""
    _shift_(logits)
    return logits.sub_(_log_of_sum(*_sums_(logits.exp())))


def normaliser_of(preds: Tensor, exact_logits: Callable[[Tensor], Tensor]) -> Normaliser:
    """`exact_logits` makes a copy of some rows of `preds`. It is quicker than `log_softmax_`, with equal values."""

    def top_and_sums(part: slice) -> Tensor:
        logits = exact_logits(preds[part])
        top = _shift_(logits)
        return torch.cat([top, *_sums_(logits.exp_())], dim=1)

    top, total, below_one = map_chunks(top_and_sums, preds).split(1, dim=1)
    return Normaliser(top, _log_of_sum(total, below_one))


def screen(logits: Tensor, lowest: float, out: Tensor) -> Tensor:
    """Mark the labels whose log-probability is above `lowest`. Gives the rows that are too close to call."""
    distance = logits.new_empty(len(logits), dtype=torch.float32)
    for part in row_chunks(logits):
        above = logits[part].log_softmax(dim=1, dtype=torch.float32).sub_(lowest)
        torch.amin(above.abs(), dim=1, out=distance[part])
        out[part] = above.gt_(0)  # a CPU compares into floats, and converts those, faster than into booleans
    return ~(distance > SCREEN_MARGIN)  # true for NaN


def likelier_than(lowest: float, logits: Tensor, difficulty: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """In parts, the row and the exact log-probability (n, 1) of each label near or above `lowest`."""
    for part in chunks(len(logits), logits.shape[1], 2**22):
        values = logits[part]
        top = values.amax(dim=1, keepdim=True).to(difficulty.dtype).clamp_(max=_LARGEST_LOGIT)
        bound = top + difficulty[part, None] + lowest
        rows, labels = (values >= (bound - SCREEN_MARGIN * (1 + bound.abs())).float()).nonzero().unbind(1)
        normaliser = Normaliser(top[rows], difficulty[part][rows, None])
        yield rows + part.start, normaliser.log_probabilities_(values[rows, labels, None].to(difficulty.dtype))
