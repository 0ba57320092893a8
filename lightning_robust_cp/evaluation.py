"""How robust and standard sets do on labelled data."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp import _adaptation
from lightning_robust_cp._record import Record
from lightning_robust_cp._rows import Rows, is_labelled, to_rows
from lightning_robust_cp._scorer import members
from lightning_robust_cp._values import TooFewRows, check_rows
from lightning_robust_cp.functional._density_ratio import Histogram
from lightning_robust_cp.functional._distributed import Shard
from lightning_robust_cp.functional._divergences import worst_case_coverage
from lightning_robust_cp.functional._numerics import no_autocast, to_exact
from lightning_robust_cp.functional._quantiles import rho_for_rank
from lightning_robust_cp.functional._random import Stream, first_half
from lightning_robust_cp.functional._slabs import in_worst_slab
from lightning_robust_cp.predictor import RobustPredictor

__all__ = ["Evaluation", "evaluate"]

_CURVE_POINTS = 12
_PROFILE_BINS = 10
_WIDTH_BINS = 20
_HARDEST_ROWS = 20

Table = dict[str, list[Any]]


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`, in builtins. The functions of `reporting` draw it.

    Attributes:
        metrics: The figures that the callback logs for a stage, such as `coverage` and `standard_coverage`.
        tables: Columns by name, under `price`, `set_sizes`, and where they apply `classes`, `direction`, `hardest`.
        worst_slab: The first and last percentile of the worst direction between which standard sets do worst.
    """

    task: str
    rows: int
    alpha: float
    rho: float
    metrics: dict[str, float]
    tables: dict[str, Table] = field(repr=False)
    worst_slab: list[float] | None = field(repr=False)


def evaluate(predictor: RobustPredictor, preds: Any, target: Any, embeddings: Any = None) -> Evaluation:
    """Compare the predictor's sets with standard conformal sets on labelled data.

    With `embeddings`, it also follows the worst direction that calibration fitted.

    >>> from lightning_robust_cp import calibrate
    >>> predictor = calibrate(torch.zeros(99), torch.arange(1.0, 100.0), rho=0.01)
    >>> metrics = evaluate(predictor, torch.zeros(100), torch.arange(5.0, 105.0)).metrics
    >>> metrics["standard_coverage"], metrics["coverage"]
    (0.86, 0.9)
    """
    record = predictor._record
    rows = to_rows(preds, target, embeddings, predictor.task, record.class_dim)
    index = is_labelled(rows, predictor.task, record.ignore_index).nonzero()[:, 0]
    rows = rows if len(index) == len(rows.target) else rows.take(index)
    return evaluate_shard(record, rows, Shard.whole(len(index), index.device), index)


class _Outcome(NamedTuple):
    """What one predictor's sets are like, for each of all rows."""

    covered: Tensor
    size: Tensor
    empty: Tensor


def _mean(values: Tensor) -> float:
    return float(to_exact(values).mean())


def _interval_sizes(record: Record, preds: Tensor) -> Tensor:
    """Widths, negative for empty intervals."""
    return record.scorer.intervals(preds, record.threshold, record.non_empty).diff(dim=1)[:, 0]


def _outcomes(
    records: list[Record], others: list[Record], rows: Rows, shard: Shard, noise: Tensor, scores: Tensor
) -> tuple[list[_Outcome], list[float]]:
    """The outcome of each of `records`, and the mean size alone of each of `others`, in one pass over the rows."""
    scorer, device = records[0].scorer, rows.preds.device
    if scorer.task == "regression":
        covered = [scores <= record.threshold for record in records]
        sizes = [_interval_sizes(record, rows.preds) for record in records]
        totals = torch.stack([_interval_sizes(record, rows.preds).clamp(min=0).sum() for record in others])
    else:
        covered, sizes = (
            [torch.empty_like(scores, dtype=dtype) for _ in records] for dtype in (torch.bool, scores.dtype)
        )
        totals, labels = scores.new_zeros(len(others)), rows.target.long()[:, None]
        cuts = [record.cut(device) for record in records + others]
        for part, log_probs, label_scores in scorer.label_scores(rows.preds, noise):
            for number, record in enumerate(records + others):
                sets = members(label_scores, log_probs, cuts[number], record.non_empty)
                if number < len(records):
                    covered[number][part], sizes[number][part] = sets.gather(1, labels[part])[:, 0], sets.sum(dim=1)
                else:
                    totals[number - len(records)] += sets.count_nonzero()
    outcomes = []
    for hits, size in zip(covered, map(shard.gather, sizes), strict=True):
        empty = size < 0 if scorer.task == "regression" else size == 0
        outcomes.append(_Outcome(shard.gather(hits.byte()).bool(), size.clamp(min=0), empty))
    return outcomes, (shard.ranks.sum(totals) / shard.total).tolist()


def rho_grid(record: Record) -> list[float]:
    """Radii from 0 to past the record's own, as far as the calibration rows give finite thresholds."""
    n = len(record.scores)
    largest = min(2 * record.rho or 0.05, rho_for_rank(n, n, record.alpha, record.divergence)) or 0.05
    grid = {largest * (step / _CURVE_POINTS) ** 2 for step in range(_CURVE_POINTS + 1)}
    return sorted(grid | ({record.rho} if record.rho < math.inf else set()))


def _size_table(robust: _Outcome, standard: _Outcome, task: str) -> Table:
    sizes = torch.stack([robust.size, standard.size]).cpu()
    finite = sizes[sizes.isfinite()]
    if task == "regression" and len(finite):
        step = float(finite.max()) / _WIDTH_BINS or 1.0
        sizes = (sizes / step).round() * step
    values, which = sizes.unique(return_inverse=True)
    shares = [(row.bincount(minlength=len(values)).double() / len(row)).tolist() for row in which]
    return {"size": values.tolist(), "robust": shares[0], "standard": shares[1]}


def _coverage_table(name: str, group: Tensor, robust: Tensor, standard: Tensor) -> Table:
    values, which, counts = group.cpu().unique(return_inverse=True, return_counts=True)
    rates = [(which.bincount(hits.cpu().double()) / counts).tolist() for hits in (robust, standard)]
    return {name: values.tolist(), "rows": counts.tolist(), "robust": rates[0], "standard": rates[1]}


def _cross_fit_slab_coverage(covered: Tensor, projection: Tensor, record: Record) -> float:
    """Each half of the rows chooses the slab on which the other half is measured."""
    half = first_half(torch.arange(len(covered), device=covered.device), record.scorer.seed + 1)
    measured = [covered[in_worst_slab(covered, projection, choose, record.delta) & ~choose] for choose in (half, ~half)]
    return _mean(torch.cat(measured) if any(map(len, measured)) else covered)


def _hardest_table(record: Record, rows: Rows, shard: Shard, noise: Tensor, chosen: Tensor) -> Table:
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


def _watch_shift(record: Record, difficulty: Tensor, adapt: bool) -> tuple[dict[str, float], Record | None, list[str]]:
    """What can be said without labels, which never reach this function."""
    histogram = Histogram.of(record.reference_difficulty()[0])
    shift = histogram.shift(histogram.count(difficulty), record.divergence)
    exceeded = shift.exceeds(record.rho)
    adapted, notes = _adaptation.adapt(record, difficulty) if adapt else (None, [])
    metrics = {"observed_shift": shift.observed, "shift_exceeded": float(exceeded)}
    return metrics, adapted, [shift.alarm(record.rho), *notes] if exceeded else notes


@torch.no_grad()
def evaluate_shard(
    record: Record, rows: Rows, shard: Shard, index: Tensor, *, in_sample: bool = False, adapt: bool = False
) -> Evaluation:
    """Evaluate on the rows of all ranks. `index` names each local row; `in_sample` says that they calibrated."""
    if shard.total == 0:
        raise TooFewRows("There are no rows to evaluate on. Pass rows whose target is not `ignore_index`.")
    scorer, device = record.scorer, rows.preds.device
    noise = scorer.noise(shard.rows, Stream.CALIBRATION if in_sample else Stream.EVALUATION)
    with no_autocast(device):
        with shard.ranks.failing_together():
            check_rows(rows, scorer, record.logits_inferred)
            scores, difficulty = scorer.scores(rows.preds, rows.target, noise)
            projection = (
                None if record.direction is None or rows.embeddings is None else record.direction(rows.embeddings)
            )
        projection = None if projection is None else shard.gather(projection)
        difficulty = projection if difficulty is None else shard.gather(difficulty)
        watched: dict[str, float] = {}
        adapted = None
        if not in_sample and difficulty is not None and record.difficulty is not None:
            watched, adapted, notes = _watch_shift(record, difficulty, adapt)
            for note in notes if shard.ranks.rank == 0 else ():
                warnings.warn(note, stacklevel=3)

        plain = record.standard()
        rhos, records = rho_grid(record), [record, plain] if adapted is None else [record, plain, adapted]
        outcomes, sizes = _outcomes(records, [record.changed(rho=rho) for rho in rhos], rows, shard, noise, scores)
        robust, standard = outcomes[:2]
        metrics = {}
        for name, outcome in zip(("", "standard_", "adapted_"), outcomes, strict=False):
            metrics.update({f"{name}coverage": _mean(outcome.covered), f"{name}set_size": _mean(outcome.size)})
        metrics["robust_coverage"] = worst_case_coverage(metrics["coverage"], record.rho, record.divergence)
        metrics["empty_rate"] = _mean(robust.empty)
        metrics.update(watched if adapted is None else {**watched, "adapted_rho": adapted.rho})

        price: Table = {"rho": rhos, "set_size": sizes}
        for name, key in (("robust", "coverage"), ("standard", "standard_coverage")):
            price[name] = [worst_case_coverage(metrics[key], rho, record.divergence) for rho in rhos]
        tables = {"price": price, "set_sizes": _size_table(robust, standard, scorer.task)}
        if scorer.task == "classification":
            tables["classes"] = _coverage_table(
                "class", shard.gather(rows.target).long(), robust.covered, standard.covered
            )

        # A direction flatters the rows that it was fitted on.
        places = torch.arange(shard.total, device=device)
        places = places[~first_half(places, scorer.seed)] if in_sample else places
        worst_slab = None
        if projection is not None and len(places) > 1:
            along, hits = projection[places], (robust.covered[places], standard.covered[places])
            for name, covered in zip(("", "standard_"), hits, strict=True):
                metrics[f"{name}worst_slab_coverage"] = _cross_fit_slab_coverage(covered, along, record)
            tables["direction"], worst_slab, inside = _profile(along, *hits, record.delta)
            all_scores, in_slab = shard.gather(scores), places[inside]
            chosen = in_slab[all_scores[in_slab].argsort(descending=True, stable=True)[:_HARDEST_ROWS]]
            tables["hardest"] = {
                "index": shard.gather(index)[chosen].tolist(),
                **_hardest_table(record, rows, shard, noise, chosen),
                "score": all_scores[chosen].tolist(),
            }
    return Evaluation(scorer.task, shard.total, record.alpha, record.rho, metrics, tables, worst_slab)


def _profile(projection: Tensor, robust: Tensor, standard: Tensor, delta: float) -> tuple[Table, list[float], Tensor]:
    """Coverage by percentile of the direction, the percentiles that bound the worst slab, and which rows are in it."""
    ordered, n = projection.sort().values, len(projection)
    below, above = torch.searchsorted(ordered, projection), torch.searchsorted(ordered, projection, right=True)
    centres = ((below + above) * _PROFILE_BINS // (2 * n) + 0.5) * (100 / _PROFILE_BINS)
    inside = in_worst_slab(standard, projection, torch.ones_like(standard), delta)
    bounds = [100 * int(below[inside].min()) / n, 100 * int(above[inside].max()) / n]
    return _coverage_table("percentile", centres, robust, standard), bounds, inside
