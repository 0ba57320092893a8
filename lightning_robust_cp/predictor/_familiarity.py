"""Tests whether deployment embeddings look like those of the calibration. This goes beyond the paper.

An example is reduced to ten *traits*: its place along eight principal components, its distance from their span, and
its difficulty. Each trait becomes the number of a bin of the calibration's values, and that number's square.
Hotelling's test then compares the two samples' means. It needs only sums, and bounded values keep its tail reliable.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.devices import kth_smallest
from lightning_robust_cp._math.indexed_rows import Matrix, rows_at
from lightning_robust_cp._math.numerics import row_chunks, to_exact
from lightning_robust_cp._math.random import Stream, hashed, normal_rows
from lightning_robust_cp.predictor._scored import ScoredShard

_COMPONENTS = 8
_POWER_STEPS = 3
_BINS = 16
_MOST_FITTING_ROWS = 1024
_MOST_FITTING_ENTRIES = 2**24
_MOST_REFERENCE_ROWS = 4096
_FEWEST_REFERENCE_ROWS = 10
_FEWEST_DEPLOYED_ROWS = 20  # the mean of fewer is too far from normal
_NEGLIGIBLE = 1e-4  # relative to the embeddings' spread, a trait below this is rounding error
_FALSE_ALARM_RATE = 0.005  # half of the promised 1 in 100, since the test's distribution is an approximation

UNFAMILIAR = (
    "The embeddings are unlike those of the calibration data, so the inputs have changed. That does not show that "
    "coverage has fallen: with enough rows, a harmless change raises this too. Only labels can tell, so check some."
)


@dataclass(frozen=True, eq=False)
class EmbeddingSummary:
    """What is kept of the calibration embeddings. It holds no row's embedding.

    Attributes:
        centre: The mean (d,).
        scale: What each column (d,) is divided by.
        components: Orthonormal rows (k, d).
        edges: The edges (k + 2, bins - 1) of the bins of each trait.
        moments: The `moments_of` the reference examples.
    """

    centre: Tensor
    scale: Tensor
    components: Tensor
    edges: Tensor
    moments: Tensor

    def moments_of(self, embeddings: Tensor, difficulty: Tensor) -> Tensor:
        """Sums that add up over batches, one row for each example. They are integers, and so exact in any order."""
        return _moments(_traits(embeddings, difficulty, self.centre, self.scale, self.components), self.edges)

    def is_unfamiliar(self, moments: Tensor) -> bool:
        """Whether examples with these `moments` differ from the reference by more than chance."""
        deployed = moments.cpu().double()
        pooled = deployed + self.moments.double()
        count = float(deployed[0, 0])
        total = float(pooled[0, 0])
        if count < _FEWEST_DEPLOYED_ROWS:
            return False
        # R^2 of the regression of "is deployed" on the features. Features that never vary drop out.
        mean = pooled[0, 1:] / total
        variances, axes = torch.linalg.eigh(pooled[1:, 1:] - total * mean.outer(mean))
        varies = variances > 1e-9 * variances[-1].clamp(min=1)
        gap = (deployed[0, 1:] - count * mean) @ axes[:, varies]
        explained = float((gap.square() / variances[varies]).sum()) * total / (count * (total - count))
        return _is_beyond_chance(explained, int(varies.sum()), total)


def _is_beyond_chance(explained: float, features: int, total: float) -> bool:
    """The F test of R^2, by Paulson's normal approximation."""
    freedom = total - features - 1
    if features == 0 or freedom < 5:
        return False
    root = (explained / max(1 - explained, 1e-12) * freedom / features) ** (1 / 3)
    first = 2 / (9 * features)
    second = 2 / (9 * freedom)
    z = ((1 - second) * root - (1 - first)) / math.sqrt(first + second * root**2)
    return z > NormalDist().inv_cdf(1 - _FALSE_ALARM_RATE)


def _standardised(embeddings: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    device = embeddings.device
    return (to_exact(embeddings) - to_exact(centre, device)).div_(to_exact(scale, device))


def _traits(embeddings: Matrix, difficulty: Tensor, centre: Tensor, scale: Tensor, components: Tensor) -> Tensor:
    components = to_exact(components, embeddings.device)
    traits = components.new_empty(len(embeddings), len(components) + 2)
    for part in row_chunks(embeddings):
        block = _standardised(embeddings[part], centre, scale)
        along = block @ components.T
        traits[part, :-2] = along
        traits[part, -2] = block.addmm_(along, components, alpha=-1).norm(dim=1)
    traits[:, -2].clamp_(min=_NEGLIGIBLE * math.sqrt(len(centre)))
    traits[:, -1] = difficulty
    return traits.float()


def _moments(traits: Tensor, edges: Tensor) -> Tensor:
    """The sum of f f' over the rows, where f is 1, then each trait's centred bin number, then the squares of those."""
    bins = torch.searchsorted(edges.to(traits.device), traits.T.contiguous()).T
    centred = (2 * bins - (_BINS - 1)).cpu().double()
    features = torch.cat([torch.ones_like(centred[:, :1]), centred, centred.square()], dim=1)
    return (features.T @ features).long()


def _edges(values: Tensor) -> Tensor:
    """Quantiles, each moved halfway to the next value, so that rounding never carries a tie over an edge."""
    ordered = values.sort().values
    quantiles = ordered[torch.arange(1, _BINS, device=values.device) * len(ordered) // _BINS - 1]
    beyond_rounding = quantiles + 1e-5 * (quantiles.abs() + ordered.std())
    following = torch.searchsorted(ordered, beyond_rounding, right=True).clamp_(max=len(ordered) - 1)
    return torch.maximum((quantiles + ordered[following]) / 2, beyond_rounding)


def _at_most(mask: Tensor, limit: int, seed: int) -> Tensor:
    priority = hashed(torch.arange(len(mask), device=mask.device), seed, Stream.SUMMARY)
    if int(mask.sum()) <= limit:
        return mask
    return mask & (priority <= kth_smallest(priority[mask], limit))


def _principal_components(block: Tensor, shard: RowShard, seed: int) -> Tensor:
    """By subspace iteration, for which processes exchange only sums. The test is valid however rough they are."""
    width = block.shape[1]
    start = normal_rows(slice(0, min(_COMPONENTS, width)), width, seed, Stream.SUMMARY, block.device)
    components = to_exact(start)
    for _ in range(_POWER_STEPS):
        stretched = shard.processes.sum((block @ components.T).T @ block)
        _, lengths, axes = torch.linalg.svd(stretched.cpu(), full_matrices=False)
        components = axes[lengths > _NEGLIGIBLE**2 * lengths[0]].to(block.device)
        if len(components) == 0:
            break
    return components


def summarise(scored: ScoredShard, difficulty: Tensor, is_sampled: Tensor, seed: int) -> EmbeddingSummary | None:
    """Fit the components on one half of the rows, and take the other as the reference. None if they are too few.

    `difficulty` and `is_sampled`, which marks independent rows, are for the rows of all processes. The halves are
    those of the worst direction, which may be the difficulty.
    """
    shard = scored.shard
    embeddings = scored.outputs.embeddings
    assert embeddings is not None
    half = scored.first_half(seed)
    most_rows = min(_MOST_FITTING_ROWS, max(_MOST_FITTING_ENTRIES // embeddings.shape[1], _FEWEST_REFERENCE_ROWS))
    is_fitting = _at_most(is_sampled & half, most_rows, seed)
    is_reference = _at_most(is_sampled & ~half, _MOST_REFERENCE_ROWS, seed)
    count = int(is_fitting.sum())
    if min(count, int(is_reference.sum())) < _FEWEST_REFERENCE_ROWS:
        return None

    fitting = to_exact(embeddings[is_fitting[shard.places]])
    centre = shard.processes.sum(fitting.sum(dim=0)) / count
    variance = shard.processes.sum(fitting.sub_(centre).norm(dim=0).square()) / count
    # Columns count alike whatever their unit, but one that hardly varies is not blown up.
    typical = variance[variance > 0].sort().values
    scale = (variance + (0.1 * typical[len(typical) // 2] if len(typical) else 1)).sqrt()
    components = _principal_components(fitting.div_(scale), shard, seed)

    rows = is_reference[shard.places].nonzero()[:, 0]
    own = _traits(rows_at(embeddings, rows), difficulty[shard.places[rows]], centre, scale, components)
    traits = torch.stack([shard.processes.concat(column.contiguous()) for column in own.T], dim=1)
    edges = torch.stack([_edges(column) for column in traits.T])
    return EmbeddingSummary(centre.cpu(), scale.cpu(), components.cpu(), edges.cpu(), _moments(traits, edges))
