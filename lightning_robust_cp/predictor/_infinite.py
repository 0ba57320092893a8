"""Tells a user why a threshold is infinite, and what there is too little of."""

import math
from collections.abc import Sequence

from lightning_robust_cp._math.groups import GroupedScores
from lightning_robust_cp._math.quantiles import advise_on_too_few, explain_too_few, fewest_samples
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._storage import AbsentFunction

_MOST_NAMED = 5
_RULED_OUT = "an infinite score. Check for `-inf` logits or zero probabilities on true labels."


def first_few(texts: Sequence[str]) -> str:
    """The start of a list, as text."""
    shown = ", ".join(texts[:_MOST_NAMED])
    return shown if len(texts) <= _MOST_NAMED else f"{shown} and {len(texts) - _MOST_NAMED} more"


def _unit(calibration: Calibration) -> str:
    """What counts as one sample."""
    return "row" if calibration.grouping is None else "group"


def _needed(calibration: Calibration) -> int | None:
    """The fewest samples for a finite threshold. None without the divergence, which a file does not hold."""
    if isinstance(calibration.divergence.f, AbsentFunction):
        return None
    options = calibration.options
    return fewest_samples(options.alpha, calibration.rho, calibration.divergence, options.confidence)


def _why_for_labels(calibration: Calibration, by_label: list[GroupedScores], infinite: list[int]) -> str:
    one, several, result = "class", "classes", "they are in every set"
    if calibration.options.per_target:
        one, several, result = "target", "targets", "their intervals are infinite"
    short = []
    ruled_out = []
    for label in infinite:
        if by_label[label].scores.isposinf().any():
            ruled_out.append(f"{one} {label}")
        else:
            short.append(f"{one} {label} has {by_label[label].n}")
    reasons = []
    if short:
        units = f"{_unit(calibration)}s"
        advice = advise_on_too_few(_needed(calibration), f"{units} for each")
        reasons.append(
            f"{len(short)} of {len(by_label)} {several} have too few calibration {units}, so their thresholds are "
            f"infinite and {result}: {first_few(short)}. {advice}"
        )
    if ruled_out:
        reasons.append(f"The threshold is infinite for {first_few(ruled_out)}, where too many rows have {_RULED_OUT}")
    return " ".join(reasons)


def why_infinite(calibration: Calibration) -> str | None:
    """What the user must be told if some labels are in every set."""
    options = calibration.options
    n = calibration.grouped.n
    if calibration.rho == math.inf:
        return "rho is infinite, so every set holds everything."
    if calibration.cutoffs.order > n:
        too_few = explain_too_few(n, _needed(calibration), options.alpha, calibration.rho, options.confidence)
        return f"{too_few} Each {_unit(calibration)} counts as one sample, if it has {calibration.task.target_name}."
    class_thresholds = calibration.cutoffs.class_thresholds
    if class_thresholds is None:
        if calibration.threshold < math.inf:
            return None
        return f"The threshold is infinite, so every set holds everything: too many calibration rows have {_RULED_OUT}"
    infinite = class_thresholds.isposinf().nonzero()[:, 0].tolist()
    if not infinite:
        return None
    return _why_for_labels(calibration, calibration.by_label() or [], infinite)
