"""How robust and standard sets do on labelled data."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._core import adaptation, breakdowns
from lightning_robust_cp._core.breakdowns import Table
from lightning_robust_cp._core.outcomes import Outcome, outcomes
from lightning_robust_cp._core.record import Record
from lightning_robust_cp._core.rows import Rows, is_labelled, to_rows
from lightning_robust_cp._core.values import TooFewRows, check_rows
from lightning_robust_cp.functional._density_ratio import Histogram
from lightning_robust_cp.functional._distributed import Shard
from lightning_robust_cp.functional._divergences import worst_case_coverage
from lightning_robust_cp.functional._numerics import to_exact
from lightning_robust_cp.functional._random import Stream, first_half
from lightning_robust_cp.functional._slabs import in_worst_slab
from lightning_robust_cp.predictor import RobustPredictor

__all__ = ["Evaluation", "evaluate"]

_HARDEST_ROWS = 20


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


def _mean(values: Tensor) -> float:
    return float(to_exact(values).mean())


def _watch_shift(record: Record, difficulty: Tensor, adapt: bool) -> tuple[dict[str, float], list[Record], list[str]]:
    """Figures, the adapted record if it is wanted, and warnings. Labels never reach this function."""
    histogram = Histogram.of(record.reference_difficulty()[0])
    shift = histogram.shift(histogram.count(difficulty), record.divergence)
    exceeded = shift.exceeds(record.rho)
    # An adapted rho is meant to be smaller than the shift that it was fitted to.
    alarms = [shift.alarm(record.rho)] if exceeded and record.rho_source != "adapted" else []
    metrics = {"observed_shift": shift.observed, "shift_exceeded": float(exceeded)}
    if not adapt:
        return metrics, [], alarms
    adapted, notes = adaptation.adapt(record, difficulty)
    return {**metrics, "adapted_rho": adapted.rho}, [adapted], alarms + notes


def _cross_fit_slab_coverage(covered: Tensor, projection: Tensor, record: Record) -> float:
    """Each half of the rows chooses the slab on which the other half is measured."""
    half = first_half(torch.arange(len(covered), device=covered.device), record.scorer.seed + 1)
    measured = [covered[in_worst_slab(covered, projection, choose, record.delta) & ~choose] for choose in (half, ~half)]
    return _mean(torch.cat(measured) if any(map(len, measured)) else covered)


def _price_table(record: Record, rhos: list[float], at_rhos: list[Outcome], metrics: dict[str, float]) -> Table:
    table: Table = {"rho": rhos, "set_size": [_mean(outcome.size) for outcome in at_rhos]}
    for name, key in (("robust", "coverage"), ("standard", "standard_coverage")):
        table[name] = [worst_case_coverage(metrics[key], rho, record.divergence) for rho in rhos]
    return table


@torch.no_grad()
def evaluate_shard(
    record: Record, rows: Rows, shard: Shard, index: Tensor, *, in_sample: bool = False, adapt: bool = False
) -> Evaluation:
    """Evaluate on the rows of all ranks. `index` names each local row; `in_sample` says that they calibrated."""
    if shard.total == 0:
        raise TooFewRows("There are no rows to evaluate on. Pass rows whose target is not `ignore_index`.")
    scorer = record.scorer
    noise = scorer.noise(shard.rows, Stream.CALIBRATION if in_sample else Stream.EVALUATION)
    with shard.ranks.failing_together():
        check_rows(rows, scorer, record.logits_inferred)
        scores, difficulty = scorer.scores(rows.preds, rows.target, noise)
        projection = None if record.direction is None or rows.embeddings is None else record.direction(rows.embeddings)
    projection = None if projection is None else shard.gather(projection)
    difficulty = projection if difficulty is None else shard.gather(difficulty)

    metrics: dict[str, float] = {}
    compared = [record, record.standard()]
    if not in_sample and difficulty is not None and record.difficulty is not None:
        metrics, adapted, notes = _watch_shift(record, difficulty, adapt)
        compared += adapted
        for note in notes if shard.ranks.rank == 0 else ():
            warnings.warn(note, stacklevel=4)
    rhos = breakdowns.rho_grid(record)
    found = outcomes(compared + [record.changed(rho=rho) for rho in rhos], rows, shard, noise, scores)
    robust, standard = found[:2]
    for name, outcome in zip(("", "standard_", "adapted_"), found[: len(compared)], strict=False):
        metrics.update({f"{name}coverage": _mean(outcome.covered), f"{name}set_size": _mean(outcome.size)})
    metrics["robust_coverage"] = worst_case_coverage(metrics["coverage"], record.rho, record.divergence)
    metrics["empty_rate"] = _mean(robust.empty)
    tables = {
        "price": _price_table(record, rhos, found[len(compared) :], metrics),
        "set_sizes": breakdowns.size_table(robust, standard, scorer.task),
    }
    if scorer.task == "classification":
        labels = shard.gather(rows.target).long()
        tables["classes"] = breakdowns.coverage_table("class", labels, robust.covered, standard.covered)

    places, worst_slab = torch.arange(shard.total, device=scores.device), None
    if in_sample:  # a direction flatters the rows that it was fitted on
        places = places[~first_half(places, scorer.seed)]
    if projection is not None and len(places) > 1:
        along, hits = projection[places], (robust.covered[places], standard.covered[places])
        for name, covered in zip(("", "standard_"), hits, strict=True):
            metrics[f"{name}worst_slab_coverage"] = _cross_fit_slab_coverage(covered, along, record)
        tables["direction"], worst_slab, inside = breakdowns.direction_profile(along, *hits, record.delta)
        all_scores, in_slab = shard.gather(scores), places[inside]
        chosen = in_slab[all_scores[in_slab].argsort(descending=True, stable=True)[:_HARDEST_ROWS]]
        tables["hardest"] = {
            "index": shard.gather(index)[chosen].tolist(),
            **breakdowns.labels_and_sets(record, rows, shard, noise, chosen),
            "score": all_scores[chosen].tolist(),
        }
    return Evaluation(scorer.task, shard.total, record.alpha, record.rho, metrics, tables, worst_slab)
