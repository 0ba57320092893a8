"""Sizing rho to the shift that unlabelled deployment rows show. This goes beyond the paper.

Assumption: at equal difficulty, scores are distributed in deployment as in calibration, up to a small residual
shift. Calibration scores reweighted to the deployment's difficulty then stand for the deployment's scores.

The threshold is their robust quantile at a small chi2 radius, for what one number leaves unexplained. It is never below
the standard threshold. With few deployment rows, or some outside the calibration's range, rho is never lowered.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lightning_robust_cp._math.density_ratio import Histogram, matching_weights
from lightning_robust_cp._math.divergences import NAMED, level_before_shift
from lightning_robust_cp._math.pools import Pools
from lightning_robust_cp._math.quantiles import rho_for_score
from lightning_robust_cp.predictor._calibration import Calibration

_FEW_ROWS = 100
# One number never explains a shift fully, however many rows there are. This is about one point of coverage.
_SMALLEST_RADIUS = 0.001
# At this chi2 divergence the weights halve the effective size of the calibration set.
_LARGE_SHIFT = 0.5


class Adapted(NamedTuple):
    calibration: Calibration
    warnings: list[str]


def _share_outside(reference: Tensor, deployed: Tensor) -> float:
    """The share of deployed rows beyond the reference's range, or 0 if chance explains it. About 2 / n are."""
    share = float(((deployed < reference.min()) | (deployed > reference.max())).double().mean())
    return share if share > 0.01 + 8 / len(reference) + 3 / len(deployed) else 0.0


def _reasons_for_caution(outside: float, count: int) -> list[str]:
    reasons = []
    if outside:
        reasons.append(
            f"{outside:.0%} of the deployment rows are outside the range of difficulty seen in calibration. They "
            "count as missed, so the sets are conservative. Calibrate on labelled deployment data if you can."
        )
    if count < _FEW_ROWS:
        reasons.append(
            f"{count} deployment rows are too few to measure a shift, so the sets are conservative. "
            f"Pass at least {_FEW_ROWS}."
        )
    return reasons


def why_not_adaptable(calibration: Calibration) -> str | None:
    """The reweighting needs one independent score for each row."""
    if calibration.weights is not None:
        return "`adapt` does not support `weights`, which already say what the shift is. Set rho to a number."
    if calibration.groups is None and calibration.strata is None:
        return None
    option = "`groups`"
    if calibration.strata is not None:
        option = "`strata`"
    elif calibration.grouping is None:
        option = "`per_target`" if calibration.options.per_target else f"`task={calibration.task.name!r}`"
    return f"`adapt` does not support {option}. Set rho to a number, or use `predictor.online()` once labels arrive."


def adapt(calibration: Calibration, deployed: Tensor, residual_rho: float | None = None) -> Adapted:
    """The calibration with a rho that fits the difficulty of the `deployed` rows."""
    alpha = calibration.options.alpha
    difficulty = calibration.known_difficulty()
    reference = difficulty[~difficulty.isnan()]
    scores = calibration.scores[~difficulty.isnan()]
    deployed = deployed.to(reference)
    weights = matching_weights(reference, deployed)
    outside = _share_outside(reference, deployed)
    warnings = _reasons_for_caution(outside, len(deployed))
    is_cautious = bool(warnings)

    # A chi2 ball of radius z^2 / (2 n) is a confidence interval of z standard errors around a coverage. Here z = 2.
    concentration = float(weights.square().sum())
    radius = max(2 * (concentration + 1 / len(deployed)), _SMALLEST_RADIUS)
    if not is_cautious:
        histogram = Histogram.of(reference)
        shift = histogram.shift(histogram.count(deployed), NAMED["chi2"])
        # What the weights leave unexplained is taken to be no larger than the shift that stands out from noise.
        radius = min(radius, max(shift.divergence - float(np.quantile(shift.noise, 0.95)), 0.0))
        if shift.observed > _LARGE_SHIFT and residual_rho is None:
            warnings.append(
                f"The deployment rows have shifted far (chi2 {shift.observed:.2f}). The model may now be wrong more "
                "often than its outputs say, which `adapt` cannot see. Check coverage on some labelled rows, or "
                "allow for it with `residual_rho`."
            )
    level = level_before_shift(1 - alpha, radius, NAMED["chi2"])
    if residual_rho:
        level = level_before_shift(level, residual_rho, calibration.divergence)

    # As in weighted conformal prediction, the new row itself takes a typical weight and counts as missed.
    level_inside = level / (1 - outside) if outside < 1 else math.inf
    threshold = Pools(scores, weights).threshold_at(level_inside, new_mass=concentration)
    is_reached = bool(threshold <= scores.max())
    if not is_reached and not is_cautious:
        warnings.append(
            "Too few calibration rows resemble the deployment rows to confirm the coverage, so the threshold is the "
            "largest calibration score. Calibrate on more rows, or raise alpha."
        )
    threshold = threshold.minimum(calibration.scores.max())
    rho = rho_for_score(calibration.scores, float(threshold), alpha, calibration.divergence)
    if outside >= alpha:
        rho = math.inf
    elif is_cautious or not is_reached:
        rho = max(rho, calibration.rho)
    return Adapted(calibration.with_rho(rho, "adapted"), warnings)
