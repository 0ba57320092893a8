"""Between rho, the rank of a calibration score, and a threshold."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp.functional._checks import (
    as_vector,
    check_fraction,
    check_integer,
    check_non_negative,
    check_threshold,
)
from lightning_robust_cp.functional._divergences import (
    Divergence,
    DivergenceLike,
    resolve_divergence,
    robust_level,
    worst_case_coverage,
)
from lightning_robust_cp.functional._numerics import as_fraction, first_true, to_exact

# Above the rounding error of a level, and far below the step 1 / (n + 1) between two ranks.
_ROUNDING = 1e-14


def standard_rank(n: int, alpha: float) -> int:
    return math.ceil((n + 1) * (1 - as_fraction(alpha)))


def robust_rank(n: int, alpha: float, rho: float, divergence: Divergence, confidence: float | None = None) -> int:
    """k = ceil((n + 1) g^-1(1 - alpha)), or n + 1 where n scores are too few.

    The search runs over the integers and compares divergences, so it exactly undoes `rho_for_rank`.
    """

    def suffices(k: int) -> bool:
        level = k / (n + 1)
        reached = max(divergence.between_coins(1 - alpha, b) for b in (level, level + _ROUNDING))
        return reached >= rho and (rho > 0 or level >= flat_level)

    flat_level = robust_level(1 - alpha, 0.0, divergence) - _ROUNDING
    rank = first_true(suffices, standard_rank(n, alpha), n + 1)
    if confidence is None:
        return rank
    return max(rank, _confident_rank(n, robust_level(1 - alpha, rho, divergence), confidence))


def _confident_rank(n: int, level: float, confidence: float) -> int:
    """The smallest k whose order statistic lies above the `level` quantile with probability `confidence`.

    That probability is P(Binomial(n, level) < k).
    """
    if level >= 1:
        return n + 1
    k = torch.arange(n + 1, dtype=torch.float64, device="cpu")
    log_ways = math.lgamma(n + 1) - (k + 1).lgamma() - (n - k + 1).lgamma()
    below = (log_ways + k * math.log(level) + (n - k) * math.log1p(-level)).exp().cumsum(0)
    return min(int((below < confidence).sum()) + 1, n + 1)


def rho_for_rank(rank: int, n: int, alpha: float, divergence: Divergence) -> float:
    if rank <= (n + 1) * (1 - as_fraction(alpha)):
        return 0.0
    return max(divergence.between_coins(1 - alpha, rank / (n + 1)), 0.0)


def score_of_rank(scores: Tensor, rank: int) -> Tensor:
    """The `rank`-th smallest score, counted from 1, or infinity past the last."""
    if rank > len(scores):
        return scores.new_full((), math.inf, dtype=scores.dtype if scores.is_floating_point() else torch.float32)
    return scores.kthvalue(rank).values


def too_few_rows(n: int, alpha: float, rho: float, divergence: Divergence, confidence: float | None) -> str:
    """Why the threshold is infinite, and how many rows would make it finite."""
    most = 10**12
    needed = first_true(lambda rows: robust_rank(rows, alpha, rho, divergence) <= rows, 1, most)
    level = robust_level(1 - alpha, rho, divergence)
    if confidence is not None and level < 1:
        needed = max(needed, math.ceil(math.log1p(-confidence) / math.log(level)))
    asked = f"alpha={alpha:g} and rho={rho:g}" + ("" if confidence is None else f" at confidence={confidence:g}")
    fix = "No number of samples would do:" if needed >= most else f"Use at least {needed} samples, or"
    return (
        f"{n} calibration samples are too few for {asked}, so the threshold is infinite and every set holds "
        f"everything. {fix} raise alpha or lower rho."
    )


def robust_threshold(
    scores: Any, alpha: float, rho: float, divergence: DivergenceLike = "chi2", *, confidence: float | None = None
) -> Tensor:
    """The threshold that covers `1 - alpha` under every shift of the scores within `rho`.

    It is the k-th smallest of the n `scores`, with `k = ceil((n + 1) * robust_level(1 - alpha, rho))`. If k > n it
    is infinite, with a warning. With `confidence`, the coverage holds with that probability over the draw of the
    scores, and not only on average.

    >>> robust_threshold(torch.arange(1.0, 100.0), alpha=0.1, rho=0.01)
    tensor(94.)
    """
    scores, resolved = as_vector("scores", scores), resolve_divergence(divergence)
    alpha, rho = check_fraction("alpha", alpha), check_non_negative("rho", rho)
    confidence = None if confidence is None else check_fraction("confidence", confidence)
    rank = robust_rank(len(scores), alpha, rho, resolved, confidence)
    if rank > len(scores):
        warnings.warn(too_few_rows(len(scores), alpha, rho, resolved, confidence), stacklevel=2)
    return score_of_rank(scores, rank)


def rho_for_threshold(
    scores: Any, threshold: float | Tensor, alpha: float, divergence: DivergenceLike = "chi2"
) -> float:
    """The largest shift under which `threshold` still covers `1 - alpha`, or 0 if there is none.

    With k of the n `scores` at or below the threshold, it is `D(1 - alpha, k / (n + 1))`.

    >>> round(rho_for_threshold(torch.arange(1.0, 100.0), 94.0, alpha=0.1), 4)
    0.0142
    """
    scores = as_vector("scores", scores)
    rank = int((to_exact(scores) <= check_threshold(threshold)).sum())
    return rho_for_rank(rank, len(scores), check_fraction("alpha", alpha), resolve_divergence(divergence))


def coverage_bound(n: int, alpha: float, rho: float, true_rho: float, divergence: DivergenceLike = "chi2") -> float:
    """The mean coverage that is left if a threshold made for `rho` from `n` scores meets a shift of `true_rho`.

    This is the paper's finite-sample bound (Theorem 1) for the corrected threshold: `g(k / (n + 1))`, with g taken
    at `true_rho`.

    >>> round(coverage_bound(1000, alpha=0.1, rho=0.01, true_rho=0.05), 4)
    0.8571
    """
    n, resolved = check_integer("n", n, 1), resolve_divergence(divergence)
    rank = robust_rank(n, check_fraction("alpha", alpha), check_non_negative("rho", rho), resolved)
    return coverage_of_rank(rank, n, check_non_negative("true_rho", true_rho), resolved)


def coverage_of_rank(rank: int, n: int, true_rho: float, divergence: Divergence) -> float:
    return 1.0 if rank > n else worst_case_coverage(rank / (n + 1), true_rho, divergence)
