"""The tables of an `Evaluation`, as columns of builtins."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._core.outcomes import Outcome
from lightning_robust_cp._core.record import Record
from lightning_robust_cp._core.rows import Rows
from lightning_robust_cp._core.scorer import members
from lightning_robust_cp.functional._distributed import Shard
from lightning_robust_cp.functional._quantiles import rho_for_rank
from lightning_robust_cp.functional._slabs import in_worst_slab

_CURVE_POINTS = 12
_PROFILE_BINS = 10
WIDTH_BINS = 20

Table = dict[str, list[Any]]


def rho_grid(record: Record) -> list[float]:
    """Radii from 0 to past the record's own, as far as the calibration rows give finite thresholds."""
    n = len(record.scores)
    largest = min(2 * record.rho or 0.05, rho_for_rank(n, n, record.alpha, record.divergence)) or 0.05
    grid = {largest * (step / _CURVE_POINTS) ** 2 for step in range(_CURVE_POINTS + 1)}
    return sorted(grid | ({record.rho} if record.rho < math.inf else set()))


def size_table(robust: Outcome, standard: Outcome, task: str) -> Table:
    sizes = torch.stack([robust.size, standard.size]).cpu()
    finite = sizes[sizes.isfinite()]
    if task == "regression" and len(finite):
        step = float(finite.max()) / WIDTH_BINS or 1.0
        sizes = (sizes / step).round() * step
    values, which = sizes.unique(return_inverse=True)
    shares = [(row.bincount(minlength=len(values)).double() / len(row)).tolist() for row in which]
    return {"size": values.tolist(), "robust": shares[0], "standard": shares[1]}


def coverage_table(name: str, group: Tensor, robust: Tensor, standard: Tensor) -> Table:
    values, which, counts = group.cpu().unique(return_inverse=True, return_counts=True)
    rates = [(which.bincount(hits.cpu().double()) / counts).tolist() for hits in (robust, standard)]
    return {name: values.tolist(), "rows": counts.tolist(), "robust": rates[0], "standard": rates[1]}


def labels_and_sets(record: Record, rows: Rows, shard: Shard, noise: Tensor, chosen: Tensor) -> Table:
    """The label and set of the rows at the places `chosen`. Each rank fills in those that it holds."""
    slots, local = (chosen[:, None] == shard.rows).nonzero().unbind(1)
    scorer, preds = record.scorer, rows.preds[local]
    if scorer.task == "regression":
        labels, sets = rows.target[local].tolist(), scorer.intervals(preds, record.threshold, record.non_empty).tolist()
    else:
        labels, sets = rows.target[local].long().tolist(), []
        for _, log_probs, scores in scorer.label_scores(preds, noise[local]):
            inside, order = (
                members(scores, log_probs, record.cut(preds.device), record.non_empty),
                scores.argsort(dim=1),
            )
            sets += [ranked[row[ranked]].tolist() for row, ranked in zip(inside, order, strict=True)]
    found = sorted(
        entry for part in shard.ranks.share(list(zip(slots.tolist(), labels, sets, strict=True))) for entry in part
    )
    return {"label": [label for _, label, _ in found], "set": [labels for _, _, labels in found]}


def direction_profile(
    projection: Tensor, robust: Tensor, standard: Tensor, delta: float
) -> tuple[Table, list[float], Tensor]:
    """Coverage by percentile of the direction, the percentiles that bound the worst slab, and which rows are in it."""
    ordered, n = projection.sort().values, len(projection)
    below, above = torch.searchsorted(ordered, projection), torch.searchsorted(ordered, projection, right=True)
    centres = ((below + above) * _PROFILE_BINS // (2 * n) + 0.5) * (100 / _PROFILE_BINS)
    inside = in_worst_slab(standard, projection, torch.ones_like(standard), delta)
    bounds = [100 * int(below[inside].min()) / n, 100 * int(above[inside].max()) / n]
    return coverage_table("percentile", centres, robust, standard), bounds, inside
