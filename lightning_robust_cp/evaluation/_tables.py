"""The tables of an `Evaluation`, as columns of builtins."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._math.devices import running_sum, sums_by
from lightning_robust_cp._math.groups import coverage_by_kind
from lightning_robust_cp._math.quantiles import rho_for_order
from lightning_robust_cp._math.slabs import in_worst_slab
from lightning_robust_cp._tasks.base import Outcome, Scorer, SetRule, Task
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._scored import ScoredShard

_CURVE_POINTS = 12
_PROFILE_BINS = 10
_HARDEST_ROWS = 20
_MOST_CELLS = 1000
_ROLLING_WINDOW = 400
_ROLLING_POINTS = 100
WIDTH_BINS = 20

Columns = dict[str, list[Any]]


def rho_grid(calibration: Calibration) -> list[float]:
    """Radii from 0 to past the calibration's own, as far as its rows give finite thresholds."""
    n = calibration.grouped.n
    largest_finite = rho_for_order(n, n, calibration.options.alpha, calibration.divergence)
    largest = min(2 * calibration.rho or 0.05, largest_finite) or 0.05
    grid = {largest * (step / _CURVE_POINTS) ** 2 for step in range(_CURVE_POINTS + 1)}
    if calibration.rho < math.inf:
        grid.add(calibration.rho)
    return sorted(grid)


def size_table(robust: Outcome, standard: Outcome, task: Task, weights: Tensor | None) -> Columns:
    """The share of the rows with each size. Widths are rounded to a few bins."""
    sizes = torch.stack([robust.size, standard.size]).cpu()
    finite = sizes[sizes.isfinite()]
    if not task.has_classes and len(finite):
        step = float(finite.max()) / WIDTH_BINS or 1.0
        sizes = (sizes / step).round() * step
    values, which = sizes.unique(return_inverse=True)
    total = sizes.shape[1] if weights is None else weights.sum()
    shares = [(sums_by(row, weights, len(values)).double() / total).tolist() for row in which]
    return {"size": values.tolist(), "robust": shares[0], "standard": shares[1]}


def coverage_table(name: str, kinds: Tensor, robust: Tensor, standard: Tensor, groups: Tensor | None = None) -> Columns:
    """The coverage of the rows of each kind."""
    present, rows = kinds.unique(return_counts=True)
    rates = [coverage_by_kind(kinds, hits, groups).coverage.tolist() for hits in (robust, standard)]
    return {name: present.tolist(), "rows": rows.tolist(), "robust": rates[0], "standard": rates[1]}


def label_table(scorer: Scorer, scored: ScoredShard, outcomes: list[Outcome], rules: list[SetRule]) -> Columns | None:
    """The coverage of robust and standard sets for each class, label or target. Masks have too many to list."""
    labels = scored.labels
    if labels is None or (scored.rows is not None and scored.outputs.target.shape[1] > _MOST_CELLS):
        return None
    if scored.rows is None:
        robust, standard = (outcome.covered for outcome in outcomes)
        return coverage_table("class", labels, robust, standard, scored.groups)
    by_cell = [scorer.covered_cells(scored.outputs, rule) for rule in rules]
    robust, standard = (scored.shard.gather(covered.byte())[scored.rows, labels] for covered in by_cell)
    return coverage_table(
        "class", labels, robust, standard, None if scored.groups is None else scored.groups[scored.rows]
    )


def stratum_table(scored: ScoredShard, robust: Outcome, standard: Outcome, of_targets: Tensor | None) -> Columns:
    """The coverage and the mean set size of each stratum that has a row whose weight `of_targets` is not 0."""
    assert scored.strata is not None
    assert scored.stratum_names is not None
    counts = slice(None) if of_targets is None else (of_targets > 0).to(scored.strata.device)
    groups = None if scored.groups is None else scored.groups[counts]
    table = coverage_table("stratum", scored.strata[counts], robust.covered[counts], standard.covered[counts], groups)
    for name, outcome in (("robust_size", robust), ("standard_size", standard)):
        strata, means, _ = coverage_by_kind(scored.strata, outcome.size, scored.groups)
        table[name] = means[torch.isin(strata, strata.new_tensor(table["stratum"]))].tolist()
    return {**table, "stratum": [scored.stratum_names[number] for number in table["stratum"]]}


def _row_scores(scored: ScoredShard) -> Tensor:
    """For a row with several scores, the largest."""
    if scored.rows is None:
        return scored.scores
    lowest = scored.scores.new_full((scored.shard.total,), -math.inf)
    return lowest.scatter_reduce_(0, scored.rows, scored.scores, "amax")


def hardest_table(calibration: Calibration, scored: ScoredShard, index: Tensor, candidates: Tensor) -> Columns:
    """The rows with the largest scores among the places `candidates`. Each process fills in those that it holds."""
    shard = scored.shard
    scores = _row_scores(scored)
    hardest_first = scores[candidates].argsort(descending=True, stable=True)
    chosen = candidates[hardest_first[:_HARDEST_ROWS]]
    slots, own = (chosen[:, None] == shard.places).nonzero().unbind(1)
    outputs = scored.outputs.take(own)
    examples = calibration.scorer.examples(outputs, scored.noise[own], calibration.rule_for(outputs))
    by_slot = {}
    for part in shard.processes.share(dict(zip(slots.tolist(), examples, strict=True))):
        by_slot.update(part)
    in_order = [by_slot[slot] for slot in range(len(chosen))]
    return {
        "index": shard.gather(index)[chosen].tolist(),
        "label": [target for target, _ in in_order],
        "set": [members for _, members in in_order],
        "score": scores[chosen].tolist(),
    }


class DirectionProfile(NamedTuple):
    """Coverage by percentile of the direction, the percentiles that bound the worst slab, and which rows are in it."""

    table: Columns
    worst_slab: list[float]
    is_inside: Tensor


def direction_profile(projection: Tensor, robust: Tensor, standard: Tensor, delta: float) -> DirectionProfile:
    n = len(projection)
    ordered = projection.sort().values
    below = torch.searchsorted(ordered, projection)
    above = torch.searchsorted(ordered, projection, right=True)
    bins = (below + above) * _PROFILE_BINS // (2 * n)
    centres = (bins + 0.5) * (100 / _PROFILE_BINS)
    is_inside = in_worst_slab(standard, projection, torch.ones_like(standard), delta)
    bounds = [100 * int(below[is_inside].min()) / n, 100 * int(above[is_inside].max()) / n]
    return DirectionProfile(coverage_table("percentile", centres, robust, standard), bounds, is_inside)


def rolling_table(robust: Outcome, standard: Outcome, online: Outcome, weights: Tensor | None) -> Columns:
    """The coverage of the rows up to each of some places, over a window of 400 rows or a fifth of all."""
    n = len(robust.covered)
    window = max(1, min(_ROLLING_WINDOW, n // 5))
    ends = torch.linspace(window, n, _ROLLING_POINTS, dtype=torch.float64, device="cpu").round().long().unique()
    if weights is None:
        weights = torch.ones(n, dtype=torch.float64, device="cpu")

    def in_windows(values: Tensor) -> Tensor:
        sums = torch.nn.functional.pad(running_sum(values), (1, 0))
        return sums[ends] - sums[ends - window]

    table: Columns = {"row": ends.tolist()}
    for name, outcome in (("robust", robust), ("standard", standard), ("online", online)):
        table[name] = (in_windows(outcome.covered.cpu() * weights) / in_windows(weights)).tolist()
    return table
