"""Ridge regressions on many halves of the same rows, which share their costly products.

Each fit is that of `ridge_weights`. With about as many rows in a half as columns, or fewer, all take their system from
one kernel matrix. With more, the Gram matrix of all rows is close to twice that of each half. So it guides a few steps
of conjugate gradients, for all halves at once. A half that this cannot serve is fitted alone.
"""

import torch
from torch import Tensor

from lightning_robust_cp._distributed import Processes
from lightning_robust_cp._math.numerics import chunks, to_exact
from lightning_robust_cp._math.systems import LARGEST_SYSTEM, solve_by_factor, solve_by_products
from lightning_robust_cp.shift._linear_fits import CentredMatrix, ridge_weights

# With fewer rows for each column, a half differs so much from the whole that conjugate gradients are slow.
_ROWS_PER_COLUMN = 1.2
_MOST_STEPS = 100
_TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-10}
# Sums are taken round the mean of all rows. Where that is far from a half's own, centring it cancels too many digits.
_LEAST_SPREAD = 0.01


def _mean_eigenvalues(squares: Tensor, of_the_mean: Tensor, width: int) -> Tensor:
    """Of each half's centred Gram matrix, from its sum of `squares` and the mean's part in it. NaN if it is unsure."""
    trace = squares - of_the_mean
    return torch.where(trace > _LEAST_SPREAD * squares, trace / width, torch.nan)


def _by_kernel(data: CentredMatrix, halves: Tensor, responses: Tensor, relative: float) -> Tensor:
    """w = X' a, where (K + penalty) a + intercept = y and the a sum to 0. K is the half's part of X X'."""
    n = halves.shape[1]
    counts = halves.sum(dim=1)
    kernel = data.kernel()
    masks = to_exact(halves)
    of_the_mean = (masks @ kernel * masks).sum(dim=1) / counts
    penalties = relative * _mean_eigenvalues(masks @ kernel.diagonal(), of_the_mean, data.width)

    # A half that is shorter than the longest is filled up with other rows, whose part in its system is set to 0.
    shortest, size = torch.stack(counts.aminmax()).tolist()
    members = halves.argsort(dim=1, descending=True, stable=True)[:, :size]
    is_member = masks.gather(1, members)
    right = torch.stack([responses.gather(1, members), is_member], dim=2)
    solutions = torch.empty_like(right)
    for part in chunks(len(halves), size * n, 2**21 if kernel.is_cpu else 2**26):
        of_members = kernel.index_select(0, members[part].flatten()).view(-1, size, n)
        systems = of_members.gather(2, members[part, None].expand(-1, size, -1))
        systems[:, shortest:].mul_(is_member[part, shortest:, None])
        systems[:, :, shortest:].mul_(is_member[part, None, shortest:])
        systems.diagonal(dim1=1, dim2=2).add_(penalties[part, None])
        factors, failed = torch.linalg.cholesky_ex(systems.mT)
        solutions[part] = solve_by_factor(factors, right[part]).masked_fill_(failed[:, None, None] > 0, torch.nan)
    for_response, for_ones = solutions.unbind(dim=2)
    intercepts = for_response.sum(dim=1, keepdim=True) / for_ones.sum(dim=1, keepdim=True)
    return data.weighted_sum(torch.zeros_like(masks).scatter_(1, members, for_response - intercepts * for_ones))


def _by_gradients(data: CentredMatrix, halves: Tensor, responses: Tensor, relative: float) -> Tensor:
    masks = halves.to(data.dtype)
    counts = data.processes.sum(halves.sum(dim=1, keepdim=True))
    sums, right = data.weighted_sum(torch.cat([to_exact(halves), responses])).chunk(2)
    means = sums / counts
    squares = data.processes.sum(to_exact(halves) @ data.squared_lengths())
    penalties = relative * _mean_eigenvalues(squares, (sums * means).sum(dim=1), data.width)[:, None]

    whole = data.gram(data.indices)
    whole.diagonal().add_(relative * whole.trace() / data.width)
    factor, failed = torch.linalg.cholesky_ex(whole.mT)
    factor = factor.to(data.dtype)

    def times(vectors: Tensor) -> Tensor:
        of_the_means = sums * (means * vectors).sum(dim=1, keepdim=True)
        return data.gram_times(vectors, data.indices, masks) - of_the_means + penalties * vectors

    def guide(residuals: Tensor) -> Tensor:
        return to_exact(solve_by_factor(factor, residuals.T.to(data.dtype)).T)

    right = right.masked_fill(penalties.isnan() | (failed > 0), torch.nan)
    weights, is_solved = solve_by_products(times, right, _MOST_STEPS, _TOLERANCES[data.dtype], guide)
    return weights.masked_fill_(~is_solved, torch.nan)


def ridge_weights_of_halves(
    features: Tensor, halves: Tensor, responses: Tensor, processes: Processes, relative: float
) -> Tensor:
    """The weights (k, d) of a fit on each of the masks `halves` (k, n) of this process's rows, to its `responses`."""
    rows = torch.arange(len(features), device=features.device)
    n = sum(processes.share(len(features)))
    width = features.shape[1]
    counts = processes.sum(halves.sum(dim=1, keepdim=True))
    centred = (responses - processes.sum((responses * halves).sum(dim=1, keepdim=True)) / counts) * halves
    weights = responses.new_full((len(halves), width), torch.nan)
    is_tall = n / 2 >= _ROWS_PER_COLUMN * width
    if len(halves) > 1 and is_tall and width <= LARGEST_SYSTEM:
        data = CentredMatrix(features, rows, processes, repeats=len(halves))
        weights = _by_gradients(data, halves, centred, relative)
    elif not is_tall and n <= LARGEST_SYSTEM and processes.size == 1:  # others would have to exchange their rows
        weights = _by_kernel(CentredMatrix(features, rows, processes, repeats=0.5), halves, centred, relative)
    for number, is_found in enumerate(weights.isfinite().all(dim=1).tolist()):
        if not is_found:
            own = rows[halves[number]]
            weights[number] = ridge_weights(features, own, responses[number, own], processes, relative=relative)
    return weights
