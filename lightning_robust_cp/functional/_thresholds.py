"""From rho to a threshold, and back."""

import warnings

import torch  # noqa: F401 (for the examples)
from torch import Tensor

from lightning_robust_cp._checks import (
    TensorLike,
    as_vector,
    check_fraction,
    check_non_negative,
    check_threshold,
    resolve_divergence,
)
from lightning_robust_cp._math.divergences import DivergenceLike
from lightning_robust_cp._math.pools import Pools
from lightning_robust_cp._math.quantiles import (
    explain_too_few,
    fewest_samples,
    rho_for_score,
    robust_order,
)


def robust_threshold(
    scores: TensorLike,
    alpha: float,
    rho: float,
    divergence: DivergenceLike = "chi2",
    *,
    confidence: float | None = None,
) -> Tensor:
    """Find the threshold that covers `1 - alpha` under every shift of the scores within `rho`.

    It is the k-th smallest of the n scores, with `k = ceil((n + 1) * robust_level(1 - alpha, rho))`: the quantile of
    Proposition 1, corrected for a finite sample.

    Args:
        scores: The calibration scores (n,).
        alpha: The share of targets that sets may miss.
        rho: The size of the shift.
        divergence: As for `worst_case_coverage`.
        confidence: Make coverage hold with this probability over the draw of the scores, not only on average.

    Returns:
        A scalar tensor. If k > n it is infinite, with a warning.

    Raises:
        ValueError: If `scores` is empty or holds NaN, or an argument is out of range.

    Examples:
        >>> robust_threshold(torch.arange(1.0, 100.0), alpha=0.1, rho=0.01)
        tensor(94.)
    """
    vector = as_vector("scores", scores)
    resolved = resolve_divergence(divergence)
    alpha = check_fraction("alpha", alpha)
    rho = check_non_negative("rho", rho)
    if confidence is not None:
        confidence = check_fraction("confidence", confidence)
    order = robust_order(len(vector), alpha, rho, resolved, confidence)
    if order > len(vector):
        needed = fewest_samples(alpha, rho, resolved, confidence)
        warnings.warn(explain_too_few(len(vector), needed, alpha, rho, confidence), stacklevel=2)
    return Pools(vector).threshold_at(order / (len(vector) + 1))


def rho_for_threshold(
    scores: TensorLike, threshold: float | Tensor, alpha: float, divergence: DivergenceLike = "chi2"
) -> float:
    """Find the largest shift under which `threshold` still covers `1 - alpha`. This undoes `robust_threshold`.

    Args:
        scores: The calibration scores (n,).
        threshold: The largest score that a set admits.
        alpha: The share of targets that sets may miss.
        divergence: As for `worst_case_coverage`.

    Returns:
        `D(1 - alpha, k / (n + 1))`, where k scores are at or below the threshold; or 0 if k is too small.

    Raises:
        ValueError: If `scores` is empty or holds NaN, or an argument is out of range.

    Examples:
        >>> round(rho_for_threshold(torch.arange(1.0, 100.0), 94.0, alpha=0.1), 4)
        0.0142
    """
    vector = as_vector("scores", scores)
    alpha = check_fraction("alpha", alpha)
    return rho_for_score(vector, check_threshold(threshold), alpha, resolve_divergence(divergence))
