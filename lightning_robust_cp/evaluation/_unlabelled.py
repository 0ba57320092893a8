"""What a set of rows shows without its labels: the two alarms, and the rho that `adapt` would choose."""

from typing import NamedTuple

from torch import Tensor

from lightning_robust_cp.predictor import _adaptation
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._familiarity import UNFAMILIAR
from lightning_robust_cp.predictor._scored import ScoredShard


class ShiftReport(NamedTuple):
    metrics: dict[str, float]
    adapted: Calibration | None
    warnings: list[str]


def _are_unfamiliar(
    calibration: Calibration, scored: ScoredShard, difficulty: Tensor, is_sampled: Tensor
) -> bool | None:
    """None without embeddings on both sides."""
    embeddings = scored.outputs.embeddings
    shard = scored.shard
    if calibration.summary is None or embeddings is None:
        return None
    own = slice(None) if is_sampled.all() else is_sampled[shard.places]
    moments = calibration.summary.moments_of(embeddings[own], difficulty[shard.places][own])
    return calibration.summary.is_unfamiliar(shard.processes.sum(moments))


def watch_shift(calibration: Calibration, scored: ScoredShard, adapt: bool) -> ShiftReport:
    difficulty = scored.projection if scored.difficulty is None else scored.difficulty
    if difficulty is None or calibration.difficulty is None:
        return ShiftReport({}, None, [])
    histogram = calibration.histogram
    is_sampled = scored.one_row_of_each_unit(calibration.scorer.seed)
    shift = histogram.shift(histogram.count(difficulty[is_sampled]), calibration.divergence)
    is_exceeded = shift.exceeds(calibration.rho)
    metrics = {"observed_shift": shift.observed, "shift_exceeded": float(is_exceeded)}
    alarms = []
    # An adapted rho is meant to be smaller than the shift that it was fitted to.
    if is_exceeded and calibration.rho_source != "adapted":
        alarms.append(shift.describe_alarm(calibration.rho))
    are_unfamiliar = _are_unfamiliar(calibration, scored, difficulty, is_sampled)
    if are_unfamiliar is not None:
        metrics["unfamiliar"] = float(are_unfamiliar)
    if are_unfamiliar:
        alarms.append(UNFAMILIAR)
    if not adapt:
        return ShiftReport(metrics, None, alarms)
    refusal = _adaptation.why_not_adaptable(calibration)
    if refusal is not None:
        return ShiftReport(metrics, None, [*alarms, refusal])
    adapted = _adaptation.adapt(calibration, difficulty)
    metrics["adapted_rho"] = adapted.calibration.rho
    return ShiftReport(metrics, adapted.calibration, alarms + adapted.warnings)
