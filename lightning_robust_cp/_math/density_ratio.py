"""Comparing deployment with calibration along one number for each row. All tensors here are on the CPU."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._math.devices import running_sum, sums_by
from lightning_robust_cp._math.divergences import Divergence

_BINS = 10
_ROWS_PER_BIN = 20
_NULL_DRAWS = 2000


def matching_weights(reference: Tensor, deployed: Tensor) -> Tensor:
    """Weights for the `reference` rows, summing to 1, under which they are distributed as `deployed`.

    Each deployed row shares its mass among about sqrt(n) reference rows of nearest rank. Ranks make the result the
    same on any monotone scale, and reflection at the ends keeps the hardest rows from losing mass.
    """
    n = len(reference)
    ordered, order = reference.sort()
    # First, each deployed row gives its mass to its neighbours below and above, and to those that it ties with.
    start = (torch.searchsorted(ordered, deployed) - 1).clamp(min=0)
    stop = (torch.searchsorted(ordered, deployed, right=True) + 1).clamp(max=n)
    share = 1 / (stop - start).double()
    mass = running_sum(sums_by(start, share, n + 1) - sums_by(stop, share, n + 1))[:n]

    # Then a moving sum spreads that mass.
    reach = math.isqrt(n) // 2
    sums = running_sum(torch.cat([mass.new_zeros(1), mass[:reach].flip(0), mass, mass[n - reach :].flip(0)]))
    mass = (sums[2 * reach + 1 :] - sums[:n]).clamp(min=0)

    # Last, equal reference rows get equal weights.
    _, tie, size = ordered.unique_consecutive(return_inverse=True, return_counts=True)
    mass = (sums_by(tie, mass) / size)[tie]
    return torch.empty_like(mass).scatter_(0, order, mass / mass.sum())


@dataclass(frozen=True)
class BinnedShift:
    """The divergence between two histograms, and what sampling noise alone makes it read."""

    divergence: float
    noise: np.ndarray

    @property
    def observed(self) -> float:
        return max(self.divergence - float(self.noise.mean()), 0.0)

    def exceeds(self, rho: float) -> bool:
        """Whether noise cannot explain the excess over `rho`. Without a shift, that happens 1 time in 100."""
        # Roots of divergences add like distances.
        return math.sqrt(self.divergence) > math.sqrt(rho) + math.sqrt(np.quantile(self.noise, 0.99, method="higher"))

    def describe_alarm(self, rho: float) -> str:
        return (
            f"The observed shift ({self.observed:.3g}) exceeds the rho that the sets are protected against "
            f"({rho:.3g}), so the guarantee does not reach these rows. That does not show that coverage has "
            "fallen: a shift to easier rows counts too, as does another mix of strata. Check it on some labels. If it "
            "is short, calibrate on them or use `predictor.online()`."
        )


@dataclass(frozen=True, eq=False)
class Histogram:
    """Bins that hold equal shares of the reference rows, as far as ties allow."""

    edges: Tensor
    counts: Tensor

    @classmethod
    def of(cls, reference: Tensor) -> "Histogram":
        ordered = reference.sort().values
        bins = min(_BINS, max(2, len(ordered) // _ROWS_PER_BIN))
        edges = ordered[torch.arange(1, bins, device="cpu") * len(ordered) // bins].unique()
        edges = edges[edges > ordered[0]]
        if len(edges) == 0 and ordered[-1] > ordered[0]:
            edges = ordered[ordered > ordered[0]][:1]
        return cls(edges, torch.bucketize(ordered, edges, right=True).bincount())

    def count(self, values: Tensor) -> Tensor:
        """The counts of `values` in the bins, on their device."""
        bins = torch.bucketize(values, self.edges.to(values), right=True)
        return bins.new_zeros(len(self.counts)).index_add_(0, bins, torch.ones_like(bins))

    def shift(self, counts: Tensor, divergence: Divergence) -> BinnedShift:
        """How far the `counts` of deployed rows are from those of the reference."""
        base = self.counts.numpy() / int(self.counts.sum())
        total = int(counts.sum())
        # Without a shift, the true masses between order statistics are Dirichlet, and the counts multinomial.
        generator = np.random.default_rng(0)
        unshifted = generator.multinomial(total, generator.dirichlet(self.counts.numpy(), _NULL_DRAWS))
        divergences = divergence.between(np.vstack([counts.cpu().numpy(), unshifted]) / total, base).clip(min=0)
        return BinnedShift(float(divergences[0]), divergences[1:])
