import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from lightning_robust_cp._math.slab_screen import may_fail
from lightning_robust_cp._math.slab_thresholds import hardest_rows, tolerated_misses
from lightning_robust_cp._math.slabs import worst_of_directions
from lightning_robust_cp.functional import worst_slab_coverage, worst_slab_threshold


def brute_coverage(covered, projection, delta, region):
    values, size = np.unique(projection), math.ceil(delta * len(covered))
    slabs = [
        covered[(projection >= low) & (projection <= high)]
        for low in values
        for high in (values if region == "slab" else values[-1:])
    ]
    return min(Fraction(int(slab.sum()), len(slab)) for slab in slabs if len(slab) >= size)


def cases(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        n = int(rng.integers(1, 31))
        scores = rng.integers(0, rng.choice([3, 10, 1000]), n).astype(float)
        projections = np.stack([rng.integers(0, levels, n) for levels in (1, 3, 8, 20, 10**6)]).astype(np.float32)
        yield scores, projections, Fraction(int(rng.integers(1, 7)), 10), Fraction(int(rng.integers(1, 11)), 10)


@pytest.mark.parametrize("region", ["slab", "upper"])
def test_coverage_matches_brute_force_with_ties(region):
    for scores, projections, _, delta in cases(120):
        covered = scores <= np.median(scores)
        expected = [float(brute_coverage(covered, row, delta, region)) for row in projections]
        assert worst_slab_coverage(covered, projections, float(delta), region=region).tolist() == expected


@pytest.mark.parametrize("region", ["slab", "upper"])
def test_threshold_is_the_smallest_that_brute_force_accepts(region):
    for scores, projections, alpha, delta in cases(200):
        found = worst_slab_threshold(scores, projections, float(alpha), float(delta), region=region)
        for threshold, row in zip(found.tolist(), projections, strict=True):
            assert brute_coverage(scores <= threshold, row, delta, region) >= 1 - alpha
            assert brute_coverage(scores < threshold, row, delta, region) < 1 - alpha


@pytest.mark.parametrize("levels", [40, 3000, 10**7])
def test_threshold_and_coverage_agree_on_many_rows(levels):
    rng = np.random.default_rng(0)
    scores, projections = rng.random(4000), rng.integers(0, levels, (40, 4000)).astype(np.float32)
    untouched = projections.copy()
    for threshold, row in zip(worst_slab_threshold(scores, projections, 0.05).tolist(), untouched, strict=True):
        assert worst_slab_coverage(scores <= threshold, row) >= 0.95 > worst_slab_coverage(scores < threshold, row)
    assert np.array_equal(projections, untouched)


def test_one_direction_gives_a_scalar_and_large_integers_keep_their_order():
    times = 1_700_000_000_000 + torch.arange(10)
    coverage = worst_slab_coverage(torch.arange(10) < 8, times, 0.2)
    assert coverage.shape == ()
    assert coverage == 0


def test_transposed_projections_are_refused():
    with pytest.raises(ValueError, match="Transpose"):
        worst_slab_threshold(torch.zeros(10), torch.zeros(10, 3), 0.1)


@pytest.mark.parametrize("levels", [5, 200, 10**7])
def test_the_histogram_screen_dismisses_only_directions_that_pass(levels):
    scores, projections = torch.rand(1500), torch.randint(levels, (200, 1500)).float()
    projections[:50, ::90] = math.inf
    hardest = hardest_rows(scores, 0.1)
    exact = tolerated_misses(hardest, projections, 0.1, 0.1, "slab", len(hardest) - 1)
    for at_most in exact.unique().tolist():
        assert torch.equal(tolerated_misses(hardest, projections, 0.1, 0.1, "slab", at_most), exact.clamp(max=at_most))


@pytest.mark.parametrize("delta", [0.001, 0.13, 0.5, 1.0])
@pytest.mark.parametrize("levels", [30, 3000, 10**7])
def test_the_screen_keeps_each_direction_at_its_first_failing_miss_and_dismisses_clear_ones(levels, delta):
    n = 9001  # so that a cell has several rows, and the last has fewer
    scores, projections = torch.rand(n), torch.randint(levels, (12, n)).float()
    hardest = hardest_rows(scores, 0.1)
    exact = tolerated_misses(hardest, projections, 0.1, delta, "slab", len(hardest) - 1)
    size = math.ceil(delta * n)
    for count, row in zip(exact.tolist(), projections, strict=True):
        assert may_fail(row[None], hardest[: count + 1], Fraction(1, 10), size)
        if delta > 0.1 and levels > 30:
            assert not may_fail(row[None], hardest[: count // 2], Fraction(1, 10), size)


def test_the_shared_iteration_finds_a_worst_direction():
    for _ in range(20):
        covered, projections = torch.rand(200) < 0.8, torch.randint(60, (90, 200)).float()
        each = worst_slab_coverage(covered, projections)
        assert each[worst_of_directions(covered, projections.split(40), 0.1)] == each.min()
