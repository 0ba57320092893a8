"""An empty set is a certain miss, and shows without a label."""

import math

from torch import Tensor

from lightning_robust_cp._math.divergences import NAMED
from lightning_robust_cp._tasks import CLASSIFICATION
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.scores._registry import describe_score

_FALSE_ALARM_RATE = 0.01
_NEVER_EMPTY = ("absolute", "normalized", "learned_spread", "upper", "lower")
_GROWING_SCORES = ("aps", "raps", "saps")


def can_miss_by_being_empty(calibration: Calibration) -> bool:
    """With several labels, an empty set is right for an example that has none."""
    if calibration.options.non_empty:
        return False
    if calibration.task.has_classes:
        return calibration.task == CLASSIFICATION
    return describe_score(calibration.scorer.score)["name"] not in _NEVER_EMPTY


def are_empty(calibration: Calibration, sets: Tensor) -> Tensor:
    """For each row of what the predictor returned, in order. With `joint`, one empty interval misses the row."""
    if calibration.task.has_classes:
        is_last = calibration.class_dim != 1 and sets.shape[-1] == calibration.scorer.num_classes
        return ~sets.any(dim=-1 if is_last else 1)
    is_empty = sets[..., 0] > sets[..., 1]
    return is_empty.reshape(len(sets), -1).any(dim=1) if calibration.options.joint else is_empty


def too_many_empty(calibration: Calibration, share: float, examples: int) -> str | None:
    """A warning, if more than alpha of the sets of so many independent `examples` are empty, beyond chance."""
    alpha = calibration.options.alpha
    if not can_miss_by_being_empty(calibration) or not share > alpha:
        return None
    # Chernoff's bound, which holds also where a part of each example's sets is empty.
    if examples * NAMED["kl"].between_coins(min(share, 1.0), alpha) <= -math.log(_FALSE_ALARM_RATE):
        return None
    fix = "Set `non_empty=True`, which fills them but promises no more."
    if calibration.task.has_classes and describe_score(calibration.scorer.score)["name"] not in _GROWING_SCORES:
        fix = 'Calibrate with `score="aps", max_growth=2`, whose sets grow where the model is unsure.'
    return (
        f"{share:.0%} of the sets are empty, and each of those is a miss. So coverage is at most {1 - share:.2f}, "
        f"for a target of {1 - alpha:g}. {fix}"
    )
