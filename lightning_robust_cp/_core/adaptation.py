"""Sizing rho to the shift that unlabelled deployment rows show.

Assumption: at equal difficulty, scores are distributed in deployment as in calibration, up to a small residual
shift. Calibration scores reweighted to the deployment's difficulty then stand for the deployment's scores.
"""

import math

import numpy as np
from torch import Tensor

from lightning_robust_cp._core.record import Record
from lightning_robust_cp.functional._density_ratio import Histogram, matching_weights
from lightning_robust_cp.functional._divergences import NAMED, robust_level
from lightning_robust_cp.functional._quantiles import rho_for_threshold

_FEW_ROWS = 100
# One number never explains a shift fully, however many rows there are. This is about one point of coverage.
_SMALLEST_RADIUS = 0.001
# At this chi2 divergence the weights halve the effective size of the calibration set.
_LARGE_SHIFT = 0.5


def adapt(record: Record, deployed: Tensor, residual_rho: float | None = None) -> tuple[Record, list[str]]:
    """The record with a rho that fits the difficulty of the `deployed` rows, and what its user must be warned of."""
    reference, scores = record.reference_difficulty()
    deployed = deployed.to(reference)
    n, m, notes = len(reference), len(deployed), []
    weights, histogram = matching_weights(reference, deployed), Histogram.of(reference)
    shift = histogram.shift(histogram.count(deployed), NAMED["chi2"])

    outside = float(((deployed < reference.min()) | (deployed > reference.max())).double().mean())
    if outside > 0.01 + 8 / n + 3 / m:  # by chance, about 2 / n are
        notes.append(
            f"{outside:.0%} of the deployment rows are outside the range of difficulty seen in calibration. They "
            "count as missed, so the sets are conservative. Calibrate on labelled deployment data if you can."
        )
    else:
        outside = 0.0
    if m < _FEW_ROWS:
        notes.append(
            f"{m} deployment rows are too few to measure a shift, so the sets are conservative. "
            f"Pass at least {_FEW_ROWS}."
        )
    conservative = bool(notes)
    # A chi2 ball of radius z^2 / (2 n) is a confidence interval of z standard errors around a coverage. Here z = 2.
    concentration = float(weights.square().sum())
    radius = max(2 * (concentration + 1 / m), _SMALLEST_RADIUS)
    if not conservative:
        # What the weights leave unexplained is taken to be no larger than the shift that stands out from noise.
        radius = min(radius, max(shift.divergence - float(np.quantile(shift.noise, 0.95)), 0.0))
        if shift.observed > _LARGE_SHIFT and residual_rho is None:
            notes.append(
                f"The deployment rows have shifted far (chi2 {shift.observed:.2f}). The model may now be wrong more "
                "often than its outputs say, which `adapt` cannot see. Check coverage on some labelled rows, or "
                "allow for it with `residual_rho`."
            )

    level = robust_level(1 - record.alpha, radius)
    level = robust_level(level, residual_rho, record.divergence) if residual_rho else level
    ordered, order = scores.sort()
    # As in weighted conformal prediction, the new row itself takes a typical weight and counts as missed.
    covered = weights[order].cumsum(0) * (1 - outside) / (1 + concentration)
    rank = int((covered < level).sum())
    if rank == n and not conservative:
        notes.append(
            "Too few calibration rows resemble the deployment rows to confirm the coverage, so the threshold is the "
            "largest calibration score. Calibrate on more rows, or raise alpha."
        )
    threshold = ordered[rank] if rank < n else record.scores.max()
    rho = rho_for_threshold(record.scores, threshold, record.alpha, record.divergence)
    if conservative or rank == n:
        rho = math.inf if outside >= record.alpha else max(rho, record.rho)
    return record.changed(rho=rho, rho_source="adapted"), notes
