"""Tells a user why a threshold is infinite or unsteady, and what there is too little of."""

import math

from lightning_robust_cp._math.devices import sums_by
from lightning_robust_cp._math.quantiles import advise_on_too_few, explain_too_few, fewest_samples
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._storage import AbsentFunction
from lightning_robust_cp.predictor._threshold_table import first_few

_RULED_OUT = "an infinite score. Check for `-inf` logits or zero probabilities on true labels."
_FEWEST_MISSES = 10  # to be expected among the effective rows, for a threshold that is at all steady


def _unit(calibration: Calibration) -> str:
    """What counts as one sample."""
    return "row" if calibration.grouping is None else "group"


def _needed(calibration: Calibration) -> int | None:
    """The fewest samples for a finite threshold. None without the divergence, which a file does not hold."""
    if isinstance(calibration.divergence.f, AbsentFunction):
        return None
    options = calibration.options
    return fewest_samples(options.alpha, calibration.rho, calibration.divergence, options.confidence)


def _names_of_pools(calibration: Calibration, pools: list[int]) -> list[str]:
    strata = list((calibration.stratum_names or {}).values())
    label_word = "target" if calibration.options.per_target else "class"
    names = []
    for pool in pools:
        line, label = divmod(pool, calibration.pooling.sizes.shape[1])
        parts = [f"{label_word} {label}"] if calibration.is_by_label else []
        parts += [f"stratum {strata[line]!r}"] if strata else []
        names.append(" in ".join(parts) or "the calibration")
    return names


def _why_for_pools(calibration: Calibration, infinite: list[int]) -> str:
    pooling = calibration.pooling
    sizes = pooling.sizes.flatten().tolist()
    assert pooling.pools.of_scores is not None
    has_infinite_score = set(pooling.pools.of_scores[calibration.scores.isposinf()].tolist())
    needed = _needed(calibration)
    short = []
    ruled_out = []
    uneven = []
    for pool, name in zip(infinite, _names_of_pools(calibration, infinite), strict=True):
        if pool in has_infinite_score and sizes[pool] >= (needed or 0):
            ruled_out.append(name)
        elif calibration.weights is not None and sizes[pool] >= (needed or 0):
            uneven.append(name)
        else:
            short.append(f"{name} has {sizes[pool]}")
    several, result = "strata", "their sets hold everything"
    if calibration.is_by_label:
        several, result = "classes", "they are in every set"
    if calibration.options.per_target:
        several, result = "targets", "their intervals are infinite"
    if calibration.is_by_label and calibration.strata is not None:
        several, result = f"{several} within strata", f"{result} there"
    reasons = []
    if short:
        units = f"{_unit(calibration)}s"
        reasons.append(
            f"{len(short)} of {len(sizes)} {several} have too few calibration {units}, so their thresholds are "
            f"infinite and {result}: {first_few(short)}. {advise_on_too_few(needed, f'{units} for each')}"
        )
    if ruled_out:
        reasons.append(f"The threshold is infinite for {first_few(ruled_out)}, where too many rows have {_RULED_OUT}")
    if uneven:
        reasons.append(
            f"The `weights` are so uneven that the effective sample size of {first_few(uneven)} is too small for a new "
            "row of the largest weight, or without one: its threshold is infinite. Use more rows, or raise alpha."
        )
    return " ".join(reasons)


def why_infinite(calibration: Calibration) -> str | None:
    """What the user must be told if some labels are in every set."""
    options = calibration.options
    n = calibration.grouped.n
    if calibration.rho == math.inf:
        return "rho is infinite, so every set holds everything."
    if calibration.cutoffs.order > n and calibration.strata is None:
        too_few = explain_too_few(n, _needed(calibration), options.alpha, calibration.rho, options.confidence)
        return f"{too_few} Each {_unit(calibration)} counts as one sample, if it has {calibration.task.target_name}."
    thresholds = calibration.table.values[: None if calibration.strata is None else -1]
    infinite = thresholds.flatten().isposinf().nonzero()[:, 0].tolist()
    if not infinite:
        return None
    if calibration.cutoffs.levels is None and not calibration.is_by_label:
        return f"The threshold is infinite, so every set holds everything: too many calibration rows have {_RULED_OUT}"
    return _why_for_pools(calibration, infinite)


def why_unsteady(calibration: Calibration) -> str | None:
    """What the user must be told if the weights leave few rows that count: Kish's effective sample size."""
    if calibration.weights is None:
        return None
    pooling = calibration.pooling
    masses, of_scores, count = pooling.pools.masses, pooling.pools.of_scores, pooling.pools.count
    assert masses is not None
    assert of_scores is not None
    squares = sums_by(of_scores, masses * calibration.weights / calibration.weights.max(), count)
    effective = (sums_by(of_scores, masses, count) ** 2 / squares).nan_to_num(0)
    sizes = pooling.sizes.flatten()
    few = ((effective < _FEWEST_MISSES / calibration.options.alpha) & (effective < sizes / 2)).nonzero()[:, 0].tolist()
    if not few:
        return None
    names = _names_of_pools(calibration, few)
    listed = [f"{effective[pool]:.3g} of {sizes[pool]} in {name}" for pool, name in zip(few, names, strict=True)]
    return (
        f"The `weights` leave a small effective sample size: {first_few(listed)}. Coverage holds on average, but "
        f"varies widely from one calibration to the next. Use more {_unit(calibration)}s where the weights are large."
    )
