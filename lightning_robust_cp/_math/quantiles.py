"""Between rho, the order of a calibration score, and a threshold.

The *order* k of a threshold says that it is the k-th smallest of the n calibration scores. The order n + 1 stands for
an infinite threshold.
"""

import math

import torch
from torch import Tensor

from lightning_robust_cp._math.devices import running_sum
from lightning_robust_cp._math.divergences import Divergence, coverage_after_shift, level_before_shift
from lightning_robust_cp._math.numerics import as_fraction, first_true, to_exact
from lightning_robust_cp._math.pools import MASS_ROUNDING

# Above the rounding error of a level, and far below the step 1 / (n + 1) between two orders.
_ROUNDING = 1e-14
_MOST_SAMPLES = 10**12


def standard_order(n: int, alpha: float) -> int:
    """The order of standard split conformal prediction."""
    return math.ceil((n + 1) * (1 - as_fraction(alpha)))


def _withstands(level: float, alpha: float, rho: float, divergence: Divergence) -> bool:
    """Whether a coverage of `level`, which is at least 1 - alpha, leaves 1 - alpha after the shift."""
    if rho == 0:
        return level >= level_before_shift(1 - alpha, 0.0, divergence) - _ROUNDING
    return any(divergence.between_coins(1 - alpha, b) >= rho for b in (level, level + _ROUNDING))


def robust_order(n: int, alpha: float, rho: float, divergence: Divergence, confidence: float | None = None) -> int:
    """k = ceil((n + 1) g^-1(1 - alpha)): the quantile of Proposition 1, corrected for a finite sample (Theorem 1).

    The search runs over the integers and compares divergences, so it exactly undoes `rho_for_order`.
    """
    order = first_true(lambda k: _withstands(k / (n + 1), alpha, rho, divergence), standard_order(n, alpha), n + 1)
    if confidence is None:
        return order
    level = level_before_shift(1 - alpha, rho, divergence)
    return max(order, confident_order(n, level, confidence))


def robust_mass(n: int, alpha: float, rho: float, divergence: Divergence, confidence: float | None = None) -> float:
    """As `robust_order`, for n groups. Their scores have fractions of a mass, so (n + 1) g^-1 is not rounded up."""
    level = level_before_shift(1 - alpha, rho, divergence)
    if level - MASS_ROUNDING > n / (n + 1):
        return n + 1
    mass = min((n + 1) * level, n)
    return mass if confidence is None else max(mass, confident_order(n, level, confidence))


def confident_order(n: int, level: float, confidence: float) -> int:
    """The smallest k whose score lies above the `level` quantile with probability `confidence`.

    That probability is P(Binomial(n, level) < k).
    """
    if level >= 1:
        return n + 1
    k = torch.arange(n + 1, dtype=torch.float64, device="cpu")
    log_ways = math.lgamma(n + 1) - (k + 1).lgamma() - (n - k + 1).lgamma()
    below = running_sum((log_ways + k * math.log(level) + (n - k) * math.log1p(-level)).exp())
    return min(int((below < confidence).sum()) + 1, n + 1)


def rho_for_order(order: float, n: int, alpha: float, divergence: Divergence) -> float:
    """The largest shift under which the threshold of that order covers 1 - alpha."""
    if order <= (n + 1) * (1 - as_fraction(alpha)):
        return 0.0
    return max(divergence.between_coins(1 - alpha, order / (n + 1)), 0.0)


def rho_for_score(scores: Tensor, threshold: float, alpha: float, divergence: Divergence) -> float:
    """The largest shift under which `threshold` covers 1 - alpha."""
    order = int((to_exact(scores) <= threshold).sum())
    return rho_for_order(order, len(scores), alpha, divergence)


def coverage_of_order(order: float, n: int, true_rho: float, divergence: Divergence) -> float:
    """The bound of Theorem 1 on the mean coverage: g(k / (n + 1)), with g taken at `true_rho`."""
    if order > n:
        return 1.0
    return coverage_after_shift(order / (n + 1), true_rho, divergence)


def fewest_samples(alpha: float, rho: float, divergence: Divergence, confidence: float | None) -> int:
    """How many give a finite threshold. `_MOST_SAMPLES` or more says that no number does."""
    without_shift = min(math.ceil(1 / as_fraction(alpha) - 1), _MOST_SAMPLES)
    needed = first_true(lambda n: _withstands(n / (n + 1), alpha, rho, divergence), without_shift, _MOST_SAMPLES)
    level = level_before_shift(1 - alpha, rho, divergence)
    if confidence is None or level >= 1:
        return needed
    return max(needed, math.ceil(math.log1p(-confidence) / math.log(level)))


def explain_too_few(n: int, needed: int | None, alpha: float, rho: float, confidence: float | None) -> str:
    """Say why the threshold is infinite, and how many samples are `needed`, if that is known."""
    asked = f"alpha={alpha:g} and rho={rho:g}"
    if confidence is not None:
        asked += f" at confidence={confidence:g}"
    return (
        f"{n} calibration samples are too few for {asked}, so the threshold is infinite and every set holds "
        f"everything. {advise_on_too_few(needed, 'samples')}"
    )


def advise_on_too_few(needed: int | None, units: str) -> str:
    if needed is None:
        return f"Use more {units}, or raise alpha or lower rho."
    if needed >= _MOST_SAMPLES:
        return f"No number of {units} would do: raise alpha or lower rho."
    return f"Use at least {needed} {units}, or raise alpha or lower rho."
