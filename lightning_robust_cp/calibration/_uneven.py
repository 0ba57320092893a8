"""The promise is an average. This finds the classes or targets whose poor coverage that average hides."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_robust_cp._math.devices import sums_by
from lightning_robust_cp._math.divergences import NAMED
from lightning_robust_cp._math.groups import coverage_by_kind
from lightning_robust_cp._tasks import CLASSIFICATION
from lightning_robust_cp._tasks.cells import CellTask
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._scored import ScoredShard
from lightning_robust_cp.predictor._threshold_table import first_few

# The pooled coverage of several targets hides one that falls this far, and this many standard errors, below it.
_CLEAR_GAP = 0.05
_CLEAR_STANDARD_ERRORS = 4

# A class is far below the target if it is missed this many times as often as alpha allows, or by this much more.
_FAR_FACTOR = 5
_FAR_GAP = 0.2
_FALSE_WARNING_RATE = 0.01  # for all classes together


def _uneven_targets(calibration: Calibration, scored: ScoredShard) -> str | None:
    if scored.outputs.cells is None or isinstance(calibration.task, CellTask):  # whose targets are not pooled
        return None
    cells = scored.shard.gather(scored.outputs.cells).cpu()
    covered = (calibration.scores <= calibration.standard_threshold).double()
    counts = cells.bincount()
    coverage = sums_by(cells, covered) / counts
    pooled = float(covered.mean())
    gap = (_CLEAR_STANDARD_ERRORS * (pooled * (1 - pooled) / counts.double()).sqrt()).clamp(min=_CLEAR_GAP)
    if not (coverage < pooled - gap).any():
        return None
    return (
        f"The {len(counts)} targets are pooled, and their coverage differs: standard sets cover them from "
        f"{coverage[counts > 0].min():.2f} to {coverage[counts > 0].max():.2f}. Set `per_target=True` to cover each, "
        "or `joint=True` for all at once."
    )


def _neglected_classes(alpha: float, scored: ScoredShard, covered: Tensor) -> list[tuple[float, int]]:
    """The coverage and the number of each class that is far below the target beyond chance, the worst first."""
    assert scored.labels is not None
    classes, coverage, _ = coverage_by_kind(scored.labels, covered, scored.groups)
    is_far = 1 - coverage > min(_FAR_FACTOR * alpha, alpha + _FAR_GAP)
    if not is_far.any():
        return []
    counts = coverage_by_kind(scored.labels, covered, scored.independent_units()).counts
    # Chernoff's bound, which holds also where each example or group is covered in part.
    surprising = math.log(len(classes) / _FALSE_WARNING_RATE)
    neglected = []
    for place in is_far.nonzero()[:, 0].tolist():
        share = float(coverage[place])
        if counts[place] * NAMED["kl"].between_coins(share, 1 - alpha) > surprising:
            neglected.append((share, int(classes[place])))
    return sorted(neglected)


def _uneven_classes(calibration: Calibration, scored: ScoredShard, names: Sequence[str] | None) -> str | None:
    alpha = calibration.options.alpha
    threshold = calibration.table.rule_for(scored.strata).threshold_at(slice(None), scored.scores.device)
    neglected = _neglected_classes(alpha, scored, (scored.scores[:, None] <= threshold)[:, 0])
    if neglected and calibration.options.non_empty:  # those sets hold more than the scores say
        rules = [calibration.rule_for(scored.outputs)]
        (own,) = calibration.scorer.outcomes(scored.outputs, scored.noise, scored.own_scores, rules)
        neglected = _neglected_classes(alpha, scored, scored.shard.gather(own.covered.byte()))
    if not neglected:
        return None
    listed = [f"class {label if names is None else repr(names[label])} at {share:.2f}" for share, label in neglected]
    message = (
        f"The target of {1 - alpha:g} is an average over all classes, and on the calibration rows the sets cover "
        f"{first_few(listed)}. Set `per_class=True` to cover each class."
    )
    thresholds = calibration.with_options(per_class=True).table.values.amax(dim=0)
    if rare := int(thresholds.isinf().sum()):
        message += f" With this data and rho, {rare} of the {len(thresholds)} classes would then be in every set"
        message += "." if calibration.strata is None else " of some stratum."
    return message


@torch.no_grad()
def uneven_coverage(calibration: Calibration, scored: ScoredShard, names: Sequence[str] | None = None) -> str | None:
    """The warning, if one is due. `scored` are the rows that calibrated. Every process must call it."""
    if not calibration.task.has_classes:
        return _uneven_targets(calibration, scored)
    if calibration.task != CLASSIFICATION or calibration.options.per_class:
        return None
    return _uneven_classes(calibration, scored, names)
