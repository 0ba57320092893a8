"""f-divergences between two coins, and the worst-case coverage g that follows from them (Proposition 1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsFloat

import numpy as np
import torch

# `Any`, because LightningCLI rejects an unannotated function for any narrower type.
DivergenceLike = str | Callable[..., Any]


@dataclass(frozen=True)
class Divergence:
    """A convex f with f(1) = 0, on Python floats."""

    name: str
    f: Callable[[float], float]

    def __call__(self, t: SupportsFloat) -> float:
        return self.f(float(t))

    @cached_property
    def _slope_at_infinity(self) -> float:
        near = self.f(1e100) / 1e100
        far = self.f(1e150) / 1e150
        return far if math.isclose(near, far, rel_tol=1e-9, abs_tol=1e-9) else math.inf

    def _term(self, shifted: float, base: float) -> float:
        if base > 0:
            return base * self.f(shifted / base)
        return shifted * self._slope_at_infinity if shifted > 0 else 0.0

    def between_coins(self, shifted: float, base: float) -> float:
        """D(z, b) = b f(z / b) + (1 - b) f((1 - z) / (1 - b)), with its limits at b = 0 and b = 1."""
        return self._term(shifted, base) + self._term(1 - shifted, 1 - base)

    def between(self, shifted: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The divergence between probability vectors along the last axis."""
        # f takes one number at a time, and simulated counts repeat often. A complex number holds a pair.
        pairs = shifted + 1j * base
        distinct, which = np.unique(pairs, return_inverse=True)
        terms = np.array([self._term(pair.real, pair.imag) for pair in distinct.tolist()])
        return terms[which].reshape(pairs.shape).sum(axis=-1)

    def is_flat(self, shifted: float, base: float) -> bool:
        """Whether f is linear so far around 1 that these different coins have divergence 0."""
        return self.name not in NAMED and self.between_coins(shifted, base) <= 1e-15


def _chi2(t: float) -> float:
    return (t - 1) * (t - 1) / 2


def _kl(t: float) -> float:
    # The linear part adds nothing to a divergence, and keeps the two terms from cancelling near t = 1.
    return t * math.log(t) - (t - 1) if t > 0 else 1.0


def _tv(t: float) -> float:
    return abs(t - 1)


NAMED = {name: Divergence(name, f) for name, f in (("chi2", _chi2), ("kl", _kl), ("tv", _tv))}


@dataclass(frozen=True)
class UserFunction:
    """Calls a user's f with a float64 scalar tensor, which suits torch, numpy and math functions alike."""

    function: Callable[[torch.Tensor], SupportsFloat]

    def __call__(self, t: float) -> float:
        try:
            with np.errstate(all="ignore"):
                value = float(self.function(torch.tensor(t, dtype=torch.float64, device="cpu")))
        except OverflowError:
            return math.inf
        except (ValueError, ZeroDivisionError):
            if t > 0:
                raise
            value = math.nan
        if math.isnan(value) and t == 0:  # such as 0 log 0: take the limit
            return self(1e-300)
        return math.inf if math.isnan(value) and t >= 1e100 else value


def _furthest(inside: float, end: float, within: Callable[[float], bool]) -> float:
    """The point nearest to `end` that is still `within`, to the last bit."""
    if within(end):
        return end
    while (middle := (inside + end) / 2) not in (inside, end):
        if within(middle):
            inside = middle
        else:
            end = middle
    return inside


def coverage_after_shift(coverage: float, rho: float, divergence: Divergence) -> float:
    """The function g of Proposition 1: the smallest z with D(z, coverage) <= rho."""
    if rho == 0 and not divergence.is_flat(coverage * (1 - 1e-4), coverage):
        return coverage
    if divergence.name == "chi2" and rho < math.inf:
        return max(coverage - math.sqrt(2 * rho * coverage * (1 - coverage)), 0.0)
    if divergence.name == "tv":
        return max(coverage - rho / 2, 0.0)
    return _furthest(coverage, 0.0, lambda z: divergence.between_coins(z, coverage) <= rho)


def _kl_between_coins(shifted: np.ndarray, base: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return shifted * np.log(shifted / base) + (1 - shifted) * np.log1p((base - shifted) / (1 - base))


def miss_rates_after_shift(rates: np.ndarray, rho: float, divergence: Divergence) -> np.ndarray:
    """1 - g(1 - p) for many p at once."""
    if rho == math.inf:
        return np.ones_like(rates)
    if divergence.name == "chi2":
        return np.minimum(rates + np.sqrt(2 * rho * rates * (1 - rates)), 1)
    if divergence.name == "tv" or (divergence.name == "kl" and rho == 0):
        return np.minimum(rates + rho / 2, 1)
    distinct, which = np.unique(rates, return_inverse=True)
    if divergence.name != "kl":
        return np.array([1 - coverage_after_shift(1 - rate, rho, divergence) for rate in distinct.tolist()])[which]
    inside = distinct
    outside = np.ones_like(distinct)
    for _ in range(60):
        middle = (inside + outside) / 2
        is_within = _kl_between_coins(middle, distinct) <= rho
        inside = np.where(is_within, middle, inside)
        outside = np.where(is_within, outside, middle)
    return inside[which]


def level_before_shift(level: float, rho: float, divergence: Divergence) -> float:
    """The inverse of g in Proposition 1: the largest b with D(level, b) <= rho."""
    if rho == 0 and not divergence.is_flat(level, level + (1 - level) * 1e-4):
        return level
    if divergence.name == "tv":
        return min(level + rho / 2, 1.0)
    return _furthest(level, 1.0, lambda b: divergence.between_coins(level, b) <= rho)
