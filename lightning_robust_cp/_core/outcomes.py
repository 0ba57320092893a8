"""What the sets of several predictors are like on the same labelled rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._core.record import Record
from lightning_robust_cp._core.rows import Rows
from lightning_robust_cp._core.scorer import members
from lightning_robust_cp.functional._distributed import Shard


class Outcome(NamedTuple):
    """One entry for each row of all ranks."""

    covered: Tensor
    size: Tensor
    empty: Tensor


def outcomes(records: list[Record], rows: Rows, shard: Shard, noise: Tensor, scores: Tensor) -> list[Outcome]:
    """The outcome of each of `records`, which share a scorer. The scores of all labels are computed once."""
    scorer = records[0].scorer
    covered = scores.new_empty(len(records), len(scores), dtype=torch.uint8)
    sizes = torch.empty_like(covered, dtype=scores.dtype)
    if scorer.task == "regression":
        for number, record in enumerate(records):
            covered[number] = scores <= record.threshold
            sizes[number] = scorer.intervals(rows.preds, record.threshold, record.non_empty).diff(dim=1)[:, 0]
    else:
        labels, cuts = rows.target.long()[:, None], [record.cut(scores.device) for record in records]
        for part, log_probs, label_scores in scorer.label_scores(rows.preds, noise):
            for number, (record, cut) in enumerate(zip(records, cuts, strict=True)):
                sets = members(label_scores, log_probs, cut, record.non_empty)
                covered[number, part] = sets.gather(1, labels[part])[:, 0]
                sizes[number, part] = sets.view(torch.uint8).sum(dim=1, dtype=torch.int32)
    return [
        Outcome(hits.bool(), size.clamp(min=0), size < 0 if scorer.task == "regression" else size == 0)
        for hits, size in zip(map(shard.gather, covered), map(shard.gather, sizes), strict=True)
    ]
