"""The divergence between two samples, after Nguyen, Wainwright and Jordan (2010): the paper's "KL-M2"."""

from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp.functional._checks import as_tensor, check_no_nan
from lightning_robust_cp.functional._divergences import DivergenceLike, resolve_divergence
from lightning_robust_cp.functional._random import Stream, hashed

_LANDMARKS = 128


def _normal_scores(pooled: Tensor) -> Tensor:
    """Each column made standard normal by its ranks. That changes no divergence, and tames heavy tails."""
    columns = pooled.T.contiguous()
    ordered = columns.sort(dim=1).values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return torch.special.ndtri(ranks.T.double() / (2 * len(pooled)))


def _kernel_features(points: Tensor) -> Tensor:
    """Nystroem features of a Gaussian kernel whose squared length scale is the points' total variance."""
    landmarks = points[hashed(torch.arange(len(points), device="cpu"), 0, Stream.SUBSAMPLE).argsort()[:_LANDMARKS]]

    def kernel(rows: Tensor) -> Tensor:
        return torch.cdist(rows, landmarks).square_().div_(-2 * points.shape[1]).exp_()

    values, vectors = torch.linalg.eigh(kernel(landmarks))
    keep = values > 1e-8 * values[-1]
    return kernel(points) @ (vectors[:, keep] / values[keep].sqrt())


def _fit_log_ratio(reference: Tensor, shifted: Tensor) -> Tensor:
    """Maximise `mean h(shifted) - log mean exp h(reference) - |h|^2 / (2 n)` by damped Newton steps."""
    penalty, goal = 1 / min(len(reference), len(shifted)), shifted.mean(dim=0)

    def gain(weights: Tensor) -> Tensor:
        return goal @ weights - (reference @ weights).logsumexp(0) - penalty / 2 * weights @ weights

    weights = torch.zeros_like(goal)
    for _ in range(100):
        mass = (reference @ weights).softmax(0)
        mean = mass @ reference
        gradient = goal - mean - penalty * weights
        hessian = (reference.T * mass) @ reference - mean.outer(mean)
        hessian.diagonal().add_(penalty)
        step = torch.linalg.solve(hessian, gradient)
        if gradient @ step < 1e-12:
            break
        while gain(weights + step) < gain(weights):
            step = step / 2
        weights = weights + step
    return weights


def two_sample_divergence(reference: Any, shifted: Any, divergence: DivergenceLike = "kl") -> float:
    """Estimate D_f(shifted || reference) from two samples, each of shape (n,) or (n, d) with small d.

    The log density ratio is fitted in a Gaussian kernel's function space. For KL the estimate is its mean over
    `shifted`; for any other f it is the mean of f(ratio) over `reference`. Smoothing makes large divergences read low.

    >>> reference = torch.special.ndtri((torch.arange(2000) + 0.5) / 2000)
    >>> round(two_sample_divergence(reference, reference + 0.5), 2)  # the truth is 0.125
    0.12
    """
    resolved, samples = resolve_divergence(divergence), []
    for name, value in (("reference", reference), ("shifted", shifted)):
        sample = as_tensor(name, value).cpu().double()
        if sample.ndim not in (1, 2) or len(sample) < 2:
            raise ValueError(f"`{name}` must have shape (n,) or (n, d) with n >= 2, got {tuple(sample.shape)}.")
        check_no_nan(name, sample)
        samples.append(sample.reshape(len(sample), -1))
    if samples[0].shape[1] != samples[1].shape[1]:
        raise ValueError(
            f"`reference` and `shifted` need the same columns, got {samples[0].shape[1]} and {samples[1].shape[1]}."
        )
    before, after = _kernel_features(_normal_scores(torch.cat(samples))).split([len(sample) for sample in samples])
    weights = _fit_log_ratio(before, after)
    if resolved.name == "kl":
        return max(float((after @ weights).mean() - (before @ weights).exp().mean().log()), 0.0)
    mass = (before @ weights).softmax(0)
    return max(float(resolved.between(mass.numpy(), torch.full_like(mass, 1 / len(mass)).numpy())), 0.0)
